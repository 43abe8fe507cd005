"""A box in space, and its division into cells."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from fwi_torch.core.tensors import as_number, as_tensor
from fwi_torch.errors import FwiWarning, InputError

Range = tuple[float, float]

COARSEST_SPACING = 0.01  # m; a cell that is larger than this and than its domain was given in mm


@dataclass(frozen=True)
class Domain:
    """The box that holds every deviation from the background. Edges in m; `y` makes it 3D."""

    x: Range
    z: Range
    y: Range | None = None

    def __post_init__(self) -> None:
        for name in self.axis_names:
            edges = tuple(float(as_number(edge)) for edge in getattr(self, name))
            if len(edges) != 2 or not all(map(math.isfinite, edges)) or edges[0] >= edges[1]:
                raise InputError(f"{name}_range is {list(edges)}; give two finite edges in m, the lower first")
            object.__setattr__(self, name, edges)

    @property
    def axis_names(self) -> tuple[str, ...]:
        """The axes in the order that maps are indexed."""
        return ("z", "x") if self.y is None else ("z", "y", "x")

    @property
    def ndim(self) -> int:
        return len(self.axis_names)

    @property
    def ranges(self) -> tuple[Range, ...]:
        return tuple(getattr(self, name) for name in self.axis_names)

    @property
    def lengths(self) -> tuple[float, ...]:
        return tuple(high - low for low, high in self.ranges)


@dataclass(frozen=True)
class Grid:
    """Equal cells over a domain, indexed (z, x) or (z, y, x). Values sit at cell centres."""

    domain: Domain
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(cells) for cells in self.shape))
        if len(self.shape) != self.domain.ndim or min(self.shape) < 1:
            raise InputError(f"a map of shape {self.shape} does not fit the axes {self.domain.axis_names}")

    @classmethod
    def covering(cls, domain: Domain, spacing: float | Sequence[float]) -> Grid:
        """The coarsest grid whose cells are at most `spacing` (m; one value, or one per axis)."""
        steps = as_tensor(spacing).double().flatten().tolist()
        steps = steps * domain.ndim if len(steps) == 1 else steps
        if len(steps) != domain.ndim or not all(step > 0 for step in steps):
            raise InputError(f"spacing is {spacing}; give a positive cell size in m")
        if max(COARSEST_SPACING, *domain.lengths) < min(steps) < math.inf:
            message = f"spacing is {min(steps):g} m, more than the whole domain; it looks like mm, so divide by 1000"
            warnings.warn(message, FwiWarning, stacklevel=2)
        # The margin keeps rounding error from adding a cell to a length that divides evenly.
        cells = (math.ceil(length / step - 1e-6) for length, step in zip(domain.lengths, steps, strict=True))
        return cls(domain, tuple(max(count, 2) for count in cells))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / cells for length, cells in zip(self.domain.lengths, self.shape, strict=True))

    @property
    def cell_volume(self) -> float:
        """In m² or m³."""
        return math.prod(self.spacing)

    @property
    def axes(self) -> dict[str, Tensor]:
        """Cell centres in m by axis name, in index order, as float64 on the CPU."""
        return {
            name: low + step * (torch.arange(cells, dtype=torch.float64, device="cpu") + 0.5)
            for name, (low, _), step, cells in zip(
                self.domain.axis_names, self.domain.ranges, self.spacing, self.shape, strict=True
            )
        }
