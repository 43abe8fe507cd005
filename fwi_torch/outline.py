"""A region that the user draws, and the mean speed inside it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from fwi_torch.errors import InputError
from fwi_torch.grid import Grid
from fwi_torch.phantoms.shapes import Ellipse
from fwi_torch.regrid import averaged, regrid
from fwi_torch.stage import Estimate
from fwi_torch.tensors import as_tensor

SUBCELLS = 4  # per cell and axis, on which an outline is drawn
RIM = 1.5  # cells, over which the map blurs an edge
COVERAGE = 1.96  # deviations, for 95%


class MeanSpeed(NamedTuple):
    """In m/s. The truth should lie within `speed` ± `error` 95 times in 100. Only tomography gives an error."""

    speed: float
    error: float | None


@dataclass(frozen=True, eq=False)
class Outline:
    """A mask, or an ellipse.

    Attributes:
        region: A mask that is nonzero inside, indexed as the maps are.
        grid: The mask's cells. None means that it spans the result's domain, with cells of any size.
    """

    region: Tensor | np.ndarray | Ellipse
    grid: Grid | None = None

    def __post_init__(self) -> None:
        if isinstance(self.region, Ellipse):
            return
        mask = as_tensor(self.region).cpu()
        if mask.ndim not in (2, 3) or (self.grid and mask.shape != self.grid.shape):
            wanted = f"that of its axes, {self.grid.shape}" if self.grid else "a map indexed (z, x) or (z, y, x)"
            raise InputError(f"the outline's mask has shape {tuple(mask.shape)}; give {wanted}")
        if not mask.isfinite().all() or not mask.any():
            raise InputError("the outline's mask is empty or not finite; give 1 inside and 0 outside")
        object.__setattr__(self, "region", mask != 0)

    @classmethod
    def ellipse(cls, centre: Sequence[float], radius: float | Sequence[float], rotation: float = 0.0) -> Outline:
        """`centre` is (x, z) or (x, y, z) in m, and `radius` one value or one per axis. `rotation` is in degrees."""
        radii = np.asarray(radius, float).tolist()
        return cls(Ellipse(speed=1540.0, centre=tuple(map(float, centre)), radius=radii, rotation=rotation))

    def on(self, grid: Grid) -> Tensor:
        """True inside, on cells that are `SUBCELLS` times finer than the grid's.

        Raises:
            InputError: If it does not lie on the grid.
        """
        fine = Grid(grid.domain, tuple(SUBCELLS * cells for cells in grid.shape))
        is_ellipse = isinstance(self.region, Ellipse)
        ndim = len(self.region.centre) if isinstance(self.region, Ellipse) else self.region.ndim
        if ndim != grid.ndim:
            raise InputError(f"the outline is {ndim}D, but the maps are {grid.ndim}D")
        if isinstance(self.region, Ellipse):
            inside = self.region.draw(fine).coats[0][1] > 0.5
        else:
            own = self.grid or Grid(grid.domain, self.region.shape)
            inside = regrid(as_tensor(self.region), own, fine) > 0.5
            for dim, (axis, (low, high)) in enumerate(zip(fine.axes.values(), own.domain.ranges, strict=True)):
                inside.movedim(dim, 0)[(axis < low) | (axis > high)] = False
        if not inside.any() or (is_ellipse and inside.all()):
            spans = (
                f"{name} {getattr(grid.domain, name)[0]:.3g} to {getattr(grid.domain, name)[1]:.3g}" for name in "xz"
            )
            raise InputError(
                f"the outline marks off no part of the maps, which span {' and '.join(spans)} m; give it in m"
            )
        return inside


def mean_speed(estimate: Estimate, outline: Outline) -> MeanSpeed:
    """The error adds that of the fit, from its draws, to what the blurred rim does to the mean."""
    inside = outline.on(estimate.grid)

    def mean(maps: Tensor, region: Tensor) -> Tensor:
        shares = averaged(region.double(), estimate.grid.shape)
        return torch.tensordot(maps.double(), shares / shares.sum(), shares.ndim)

    speed = float(mean(estimate.speed, inside))
    if estimate.speed_errors is None:
        return MeanSpeed(speed, None)
    inset = torch.from_numpy(distance_transform_edt(np.pad(inside.numpy(), 1))[(slice(1, -1),) * inside.ndim])
    rim = float(mean(estimate.speed, inset >= min(RIM * SUBCELLS, float(inset.max())))) - speed
    deviation = float(mean(estimate.speed_errors, inside).square().mean().sqrt())
    return MeanSpeed(speed, COVERAGE * math.hypot(deviation, rim))
