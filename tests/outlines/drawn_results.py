"""Results made without an inversion, whose maps tell where an outline has landed."""

from dataclasses import replace

import numpy as np
import torch

import fwi_torch as fwi
from fwi_torch.recording.bmode import BMode
from fwi_torch.stage import Focus

MM = 1e-3
GRID = fwi.Grid(fwi.Domain(x=(-10 * MM, 10 * MM), z=(0, 30 * MM)), (30, 25))
# The image ends above the map's foot, as a scan's does, and its pixels are not square.
X, Z = np.linspace(-9.9, 9.9, 100) * MM, np.linspace(0.15, 23.85, 80) * MM
DISCS = {1: ((3 * MM, 16 * MM), 3.5 * MM), 2: ((-5 * MM, 7 * MM), 2.5 * MM)}


def ramp(x, z, y=0.0):
    """The speed, whose mean over a symmetric region is its value at the centre."""
    return 1500 + 3e3 * x + 5e3 * z + 7e3 * y


def scan_result(attenuation=False):
    z, x = torch.meshgrid(*GRID.axes.values(), indexing="ij")
    noise = torch.randn(3, 8, *GRID.shape, generator=torch.Generator().manual_seed(0))
    speckle = np.random.default_rng(0).uniform(-40, -20, (len(Z), len(X))).astype(np.float32)
    images = (BMode(np.where(labels() == 1, -3, speckle) - darker, X, Z) for darker in (0, 1))
    result = fwi.Result(
        GRID,
        ramp(x, z).float(),
        torch.full(GRID.shape, 0.5),
        (1 - z / (30 * MM)).float(),
        0.2,
        torch.tensor([5e6]),
        torch.ones(1, 4, dtype=torch.complex64),
        fit="tomography",
        focus=Focus(*images, 0.8, 0.6, 1e-8, 1e-3, 2e-5),
        speed_errors=20 * noise[0],
        notes=("a lens of 1 mm", "moved by 20 µm"),
    )
    return replace(result, attenuation=(40 * z).float(), attenuation_errors=noise[1]) if attenuation else result


def volume_result():
    grid = fwi.Grid(fwi.Domain(x=(-5 * MM, 5 * MM), y=(-1 * MM, 3 * MM), z=(2 * MM, 11 * MM)), (12, 8, 25))
    z, y, x = torch.meshgrid(*grid.axes.values(), indexing="ij")
    maps = (values.float() for values in (ramp(x, z, y), 50 * z, 80 * z))
    return fwi.Result(grid, *maps, 0.03, torch.tensor([1e6, 2e6]), torch.full((2, 3), 1 + 2j), ("only µ $1",))


def labels(zoom=1):
    """The discs on the B-mode image's pixels, each split `zoom` times."""
    x, z = (
        axis[0] + (axis[1] - axis[0]) * ((np.arange(zoom * len(axis)) + 0.5) / zoom - 0.5) for axis in (X, Z[:, None])
    )
    discs = (label * (np.hypot(x - at[0], z.reshape(-1, 1) - at[1]) < radius) for label, (at, radius) in DISCS.items())
    return sum(discs).astype(np.uint8)


def speeds(outlines, result=None):
    return {label: (result or scan_result()).mean_speed(outline).speed for label, outline in outlines.items()}


TRUE_SPEEDS = {label: ramp(*centre) for label, (centre, _) in DISCS.items()}
