"""A Cholesky factorisation that mends what rounding has spoilt and refuses anything worse, and the solves with it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fwi_torch.errors import ConvergenceError
from fwi_torch.linalg.products import panels, row_products
from fwi_torch.parallel.sharding import ALONE, Shards

RAISES = 6  # tenfold each


def cholesky(matrix: Tensor, shards: Shards = ALONE) -> Tensor:
    """The lower factor of (..., n, n), from its lower triangle. If it must, it adds to the matrix's own diagonal.

    Ranks share the work, and write the same factor over the lower triangle. They take its `panels` in turn, and each
    needs only its own of the matrix.
    """
    rounding = matrix.diagonal(dim1=-2, dim2=-1).abs().amax(-1, keepdim=True) * torch.finfo(matrix.dtype).eps
    is_shared = shards.size > 1
    kept = [panel.clone() for panel in panels(matrix)[shards.rank :: shards.size]] if is_shared else [matrix]
    for power in range(1, RAISES + 2):
        factor = _shared_factor(matrix, kept, shards) if is_shared else _factor(matrix)
        if math.isfinite(factor.diagonal(dim1=-2, dim2=-1).real.sum()):
            return factor
        del factor
        for part in kept:
            part.diagonal(dim1=-2, dim2=-1).add_(rounding, alpha=10**power)
    raise ConvergenceError(
        "a matrix of the fit is not positive definite; check the data for huge or broken samples, and the priors' scale"
    )


def _factor(matrix: Tensor) -> Tensor:
    """Its diagonal is NaN if it failed. CUDA reports that only through the status, or through NaN with a good one."""
    factor, status = torch.linalg.cholesky_ex(matrix)
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(status[..., None] != 0, math.nan)
    return factor


def _shared_factor(factor: Tensor, dealt: list[Tensor], shards: Shards) -> Tensor:
    """The panels of columns are `dealt` out in turn. Each is factored by its owner, and then updates the later ones.

    The next panel is updated first, so that it is factored and travels while the others are.
    """
    columns = panels(factor)
    own = dict(zip(range(shards.rank, len(columns), shards.size), dealt, strict=True))

    def send(index: int) -> Callable[[], Tensor]:
        column = _factored(own.pop(index)) if index in own else factor.new_empty(columns[index].shape)
        return shards.agree_later(column, index % shards.size)

    def update(index: int, column: Tensor) -> None:
        below = column[-len(own[index]) :]
        own[index] = torch.sub(own[index], row_products(below, below[: own[index].shape[1]]), out=columns[index])

    arrival = send(0)
    for following, place in enumerate(columns, 1):
        place.copy_(column := arrival())
        if following in own:
            update(following, column)
        if following < len(columns):
            arrival = send(following)
        for later in own:
            update(later, column)
    return factor


def _factored(panel: Tensor) -> Tensor:
    """The factor's columns, from a panel that all earlier ones have updated."""
    corner = _factor(panel[: panel.shape[1]])
    return torch.cat([corner, torch.linalg.solve_triangular(corner, panel[len(corner) :].T, upper=False).T])


class Factor:
    """A real matrix A = L Lᵀ, which several ranks use up. Its methods take rows (..., n), and read half of A."""

    def __init__(self, matrix: Tensor, shards: Shards = ALONE) -> None:
        self._lower = cholesky(matrix, shards)

    def log_diagonal(self) -> Tensor:
        """The logarithms (n,) of L's diagonal in float64. They sum to ½ log det A."""
        return self._lower.diagonal().double().log()

    def white(self, values: Tensor) -> Tensor:
        """L⁻¹ values. If A is their covariance, half of its squared norm is their negative log-likelihood."""
        return _solved(self._lower, values, upper=False)

    def weights(self, white: Tensor) -> Tensor:
        """L⁻ᵀ white."""
        return _solved(self._lower.T, white, upper=True)

    def solve(self, values: Tensor) -> Tensor:
        """A⁻¹ values."""
        return self.weights(self.white(values))


def _solved(triangle: Tensor, rows: Tensor, upper: bool) -> Tensor:
    columns = rows.reshape(-1, len(triangle)).T
    return torch.linalg.solve_triangular(triangle, columns, upper=upper).T.reshape(rows.shape)
