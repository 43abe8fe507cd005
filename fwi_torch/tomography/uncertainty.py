"""How far the phases fix the map: the posterior under a broad, smooth Gaussian prior."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.cholesky import cholesky
from fwi_torch.linalg.products import matmul, row_products
from fwi_torch.linalg.spectral import smooth

LENGTH = 6.0  # cells, over which soft tissues stay alike
MODES = 400  # of the prior; the others are too fine to move a mean
FREE = 7.0  # times its usual deviation, for an unknown that the data alone decide
DRAWS = 64  # they give an error bar to 9%
EDGE_WIDTH, EDGE_HEIGHT = 1.5, 20.0  # cells and m/s: a map that varies so much nearby is half as sure


class ErrorModel(NamedTuple):
    """In the map's unit.

    Attributes:
        deviation: Of soft tissues about their mean.
        independent: The share of the Hessian's weight that counts, since neighbouring views share their errors.
        common: The deviation of an error that the whole map shares. The TV flattens the wall, and the data cannot
            tell the lens that it thereby takes away from a change of all that lies below.
    """

    deviation: float
    independent: float
    common: float


SPEED = ErrorModel(30.0, 0.2, 5.0)
ATTENUATION = ErrorModel(0.35, 0.01, 0.05)


def posterior(hessian: Tensor, grid: Grid, model: ErrorModel) -> tuple[Tensor, Tensor]:
    """The share (Z, X) of the prior's deviation that the data remove, and draws (D, Z, X) of the error."""
    modes = _smooth_modes(grid, model, hessian)
    roots = row_products(_whitening(hessian, modes, model).to(hessian), modes)
    coverage = 1 - (roots.square().sum(0) / modes.square().sum(1)).sqrt()
    roots, generator = pad(roots, [0, 0, 0, 1], value=model.common), torch.Generator().manual_seed(0)
    white = torch.randn(DRAWS, len(roots), generator=generator, dtype=torch.float32, device="cpu").to(roots)
    return coverage.view(grid.shape).clamp(0, 1), (white @ roots).unflatten(1, grid.shape)


def lateral_decrement(hessian: Tensor, descent: Tensor, grid: Grid) -> float:
    """The squared Newton decrement of a smooth change of the speed, per degree of freedom. Noise gives about one.

    The last unknown is the delay. It and flat layers are free, and what they explain does not count.
    """
    rows, modes = grid.shape[0], _smooth_modes(grid, SPEED, hessian)
    layers = torch.eye(rows, dtype=hessian.dtype, device=hessian.device).repeat_interleave(grid.shape[1], 0)
    free = FREE * torch.block_diag(SPEED.deviation * layers, hessian.new_ones(1, 1))
    basis, own = torch.cat([free, pad(modes, [0, 0, 0, 1])], 1), slice(rows + 1, None)
    inverse = _whitening(hessian, basis, SPEED)
    white = inverse[own] @ (SPEED.independent * descent @ basis).double()
    return float(white.square().sum() / (modes.shape[1] - inverse[own, own].square().sum()).clamp_min(1))


def _smooth_modes(grid: Grid, model: ErrorModel, like: Tensor) -> Tensor:
    """The prior's modes (N, M), each times its deviation."""
    (z_values, z_modes), (x_values, x_modes) = (_modes(cells, like) for cells in grid.shape)
    variances, order = torch.outer(z_values, x_values).flatten().topk(min(MODES, grid.size))
    modes = z_modes[:, None, order // len(x_values)] * x_modes[:, order % len(x_values)]
    return (modes * model.deviation * variances.sqrt()).flatten(0, 1)


def _whitening(hessian: Tensor, modes: Tensor, model: ErrorModel) -> Tensor:
    """L⁻¹ for the Cholesky factor L of the modes' posterior precision, in float64."""
    precision = model.independent * (modes.T @ matmul(hessian, modes)).double()
    precision.diagonal().add_(1)
    identity = torch.eye(len(precision), dtype=precision.dtype, device=precision.device)
    return torch.linalg.solve_triangular(cholesky(precision), identity, upper=False)


def beyond_the_speckle(errors: Tensor, rows: int, model: ErrorModel) -> Tensor:
    """The draws (D, Z, X) with so many more rows, of which the data say nothing."""
    signs = 1 - 2 * (torch.arange(len(errors), device=errors.device) % 2).to(errors)
    return torch.cat([errors, (errors[:, -1:] + model.deviation * signs[:, None, None]).expand(-1, rows, -1)], 1)


def confidence(coverage: Tensor, speed: Tensor) -> Tensor:
    """The posterior's share, lowered where the map varies: the cells are coarse, and tissue there is finer still."""
    deviation = speed - speed.mean()
    mean, square = (smooth(values, [EDGE_WIDTH] * 2) for values in (deviation, deviation**2))
    return coverage / (1 + (square - mean**2).relu().sqrt() / EDGE_HEIGHT)


def _modes(cells: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of a Matérn 3/2 correlation along one axis."""
    index = torch.arange(cells, dtype=torch.float64, device="cpu")
    distance = 3**0.5 * (index[:, None] - index).abs() / LENGTH
    values, vectors = torch.linalg.eigh((1 + distance) * torch.exp(-distance))
    return values.to(like), (vectors * vectors[0].sign()).to(like)
