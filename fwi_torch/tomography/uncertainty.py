"""How far the phases fix the map: the posterior under a broad, smooth Gaussian prior."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.cholesky import cholesky
from fwi_torch.linalg.products import matmul
from fwi_torch.linalg.spectral import smooth, transform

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
    prior = _SmoothPrior(grid, model, hessian)
    roots = matmul(_whitening(hessian, prior.projected, model).to(hessian), modes := prior.modes())
    coverage = 1 - (roots.square().sum(0) / modes.square().sum(0)).sqrt()
    roots, generator = pad(roots, [0, 0, 0, 1], value=model.common), torch.Generator().manual_seed(0)
    white = torch.randn(DRAWS, len(roots), generator=generator, dtype=torch.float32, device="cpu").to(roots)
    return coverage.view(grid.shape).clamp(0, 1), (white @ roots).unflatten(1, grid.shape)


def lateral_decrement(hessian: Tensor, descent: Tensor, grid: Grid) -> float:
    """The squared Newton decrement of a smooth change of the speed, per degree of freedom. Noise gives about one.

    The last unknown is the delay. It and flat layers are free, and what they explain does not count.
    """
    prior, own = _SmoothPrior(grid, SPEED, hessian), slice(grid.shape[0] + 1, None)

    def projected(rows: Tensor) -> Tensor:
        cells, delay = rows.tensor_split([grid.size], -1)
        layers = SPEED.deviation * cells.unflatten(-1, grid.shape).sum(-1)
        return torch.cat([FREE * layers, FREE * delay, prior.projected(cells)], -1)

    inverse = _whitening(hessian, projected, SPEED)[own]
    white = inverse @ projected(SPEED.independent * descent).double()
    return float(white.square().sum() / (len(white) - inverse[:, own].square().sum()).clamp_min(1))


class _SmoothPrior:
    """The prior's M strongest modes, each times its deviation. A mode is a product of one along z and one along x."""

    def __init__(self, grid: Grid, model: ErrorModel, like: Tensor) -> None:
        values, vectors = zip(*(_modes(cells, like) for cells in grid.shape), strict=True)
        variances, order = torch.outer(*values).flatten().topk(min(MODES, grid.size))
        self._shape, self._deviations = grid.shape, model.deviation * variances.sqrt()
        self._order, self._bases = order, [own.T for own in vectors]

    def modes(self) -> Tensor:
        """(M, N)."""
        down, across = self._bases[0][self._order // self._shape[1]], self._bases[1][self._order % self._shape[1]]
        return ((self._deviations[:, None] * down)[:, :, None] * across[:, None]).flatten(1)

    def projected(self, rows: Tensor) -> Tensor:
        """The products (..., M) of rows (..., N) with the modes, one axis at a time."""
        amounts = transform(rows.unflatten(-1, self._shape), self._bases).flatten(-2)
        return amounts.index_select(-1, self._order) * self._deviations


def _whitening(hessian: Tensor, projected: Callable[[Tensor], Tensor], model: ErrorModel) -> Tensor:
    """L⁻¹ in float64, where L Lᵀ is the posterior precision of the modes that rows are `projected` on."""
    precision = model.independent * projected(projected(hessian).T).double()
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
