"""Where the maps lie in the patient coordinates of NIfTI and NRRD, which are in mm.

x points to the patient's left, z to the back and y to the feet. A viewer's axial slice then shows the probe on top and
x to the right, and a volume is not mirrored. An affine takes a voxel's (i, j, k, 1) to NIfTI's right, anterior and
superior.
"""

from __future__ import annotations

import numpy as np

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.errors import InputError

AXES = ("x", "z", "y")  # against right, anterior and superior
MM_PER_M = 1e3
SLICE = 1e-3  # m, the thickness given to a 2D map
TILT = 1e-3  # of a voxel's edge, which is far more than single precision adds


def to_voxels(values: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """A map indexed (z, x) or (z, y, x) as voxels indexed (x, z, y), and their affine (4, 4)."""
    steps = {"y": SLICE} | dict(zip(grid.axes, grid.spacing, strict=True))
    firsts = {"y": 0.0} | {name: float(axis[0]) for name, axis in grid.axes.items()}
    affine = np.diag([*(-MM_PER_M * steps[name] for name in AXES), 1.0])
    affine[:3, 3] = [-MM_PER_M * firsts[name] for name in AXES]
    return (values[:, None] if grid.ndim == 2 else values).transpose(2, 0, 1), affine


def from_voxels(voxels: np.ndarray, affine: np.ndarray | None) -> tuple[np.ndarray, Grid | None]:
    """The inverse of `to_voxels`, for voxels (I, J, K) that are stored in any order and direction.

    Voxels that state no position were drawn on a plain picture. They come as its pixels, without a grid.
    """
    if affine is None or not affine[:2, 3].any():
        return (voxels.squeeze().T if 1 in voxels.shape else voxels.transpose(1, 2, 0)), None
    edges, origin = -affine[:3, :3] / MM_PER_M, -affine[:3, 3] / MM_PER_M
    order = np.abs(edges).argmax(1)
    steps = edges[range(3), order]
    is_straight = np.isfinite(affine).all() and (np.abs(edges[:, order] - np.diag(steps)) < TILT * np.abs(steps)).all()
    if not is_straight or len(set(order)) < 3:
        raise InputError("its voxels are tilted against the maps; draw on the exported image, without a transform")
    voxels = np.flip(voxels.transpose(order), tuple(np.flatnonzero(steps < 0)))
    ends = np.sort([origin - steps / 2, origin + steps * (np.array(voxels.shape) - 0.5)], axis=0)
    ranges = {name: (float(low), float(high)) for name, (low, high) in zip(AXES, ends.T, strict=True)}
    values = voxels.transpose(1, 2, 0)
    if values.shape[1] == 1:
        values = values[:, 0]
        del ranges["y"]
    return values, Grid(Domain(**ranges), values.shape)
