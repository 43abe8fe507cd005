"""Speckle that is the same field however finely it is drawn."""

import math
from functools import lru_cache

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from fwi_torch.core.grid import Grid

SPECKLE_CELL = 0.125e-3  # m


def unit_speckle(grid: Grid, smoothing: float, seed: int) -> Tensor:
    """Gaussian noise of unit deviation per speckle cell, smoothed by a Gaussian of `smoothing` (m), seen on `grid`.

    Coarser cells hold its averages and finer cells its band-limited interpolation, so that the power at low
    spatial frequencies does not depend on the grid.
    """
    cells = Grid.covering(grid.domain, SPECKLE_CELL)
    noise = torch.randn(cells.shape, generator=torch.Generator().manual_seed(seed))
    if smoothing > 0:
        noise = torch.from_numpy(gaussian_filter(noise.numpy(), [smoothing / step for step in cells.spacing]))
        noise = noise / noise.std()
    for old, new in zip(cells.shape, grid.shape, strict=True):
        noise = torch.tensordot(noise, _resampler(old, new), dims=([0], [1]))  # moves the axis to the end
    return noise


@lru_cache(maxsize=16)
def _resampler(old: int, new: int) -> Tensor:
    """The (new, old) matrix that takes values on `old` cells to `new` cells over the same length."""
    old_edges, new_edges = (torch.linspace(0, 1, cells + 1, dtype=torch.float64) for cells in (old, new))
    if new <= old:
        overlap = torch.minimum(new_edges[1:, None], old_edges[1:]) - torch.maximum(
            new_edges[:-1, None], old_edges[:-1]
        )
        return (overlap.clamp(min=0) * new).float()
    old_modes, new_modes = (
        torch.cos(math.pi * (edges[1:] + edges[:-1])[:, None] / 2 * torch.arange(old))
        for edges in (old_edges, new_edges)
    )
    return (new_modes / old_modes.square().sum(0) @ old_modes.T).float()
