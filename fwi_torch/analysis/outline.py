"""A region that the user draws, and where it lies on a result's maps."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.regrid import regrid
from fwi_torch.core.tensors import as_tensor
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.phantoms.shapes import Ellipse
from fwi_torch.recording.bmode import BMode

SUBCELLS = 4  # per cell and axis, on which an outline is drawn
FARTHEST = 1.0  # m; a corner beyond this was given in mm or in pixels
MOST_CORNERS = 20_000
MOST_SAMPLES = 2**26  # of a mask's pixels across the maps
PLACING = "give it the B-mode image's shape or the map's, or its pixel centres `x` and `z`"


class MeanSpeed(NamedTuple):
    """In m/s. The truth should lie within `speed` ± `error` 95 times in 100. An unfinished run may have no error."""

    speed: float
    error: float | None


class MeanAttenuation(NamedTuple):
    """In dB/cm/MHz. The truth should lie within `attenuation` ± `error` 95 times in 100."""

    attenuation: float
    error: float | None


@dataclass(frozen=True, eq=False)
class Polygon:
    """A closed line through `corners` (N, 2), each (x, z) in m."""

    corners: np.ndarray

    def __post_init__(self) -> None:
        wanted = "give three or more points [x, z] in m, such as [[0, 0.01], [0.004, 0.01], [0, 0.014]]"
        try:
            corners = as_tensor(self.corners).detach().cpu().double().numpy()
        except (TypeError, ValueError):
            raise InputError(f"the outline's polygon is not a list of pairs of numbers; {wanted}") from None
        if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3 or not np.isfinite(corners).all():
            raise InputError(f"the outline's polygon has shape {corners.shape} or is not finite; {wanted}")
        if len(corners) > MOST_CORNERS:
            raise InputError(f"the outline's polygon has {len(corners)} points; keep at most {MOST_CORNERS}")
        if (farthest := np.abs(corners).max()) > FARTHEST:
            raise InputError(
                f"the outline's polygon reaches {farthest:g} m, which looks like mm or pixels; give it in m"
            )
        if np.linalg.matrix_rank(corners - corners[0], tol=1e-9) < 2:
            raise InputError(f"the points of the outline's polygon lie on one line; {wanted}")
        object.__setattr__(self, "corners", corners)

    def contains(self, grid: Grid) -> Tensor:
        """Whether each cell's centre is inside."""
        from matplotlib.path import Path

        centres = torch.cartesian_prod(*grid.axes.values()).flip(1).numpy()
        return torch.from_numpy(Path(self.corners).contains_points(centres)).reshape(grid.shape)


@dataclass(frozen=True, eq=False)
class Outline:
    """A mask, an ellipse or a polygon.

    Attributes:
        region: A mask that is nonzero inside, indexed as the maps are.
        grid: The mask's cells. Without them, a mask of the B-mode image's shape or proportions lies on that image,
            and any other spans the result's domain.
    """

    region: Tensor | np.ndarray | Ellipse | Polygon
    grid: Grid | None = None

    def __post_init__(self) -> None:
        if isinstance(self.region, Ellipse | Polygon):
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

    @classmethod
    def polygon(cls, points: Sequence[Sequence[float]] | Tensor | np.ndarray) -> Outline:
        """`points` (N, 2) are the corners (x, z) in m, in order. The last is joined to the first."""
        return cls(Polygon(points))  # type: ignore[arg-type]

    def on(self, grid: Grid, bmode: BMode | None = None) -> Tensor:
        """True inside, on cells that are `SUBCELLS` times finer than the grid's.

        `bmode` is the image on which a mask without cells may have been drawn.

        Raises:
            InputError: If it does not lie on the grid.
        """
        fine, region = Grid(grid.domain, tuple(SUBCELLS * cells for cells in grid.shape)), self.region
        ndim = len(region.centre) if isinstance(region, Ellipse) else 2 if isinstance(region, Polygon) else region.ndim
        if ndim != grid.ndim:
            raise InputError(f"the outline is {ndim}D, but the maps are {grid.ndim}D")
        if isinstance(region, Ellipse):
            inside = region.draw(fine).coats[0][1] > 0.5
        elif isinstance(region, Polygon):
            inside = region.contains(fine)
        else:
            own = self.grid or Grid(_drawn_on(tuple(region.shape), grid, bmode), region.shape)
            if math.prod(np.divide(grid.domain.lengths, own.spacing)) > MOST_SAMPLES:
                raise InputError(f"the outline's pixels are only {min(own.spacing):.3g} m wide; check their unit")
            inside = regrid(as_tensor(region), own, fine) > 0.5
            for dim, (axis, (low, high)) in enumerate(zip(fine.axes.values(), own.domain.ranges, strict=True)):
                inside.movedim(dim, 0)[(axis < low) | (axis > high)] = False
        if not inside.any() or (isinstance(region, Ellipse) and inside.all()):
            raise InputError(
                f"the outline marks off no part of the maps, which span {_span(grid.domain)}; give it in m"
            )
        return inside


def pixels(bmode: BMode) -> Grid:
    """The cells of a B-mode image."""
    halves = {name: np.ptp(axis) / max(len(axis) - 1, 1) / 2 for name, axis in (("x", bmode.x), ("z", bmode.z))}
    edges = {name: (getattr(bmode, name)[0] - half, getattr(bmode, name)[-1] + half) for name, half in halves.items()}
    return Grid(Domain(**edges), bmode.decibels.shape)


def _drawn_on(shape: tuple[int, ...], grid: Grid, bmode: BMode | None) -> Domain:
    """What a mask without cells spans, which only its shape can tell."""
    if bmode is None or grid.ndim != 2:
        return grid.domain
    image = pixels(bmode)
    known = (
        f"the B-mode image is {image.shape} over {_span(image.domain)}, the map {grid.shape} over {_span(grid.domain)}"
    )
    if shape not in (image.shape, grid.shape) and shape[::-1] in (image.shape, grid.shape):
        raise InputError(f"the outline's mask has shape {shape}, which looks transposed: {known}; index it (z, x)")
    if np.abs(np.subtract(image.domain.ranges, grid.domain.ranges)).max() < min(image.spacing) / 2:
        return grid.domain
    for fits in (_same_shape, _whole_multiple, _same_proportions):
        if len(matches := [cells.domain for cells in (image, grid) if fits(shape, cells)]) == 1:
            return matches[0]
        if matches and fits is _same_shape:
            raise InputError(f"the outline's mask may lie on either picture: {known}; give its pixel centres too")
        if matches:
            break
    message = f"the outline's mask of shape {shape} fits {'both pictures' if matches else 'neither picture'}"
    warnings.warn(f"{message}, and was stretched over the map: {known}; {PLACING}", FwiWarning, stacklevel=2)
    return grid.domain


def _same_shape(shape: tuple[int, ...], cells: Grid) -> bool:
    return shape == cells.shape


def _whole_multiple(shape: tuple[int, ...], cells: Grid) -> bool:
    return shape == tuple(shape[0] // cells.shape[0] * count for count in cells.shape)


def _same_proportions(shape: tuple[int, ...], cells: Grid) -> bool:
    """Whether it is the picture resized, or has square pixels over it, to within the rounding of both sides."""
    rows, columns = shape
    ratios = (depth / width for depth, width in (cells.shape, cells.domain.lengths))
    return any(abs(rows - ratio * columns) < max(1, ratio) for ratio in ratios)


def _span(domain: Domain) -> str:
    return "x {:.3g} to {:.3g} and z {:.3g} to {:.3g} m".format(*domain.x, *domain.z)
