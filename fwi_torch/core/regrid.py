"""A map on other cells."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from fwi_torch.core.grid import Grid


def regrid(values: Tensor, grid: Grid, onto: Grid) -> Tensor:
    """A map on `grid`, read as constant per cell and beyond its edges, on the cells of `onto`; float64 on the CPU."""
    # Cells larger than the map's are sampled at several points, so that no value is skipped.
    splits = (math.ceil(new / old - 1e-6) for new, old in zip(onto.spacing, grid.spacing, strict=True))
    points = Grid(onto.domain, tuple(cells * split for cells, split in zip(onto.shape, splits, strict=True)))
    values = values.detach().cpu().double()
    for dim, (old, new) in enumerate(zip(grid.axes.values(), points.axes.values(), strict=True)):
        values = values.index_select(dim, torch.bucketize(new, (old[1:] + old[:-1]) / 2))
    return averaged(values, onto.shape)


def averaged(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Means over fewer cells of the same domain, as float64."""
    if values.shape == shape:
        return values.double()
    return interpolate(values.double()[None, None], size=shape, mode="area")[0, 0]
