"""Density, as a part of the contrast that depends on the frequency.

The field p/√ρ obeys the scalar equation with the contrast m - √ρ ∇²(1/√ρ) / k0². Only ratios of density matter, and the
density at the domain's border goes on outside it.
"""

from __future__ import annotations

import math
from functools import lru_cache, reduce

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.core.tensors import making_constants
from fwi_torch.linalg.spectral import along, cosine_basis
from fwi_torch.physics.precise import resample, transform

REFINEMENT = 1.25  # of the fields' grid, since an edge of density puts a kink into the field
LIGHTEST = 0.02  # of the mean density; the ringing at a far larger jump must not take it below zero


def local_contrast(contrast: Tensor, log_density: Tensor | None, grid: Grid, wavenumber: complex) -> Tensor:
    """The contrast that one frequency sees on its own grid, from m and ln(ρ/ρ0) on any one grid over the domain."""
    if log_density is None:
        return resample(contrast, grid.shape)
    # Across an edge it is the density and the compressibility that average, so those are brought to the grid.
    lighter = torch.expm1(-log_density)
    softer = resample(contrast + lighter + contrast * lighter, grid.shape)
    denser = resample(torch.expm1(log_density), grid.shape).clamp_min(LIGHTEST - 1)
    root = torch.expm1(-torch.log1p(denser) / 2)
    bases, squares = cosine_tables(grid, log_density.dtype, log_density.device)
    laplacian = transform(-squares * transform(root, bases), [basis.T for basis in bases])
    return softer + denser + softer * denser - laplacian / (1 + root) / wavenumber**2


@lru_cache(maxsize=32)
@making_constants()
def cosine_tables(grid: Grid, dtype: torch.dtype, device: torch.device) -> tuple[list[Tensor], Tensor]:
    """Each axis's cosine basis, and every cosine's squared wavenumber in (rad/m)²."""
    squares = torch.zeros((), dtype=torch.float64, device="cpu")
    for cells, length in zip(grid.shape, grid.domain.lengths, strict=True):
        squares = squares[..., None] + (math.pi / length * torch.arange(cells, device="cpu").double()) ** 2
    return [cosine_basis(cells).to(device, dtype) for cells in grid.shape], squares.to(device, dtype)


def curvature(maps: Tensor, grid: Grid) -> Tensor:
    """-∇² of plain maps (..., *grid.shape), through their cosines, in their unit per m². It is its own transpose."""
    matrices = _second_derivatives(grid, maps.dtype, maps.device)
    return reduce(Tensor.add_, (along(axis, matrices[axis], maps) for axis in range(-grid.ndim, 0)))


@lru_cache(maxsize=8)
@making_constants()
def _second_derivatives(grid: Grid, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    slopes = [
        math.pi / length * torch.arange(cells, dtype=torch.float64, device="cpu")[:, None] * cosine_basis(cells)
        for cells, length in zip(grid.shape, grid.domain.lengths, strict=True)
    ]
    return [(slope.T @ slope).to(device, dtype) for slope in slopes]
