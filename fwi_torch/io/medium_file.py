"""Maps of speed and attenuation with their axes, as .npz, .mat or HDF5. A `result.npz` is such a file."""

from __future__ import annotations

import os

import numpy as np
import torch

from fwi_torch.analysis.outline import Outline
from fwi_torch.core.grid import Domain, Grid, Range
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError
from fwi_torch.io.containers.opening import open_tree
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.saving import check_version, save_arrays

SPACING_TOLERANCE = 0.01  # of a cell; allows for axes stored in single precision


def load_medium(path: str | os.PathLike[str], default_attenuation: float = 0.0) -> Medium:
    """Read a medium file.

    It holds `speed` (m/s), `attenuation` (dB/cm/MHz), `density` (kg/m³) and `target`
    on the cell centres `z`, `x` and in 3D `y` (m).
    A file without `attenuation` gets `default_attenuation` in every cell. The maps come as float32.
    """
    with open_tree(path) as root:
        check_version(root)
        speed = torch.from_numpy(root.variable("speed").real()).float()
        if speed.ndim not in (2, 3):
            raise InputError(f"speed has shape {tuple(speed.shape)}; give a map indexed (z, x) or (z, y, x)")
        grid = read_grid(root, speed.ndim)
        attenuation, labels, density = (root.real(name) for name in ("attenuation", "target", "density"))
    if attenuation is None or attenuation.size == 1:
        attenuation = np.full(speed.shape, default_attenuation if attenuation is None else attenuation.item())
    if labels is not None and not (np.isfinite(labels) & (labels == labels.round()) & (labels >= 0)).all():
        raise InputError("target holds values that are not labels; give 0 outside the lesions and 1, 2, ... inside")
    targets = None if labels is None else torch.from_numpy(labels).long()
    densities = None if density is None or density.size == 1 else torch.from_numpy(density).float()
    return Medium(grid, speed, torch.from_numpy(attenuation).float(), targets, densities)


def save_medium(path: str | os.PathLike[str], medium: Medium) -> None:
    """Write a medium file, atomically. The suffix picks the container: .npz, .mat, .h5 or .hdf5."""
    maps = {
        "speed": medium.speed,
        "attenuation": medium.attenuation,
        "target": medium.targets,
        "density": medium.density,
    }
    save_arrays(path, {**maps, **medium.grid.axes})


def load_outline(path: str | os.PathLike[str]) -> Outline:
    """Read `mask`, which is nonzero inside, and its cell centres in m. Without them it spans the result's domain."""
    with open_tree(path) as root:
        mask = root.variable("mask").real()
        return Outline(mask, read_grid(root, mask.ndim) if "x" in root or "z" in root else None)


def read_grid(root: Group, ndim: int) -> Grid:
    """The cells whose centres a file holds as `z`, `x` and in 3D `y`."""
    axes = {name: _axis(root, name) for name in (("z", "y", "x") if ndim == 3 else ("z", "x"))}
    domain = Domain(**{name: edges for name, (edges, _) in axes.items()})
    return Grid(domain, tuple(cells for _, cells in axes.values()))


def _axis(root: Group, name: str) -> tuple[Range, int]:
    """The outer edges and the number of cells."""
    centres = root.variable(name).real().squeeze()
    if centres.ndim != 1:
        raise InputError(f"{name} has shape {centres.shape}; give a vector of two or more cell centres in m")
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    if not (step > 0 and np.abs(centres - even).max() <= SPACING_TOLERANCE * step):
        raise InputError(f"{name} is not evenly spaced and increasing; resample the maps onto equal cells")
    # Rounded to a picometre, so that edges which were round numbers compare equal to them again.
    return (round(float(even[0] - step / 2), 12), round(float(even[-1] + step / 2), 12)), len(centres)
