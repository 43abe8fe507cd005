"""A Cholesky factorisation that mends what rounding has spoilt and refuses anything worse, and the solves with it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fwi_torch.errors import ConvergenceError
from fwi_torch.linalg.products import panels, row_products
from fwi_torch.sharding import ALONE, Shards

RAISES = 6  # tenfold each


def cholesky(matrix: Tensor, shards: Shards = ALONE) -> Tensor:
    """The lower factor of (..., n, n), from its lower triangle. If it must, it adds to the matrix's own diagonal.

    Ranks that all hold one matrix share the work, and get the same factor.
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    for power in range(1, RAISES + 2):
        factor = _factor(matrix) if shards.size == 1 else _shared_factor(matrix, shards)
        if math.isfinite(factor.diagonal(dim1=-2, dim2=-1).real.sum()):
            return factor
        del factor
        diagonal += diagonal.abs().amax(-1, keepdim=True) * (torch.finfo(matrix.dtype).eps * 10**power)
    raise ConvergenceError(
        "a matrix of the fit is not positive definite; check the data for huge or broken samples, and the priors' scale"
    )


def _factor(matrix: Tensor) -> Tensor:
    """Its diagonal is NaN if it failed. CUDA reports that only through the status, or through NaN with a good one."""
    factor, status = torch.linalg.cholesky_ex(matrix)
    factor.diagonal(dim1=-2, dim2=-1).masked_fill_(status[..., None] != 0, math.nan)
    return factor


def _shared_factor(matrix: Tensor, shards: Shards) -> Tensor:
    """The panels of columns are dealt out in turn. Each is factored by its owner, and then updates the later ones.

    The next panel is updated first, so that it is factored and travels while the others are.
    """
    factor, parts = torch.zeros_like(matrix), panels(matrix)
    own = {index: matrix[parts[index].start :, parts[index]] for index in range(shards.rank, len(parts), shards.size)}

    def send(index: int) -> Callable[[], Tensor]:
        start, stop = parts[index].start, parts[index].stop
        column = _factored(own.pop(index)) if index in own else matrix.new_empty(len(matrix) - start, stop - start)
        return shards.agree_later(column, index % shards.size)

    def update(index: int, column: Tensor) -> None:
        below = column[-len(own[index]) :]
        product = row_products(below, below[: own[index].shape[1]])
        own[index] = torch.sub(own[index], product, out=product)

    arrival = send(0)
    for following, part in enumerate(parts, 1):
        column = arrival()
        if following in own:
            update(following, column)
        if following < len(parts):
            arrival = send(following)
        for later in own:
            update(later, column)
        factor[part.start :, part] = column
    return factor


def _factored(panel: Tensor) -> Tensor:
    """The factor's columns, from a panel that all earlier ones have updated."""
    corner = _factor(panel[: panel.shape[1]])
    return torch.cat([corner, torch.linalg.solve_triangular(corner, panel[len(corner) :].T, upper=False).T])


class Factor:
    """A real matrix A = L Lᵀ. Its methods take rows (..., n), and cost what a product with half of A does."""

    def __init__(self, matrix: Tensor, shards: Shards = ALONE) -> None:
        self._lower = cholesky(matrix, shards)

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
