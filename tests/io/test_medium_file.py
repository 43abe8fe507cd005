"""Medium files give back their maps on the grid that their axes describe."""

import numpy as np
import pytest
import torch

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError
from fwi_torch.io.medium_file import load_medium, save_medium

PLAIN = {"speed": np.full((2, 3), 1540), "z": [1e-3, 3e-3], "x": [-1e-3, 0, 1e-3]}


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".hdf5"])
@pytest.mark.parametrize("shape", [(3, 5), (3, 2, 5)])
def test_a_saved_medium_comes_back(tmp_path, suffix, shape):
    grid = Grid(Domain((-0.025, 0.025), (0.001, 0.037), (-0.002, 0.002) if len(shape) == 3 else None), shape)
    ramp = torch.arange(grid.size).reshape(shape)
    save_medium(tmp_path / f"maps{suffix}", Medium(grid, 1500 + ramp, ramp / 10, ramp % 3))
    found = load_medium(tmp_path / f"maps{suffix}")
    assert found.grid == grid
    assert torch.equal(found.speed, 1500.0 + ramp)
    assert torch.equal(found.attenuation, ramp / 10)
    assert torch.equal(found.targets, ramp % 3)


def test_axes_are_cell_centres_and_attenuation_has_a_default(tmp_path):
    np.savez(tmp_path / "maps.npz", **PLAIN)
    found = load_medium(tmp_path / "maps.npz", default_attenuation=0.5)
    assert found.grid.domain == Domain(x=(-1.5e-3, 1.5e-3), z=(0, 4e-3))
    assert (found.attenuation == 0.5).all()
    assert found.targets is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"speed": np.full((3, 2), 1540)}, r"speed has shape \(3, 2\)"),
        ({"speed": np.full((2, 3), 1.54)}, "km/s"),
        ({"speed": np.full((2, 3), np.nan)}, "NaN"),
        ({"speed": np.full((2, 2, 3), 1540)}, "no array y"),
        ({"x": [0, 1e-3, 3e-3]}, "x is not evenly spaced"),
        ({"z": [3e-3, 1e-3]}, "z is not evenly spaced and increasing"),
        ({"target": np.full((2, 3), 0.5)}, "labels"),
    ],
)
def test_a_wrong_medium_is_refused(tmp_path, change, message):
    np.savez(tmp_path / "maps.npz", **PLAIN | change)
    with pytest.raises(InputError, match=message):
        load_medium(tmp_path / "maps.npz")
