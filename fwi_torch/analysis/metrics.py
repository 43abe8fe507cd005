"""How close a reconstruction is to the truth."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.core.medium import Medium, check_speed
from fwi_torch.core.regrid import averaged, regrid
from fwi_torch.core.tensors import as_tensor
from fwi_torch.errors import InputError

SCORING_CELL = 0.25e-3  # m; finer detail is speckle, which no inversion at these frequencies resolves
SSIM_WINDOW = 7


def score(grid: Grid, speed: Tensor, attenuation: Tensor, truth: Medium) -> dict[str, Any]:
    """Compare maps on `grid` with the truth, in 2D or 3D, over the truth's whole domain.

    Both speeds are averaged into cells of 0.25 mm, or into the truth's own cells where those are larger.

    Returns:
        `rmse` in m/s; `rmse_of_1540`, that of a uniform 1540 m/s; `ssim`, which is None for a uniform truth; and
        `targets`, each labelled region's mean `speed` and `attenuation` beside `true_speed` and `true_attenuation`.
    """
    speed, attenuation = as_tensor(speed), as_tensor(attenuation)
    check_speed("speed", float(speed.detach().nanmedian()))
    cells = Grid.covering(truth.grid.domain, [max(SCORING_CELL, step) for step in truth.grid.spacing])
    found = {"speed": resample(speed, grid, truth.grid), "attenuation": resample(attenuation, grid, truth.grid)}
    true = {"true_speed": truth.speed.detach().cpu(), "true_attenuation": truth.attenuation.detach().cpu()}
    found_cells, true_cells = averaged(found["speed"], cells.shape), averaged(true["true_speed"], cells.shape)
    labels = torch.zeros(()) if truth.targets is None else truth.targets.cpu()
    regions = ((labels == label).flatten().nonzero()[:, 0] for label in range(1, int(labels.max()) + 1))
    return {
        "rmse": _rms(found_cells - true_cells),
        "rmse_of_1540": _rms(1540 - true_cells),
        "ssim": _ssim(found_cells, true_cells),
        "targets": [
            {name: round(float(values.flatten()[inside].double().mean()), 2) for name, values in (found | true).items()}
            for inside in regions
            if len(inside)
        ],
    }


def check_covers(grid: Grid, wanted: Grid) -> None:
    """Raise `InputError` unless maps on `grid` can be scored against a truth on `wanted`."""
    if grid.ndim != wanted.ndim:
        raise InputError(f"the truth is {wanted.ndim}D, but the result is {grid.ndim}D")
    for (name, axis), (low, high), step in zip(wanted.axes.items(), grid.domain.ranges, grid.spacing, strict=True):
        if axis[0] < low - step / 2 or axis[-1] > high + step / 2:
            raise InputError(
                f"the truth spans {name} from {axis[0]:g} to {axis[-1]:g} m, "
                f"but the result covers only {low:g} to {high:g} m; give a truth within the domain"
            )


def resample(values: Tensor, grid: Grid, onto: Grid) -> Tensor:
    """A map on `grid`, read as constant per cell, on the cells of `onto`; float64 on the CPU."""
    check_covers(grid, onto)
    return regrid(values, grid, onto)


def _rms(error: Tensor) -> float:
    return round(float(error.square().mean().sqrt()), 2)


def _ssim(found: Tensor, true: Tensor) -> float | None:
    from skimage.metrics import structural_similarity  # slow to load, and most runs have no truth

    data_range = float(true.max() - true.min())
    window = min(SSIM_WINDOW, (min(true.shape) - 1) // 2 * 2 + 1)
    if data_range < 1e-6 or window < 3:
        return None
    return round(float(structural_similarity(found.numpy(), true.numpy(), data_range=data_range, win_size=window)), 3)
