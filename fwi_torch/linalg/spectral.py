"""Separable transforms: one small matrix per axis. They resample maps and change their basis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from fwi_torch.core.tensors import making_constants
from fwi_torch.linalg.products import row_products


def cosine_basis(cells: int, modes: int | None = None) -> Tensor:
    """The first rows of the orthonormal DCT-II, of shape (modes, cells) in float64."""
    order = torch.arange(cells if modes is None else modes, dtype=torch.float64, device="cpu")
    centres = torch.arange(0.5, cells, dtype=torch.float64, device="cpu")
    basis = torch.outer(order, centres * (math.pi / cells)).cos_()
    return basis / basis.norm(dim=1, keepdim=True)


@lru_cache(maxsize=64)
@making_constants()
def dst_basis(cells: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The orthonormal DST-I, which is its own inverse. It diagonalises differences that end on zero."""
    order = torch.arange(1, cells + 1, dtype=torch.float64, device="cpu")
    return (torch.sin(math.pi * order[:, None] * order / (cells + 1)) * math.sqrt(2 / (cells + 1))).to(device, dtype)


def dst(maps: Tensor, mesh: Sequence[int]) -> Tensor:
    """The DST coefficients (..., N) of real maps (..., *mesh)."""
    return transform(maps, [dst_basis(cells, maps.dtype, maps.device) for cells in mesh]).flatten(-len(mesh))


def idst(coefficients: Tensor, mesh: Sequence[int]) -> Tensor:
    """The inverse of `dst`."""
    return dst(coefficients.unflatten(-1, mesh), mesh).unflatten(-1, mesh)


def dst_wavenumbers(mesh: Sequence[int], like: Tensor) -> Tensor:
    """The wavenumbers of the DST modes in radians per cell, (ndim, N). They are shared, so never change them."""
    return _wavenumbers(tuple(mesh), like.dtype, like.device)


@lru_cache(maxsize=4)
@making_constants()
def _wavenumbers(mesh: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    axes = [torch.arange(1, n + 1, dtype=dtype, device=device) * (math.pi / (n + 1)) for n in mesh]
    return torch.cartesian_prod(*axes).T


def used_orders(modes: Tensor, mesh: Sequence[int]) -> tuple[list[Tensor], Tensor]:
    """The orders along each axis that some modes use, and where the modes lie in the box of those orders."""
    used, positions = [], torch.zeros_like(modes)
    for axis, cells in enumerate(mesh):
        orders = modes // math.prod(mesh[axis + 1 :]) % cells
        distinct, inverse = orders.unique(return_inverse=True)
        used.append(distinct)
        positions = positions * len(distinct) + inverse
    return used, positions


@lru_cache(maxsize=256)
@making_constants()
def resampling_matrix(source: int, target: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(target, source): keeps the cosines that both sizes hold, so nothing aliases and constants stay."""
    modes = min(source, target)
    matrix = cosine_basis(target, modes).T @ cosine_basis(source, modes) * math.sqrt(target / source)
    return matrix.to(device, dtype)


def sine_matrices(mesh: Sequence[int], orders: Sequence[Tensor], shape: Sequence[int], like: Tensor) -> list[Tensor]:
    """For `transform`: from a gradient on a grid of `shape` to its DST modes of these orders on the mesh."""
    return [
        dst_basis(cells, like.dtype, like.device)[used] @ resampling_matrix(cells, own, like.dtype, like.device).T
        for cells, used, own in zip(mesh, orders, shape, strict=True)
    ]


def transform(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Apply one real matrix along each of the last `len(matrices)` axes of real or complex values."""
    if values.is_complex():
        return torch.complex(*transform(torch.stack([values.real, values.imag]), matrices))
    for axis in range(-1, -len(matrices) - 1, -1):
        values = along(axis, matrices[axis], values)
    return values


def along(axis: int, matrix: Tensor, values: Tensor) -> Tensor:
    """Apply a real matrix along one axis of real values, counted from the end."""
    before, after = values.shape[:axis], values.shape[axis:][1:]
    batch = math.prod(before)
    if axis == -1:
        values = row_products(values.reshape(batch, values.shape[-1]), matrix)
    else:
        values = matrix.expand(batch, -1, -1).bmm(values.reshape(batch, values.shape[axis], math.prod(after)))
    return values.view(*before, len(matrix), *after)


def mixed(matrix: Tensor, values: Tensor, dim: int = 0) -> Tensor:
    """A real matrix applied along one axis of complex values, at half the cost of a complex product."""
    parts = torch.view_as_real(values)
    return torch.view_as_complex((matrix @ parts.flatten(dim + 1)).unflatten(-1, parts.shape[dim + 1 :]))


def resample(values: Tensor, shape: Sequence[int]) -> Tensor:
    """A map on another grid over the same domain, by band-limited interpolation along the last axes."""
    source = values.shape[-len(shape) :]
    if tuple(source) == tuple(shape):
        return values
    dtype = values.real.dtype
    return transform(
        values, [resampling_matrix(*sizes, dtype, values.device) for sizes in zip(source, shape, strict=True)]
    )


def smooth(values: Tensor, widths: Sequence[float]) -> Tensor:
    """Blur the last axes with Gaussians whose standard deviations are given in cells."""
    sizes = values.shape[-len(widths) :]
    return transform(values, [_blur(*axis, values.dtype, values.device) for axis in zip(sizes, widths, strict=True)])


@lru_cache(maxsize=64)
@making_constants()
def _blur(cells: int, width: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(cells, dtype=torch.float64, device="cpu")
    return gaussian_windows(index, index, width).to(device, dtype)


def gaussian_windows(centres: Tensor, points: Tensor, width: float) -> Tensor:
    """(centres, points): the weights of a Gaussian mean round each centre, whose standard deviation is `width`."""
    exponent = (centres[:, None] - points).square() / (-2 * width**2)
    # The far tail is cut, because subnormal numbers slow matrix products many times over.
    weights = exponent.exp() * (exponent > -12)
    return weights / weights.sum(1, keepdim=True)
