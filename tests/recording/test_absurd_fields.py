"""A field that no scanner could have written is refused by its name, and a sound container is not called damaged."""

import numpy as np
import pytest
import synthetic_scans as scans
import torch

import fwi_torch as fwi

pytestmark = pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")

SCENE = scans.point_scene(elements=4, angles=(-0.1, 0.1), count=48, start=11.5e-6)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("field", ["frequency", "bufnum", "demodFrequency", "decimSampleRate", "quadDecim"])
def test_a_verasonics_field(field, value):
    variables = scans.verasonics_variables(SCENE, iq=True)
    for struct in [variables["Trans"]] if field == "frequency" else variables["Receive"]:
        struct[field] = value
    with pytest.raises(fwi.InputError, match=f"{field} is {value}"):
        fwi.load(variables)


def test_a_verasonics_frequency_of_zero():
    variables = scans.verasonics_variables(SCENE)
    variables["Trans"]["frequency"] = 0
    with pytest.raises(fwi.InputError, match="frequency is 0; give a frequency in MHz"):
        fwi.load(variables)


def test_real_and_imaginary_parts_of_two_shapes():
    tree = scans.uff_tree(SCENE, iq=True)
    tree["data"]["imag"] = tree["data"]["imag"].T
    with pytest.raises(fwi.InputError, match=r"real and imag of .* have the shapes"):
        fwi.load({"channel_data": tree})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("demodulation_frequency", np.nan),
        ("center_frequency", 1e300),
        ("sampling_frequency", np.inf),
        ("start_times", [0, np.nan]),
        ("traces", np.ones((2, 4, 1))),
    ],
)
def test_a_field_of_saved_traces(tmp_path, name, value):
    fwi.save_measurement(tmp_path / "scan.npz", fwi.load(scans.must_variables(SCENE), {"frequency_count": 2}))
    with pytest.raises(fwi.InputError, match=f"^{name} "):
        fwi.load(dict(np.load(tmp_path / "scan.npz")) | {name: value})


def test_a_dict_of_unreadable_values_is_an_input_error():
    with pytest.raises(fwi.InputError, match="the arrays cannot be read"):
        fwi.load({"rf": torch.ones(40, 4, device="meta")}, {"axes": ["time", "receiver"]})
