"""The same measurement in any container gives the same result, and a wrong one gets one clear line."""

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.loading import load, load_with_bmode
from fwi_torch.io.measurement_file import save_measurement


def variables(frequencies=2, transmits=3, elements=4):
    random = np.random.default_rng(0)
    positions = np.zeros((elements, 3))
    positions[:, 0] = 0.78e-3 * np.arange(elements)
    return {
        "data": random.normal(size=(frequencies, transmits, elements, 2)) @ [1, 1j],
        "frequencies": 1e6 * (1 + np.arange(frequencies)),
        "element_positions": positions,
        "element_width": 0.7e-3,
        "tx_delays": 1e-6 * random.normal(size=(transmits, elements)),
        "tx_apodization": np.ones((transmits, elements), np.uint8),
        "background_speed": 1540,
        "background_attenuation": 0.5,
        "x_range": [-4e-3, 4e-3],
        "z_range": [1e-3, 9e-3],
        "initial_speed": np.arange(1500.0, 1508).reshape(4, 2),
    }


def write_npz(path, values):
    with path.open("wb") as file:
        np.savez_compressed(file, **values)


def write_squeezed(path, values):
    write_npz(path, {name.upper(): np.squeeze(value) for name, value in values.items()})


def write_mat5(path, values):
    savemat(path, values, oned_as="column", do_compression=True, appendmat=False)


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.update({name: value for name, value in values.items() if np.ndim(value)})
        file.attrs.update({name: value for name, value in values.items() if not np.ndim(value)})


def write_mat73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in values.items():
            array = np.atleast_2d(np.transpose(value))
            file[name] = np.rec.fromarrays([array.real, array.imag], names="real,imag") if name == "data" else array
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")


WRITERS = [write_npz, write_squeezed, write_mat5, write_hdf5, write_mat73]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.unknown"


@pytest.mark.parametrize("shape", [(2, 3, 4), (1, 3, 4), (2, 1, 4), (2, 3, 1), (3, 3, 3)])
@pytest.mark.parametrize("write", WRITERS)
def test_every_container_gives_the_same_measurement(path, write, shape):
    values = variables(*shape)
    write(path, values)
    found, image = load_with_bmode(path)
    assert image is None
    assert np.array_equal(found.data, values["data"].astype(np.complex64))
    assert np.array_equal(found.acquisition.frequencies, values["frequencies"])
    assert np.array_equal(found.acquisition.delays, values["tx_delays"])
    assert np.array_equal(found.acquisition.probe.positions, values["element_positions"])
    assert np.array_equal(found.initial_speed, values["initial_speed"])
    assert (found.background.speed, found.background.attenuation, found.domain.z) == (1540, 0.5, (1e-3, 9e-3))
    assert found.calibrated


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_saving_keeps_the_optional_names(path, suffix):
    mask = np.arange(12).reshape(3, 4) != 5
    extras = {"mask": mask, "speed_range": [1400, 1700], "calibrated": False, "y_range": [-1e-3, 1e-3]}
    write_npz(path, variables() | extras | {"element_height": 5e-3, "initial_speed": np.full((2, 3, 4), 1500)})
    first = load(path)
    save_measurement(path.with_suffix(suffix), first)
    again = load(path.with_suffix(suffix))
    assert torch.equal(again.data, first.data)
    assert np.array_equal(again.mask[1], mask)
    assert (again.speed_range, again.calibrated, again.domain) == ((1400, 1700), False, first.domain)
    assert again.acquisition.probe.height == 5e-3


def test_keys_override_the_file_and_pick_frequencies(path):
    write_npz(path, variables(frequencies=4))
    found = load(path, {"path": "ignored", "Background_Speed": 1500, "band": [1.5e6, 3e6], "gate": None})
    assert found.background.speed == 1500
    assert found.acquisition.frequencies.tolist() == [2e6, 3e6]
    assert torch.equal(load(path, {"data": {"frequencies": [4e6]}}).data, load(path).data[3:])


def test_the_starting_map_stays_in_place_when_the_domain_moves(path):
    write_npz(path, variables())
    found = load(path, {"z_range": [5e-3, 13e-3]})
    assert found.initial_speed.tolist() == [[1504, 1505], [1506, 1507], [1540, 1540], [1540, 1540]]


def test_real_data_get_a_warning(path):
    write_npz(path, variables() | {"data": np.ones((2, 3, 4))})
    with pytest.warns(FwiWarning, match="imaginary"):
        load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": np.ones((3, 2, 4), complex)}, r"data has shape \(3, 2, 4\)"),
        ({"data": np.full((2, 3, 4), np.nan)}, "no finite"),
        ({"data": "text"}, "data holds text"),
        ({"data": np.array([{}])}, "pickled"),
        ({"frequencies": [1, 2]}, "MHz"),
        ({"background_speed": 1.54}, "km/s"),
        ({"background_speed": [1540, 1500]}, "one number"),
        ({"z_range": [1, 9]}, "z_range.*mm"),
        ({"z_range": [1e-3]}, "z_range has shape"),
        ({"z_range": None}, "set data.z_range"),
        ({"y_range": [0, 1e-3]}, "set data.element_height"),
        ({"tx_delays": None}, "no array tx_delays"),
        ({"tx_delays": np.ones((3, 4)) * 1j}, "tx_delays is complex"),
        ({"mask": np.full(4, 0.5)}, "mask holds"),
        ({"format_version": 2}, "upgrade"),
        ({"Mask": 1, "MASK": 1}, "keep only one"),
    ],
)
def test_a_wrong_file_is_refused_in_one_line(path, change, message):
    write_npz(path, {name: value for name, value in (variables() | change).items() if value is not None})
    with pytest.raises(InputError, match=message) as error:
        load(path)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"z_rnage": None}, "did you mean data.z_range"),
        ({"probe": {"kind": 1}}, "data.probe.kind is not a key"),
        ({"z_range": [2e-3, 1e-3]}, r"\[lower, upper\]"),
        ({"background_speed": "1540 m/s"}, "finite numbers"),
        ({"frame": 1.5}, "whole number"),
        ({"pitch": 1e-3}, "data.pitch does not apply"),
        ({"frequencies": [1.5e6]}, "choose from those"),
        ({"band": [1, 3]}, "data.band"),
    ],
)
def test_a_wrong_key_is_refused_by_name(path, options, message):
    write_npz(path, variables())
    with pytest.raises(InputError, match=message):
        load(path, options)


@pytest.mark.parametrize("write", WRITERS)
def test_a_file_cut_anywhere_is_refused(path, write):
    write(path, variables())
    whole = path.read_bytes()
    for length in (0, 5, 100, 131, len(whole) // 3, len(whole) // 2, len(whole) - 3):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"empty|cut off|is not an"):
            load(path)
