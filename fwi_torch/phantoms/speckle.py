"""Speckle that is the same field however finely it is drawn."""

import math
from functools import lru_cache

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.core.tensors import making_constants

SPECKLE_CELL = 0.125e-3  # m


def white_noise(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Gaussian, as float32 on the CPU whatever PyTorch's defaults, so that a seed always gives the same."""
    with making_constants():
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")


def unit_speckle(grid: Grid, smoothing: float, seed: int, cell: float = SPECKLE_CELL) -> Tensor:
    """Gaussian noise of unit deviation per `cell` (m), smoothed by a Gaussian of `smoothing` (m), seen on `grid`.

    Coarser cells hold its averages and finer cells its band-limited interpolation, so that the power at low
    spatial frequencies does not depend on the grid.
    """
    cells = Grid.covering(grid.domain, cell)
    noise = white_noise(cells.shape, torch.Generator().manual_seed(seed))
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
