"""Which fit the default takes, and the data from which no map is made."""

from dataclasses import replace

import numpy as np
import pytest
import small_scans as scans

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.choice import choose_fit
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.sparsity import has_few_reflectors

pytestmark = pytest.mark.filterwarnings("ignore:.*ghosts")


def noise():
    scan = scans.plane_waves()
    return replace(scan, samples=np.random.default_rng(0).permuted(scan.samples, axis=1))


def noise_in_the_band():
    scan, random = scans.plane_waves(), np.random.default_rng(0)
    return replace(scan, samples=np.stack([random.permutation(traces) for traces in scan.samples]))


def points():
    return scans.plane_waves(points=True, elements=32)


def test_the_default_takes_tomography_for_speckle_and_says_why():
    choice = check_inversion(scans.nodule()).choice
    assert choice.startswith("Echo tomography, because the band starts at 2.")
    assert choice.endswith("the echoes hold speckle")


@pytest.mark.parametrize(
    ("measurement", "reason"),
    [
        (lambda: scans.measured(points()), "no speckle"),
        (lambda: replace(scans.nodule(), echoes=None), "single frequencies"),
        (lambda: replace(scans.nodule(), domain=fwi.Domain((-1e-3, 1e-3), (5e-3, 7e-3))), "reaches down to"),
    ],
)
def test_the_default_keeps_the_waveform_fit_for_other_data(measurement, reason):
    fit, why = choose_fit(measurement(), fwi.Method())
    assert fit == "waveform"
    assert reason in why


@pytest.mark.parametrize(
    ("recording", "method", "message"),
    [
        (
            lambda: scans.plane_waves([0.0]),
            "default",
            "one direction only.*no mean speed.*record 5 or more plane waves",
        ),
        (lambda: scans.plane_waves([0.1, 0.1, 0.1]), "default", "one direction only"),
        (noise, "default", "no speckle is the same"),
        (noise_in_the_band, "default", "no speckle is the same"),
        (points, "tomography", "a few reflectors.*method=waveform"),
    ],
)
def test_data_that_hold_no_speed_are_refused(recording, method, message):
    with pytest.raises(fwi.InputError, match=message):
        fwi.invert(scans.measured(recording()), method)


def test_tomography_needs_traces():
    with pytest.raises(fwi.InputError, match="needs a recording's traces"):
        fwi.invert(replace(scans.nodule(), echoes=None), "tomography")


@pytest.mark.parametrize("method", ["default", "tomography"])
@pytest.mark.parametrize(
    "setting", [{"prior": "learned"}, {"calibration": "elements"}, {"misfit": lambda model, data: (data - model, 1.0)}]
)
def test_settings_of_the_waveform_fit_are_refused_by_name(method, setting):
    with pytest.raises(fwi.InputError, match=rf"tomography has no .*\({next(iter(setting))}=.*method=waveform"):
        fwi.invert(scans.nodule(), method, **setting)


def saved(tmp_path, recording, **changes):
    return scans.save_as_must(tmp_path / "scan.mat", replace(recording, **changes))


@pytest.mark.parametrize("recording", [scans.plane_waves, lambda: scans.curved_waves(10e-3), points])
def test_reversed_elements_are_named_and_their_key_mends_them(tmp_path, recording):
    right = recording()
    path, keys = saved(tmp_path, right, samples=right.samples[:, ::-1]), {"tx_apodization": right.apodization}
    with pytest.raises(fwi.InputError, match=r"header seems wrong.*data\.receiver_order=reversed"):
        fwi.invert(fwi.load(path, keys))
    mended = fwi.load(path, keys | {"receiver_order": "reversed"})
    assert np.allclose(mended.echoes.recording.samples, right.samples, atol=0.01 * np.abs(right.samples).max())
    assert check_inversion(mended).first.fit == ("waveform" if recording is points else "tomography")


def test_a_wrong_sampling_frequency_is_named(tmp_path):
    right = scans.plane_waves(scans.ANGLES[1::2])
    path = saved(tmp_path, right, sampling_frequency=2 * right.sampling_frequency)
    with pytest.raises(fwi.InputError, match=r"header seems wrong.*data\.sampling_frequency=1\.4e\+07"):
        fwi.invert(fwi.load(path))


def test_speckle_that_does_not_focus_is_not_taken_for_reflectors():
    scan = scans.plane_waves()
    unfocused = replace(scan, samples=scan.samples[:, ::-1].copy())
    assert not has_few_reflectors(Echoes.of(unfocused), 1540)
    assert choose_fit(scans.measured(unfocused), fwi.Method())[0] == "tomography"
    assert check_inversion(scans.measured(unfocused), "waveform").first.fit == "waveform"


def test_narrow_angles_are_warned_of():
    (warning,) = check_inversion(scans.measured(scans.plane_waves(np.radians([-2, 0, 2])))).doubts
    assert "span 4.0°, which is too narrow" in warning
