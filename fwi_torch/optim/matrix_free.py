"""The Gauss-Newton subproblem, solved by conjugate gradients on the products with J and Jᴴ."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.cg import ConjugateGradients
from fwi_torch.linalg.spectral import dst, idst
from fwi_torch.optim.levels import HIGHEST_SNR, LOWEST_SNR
from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.physics.jacobian import Jacobian
from fwi_torch.physics.unknowns import completed

STEP_BUDGET = 8e11  # floating-point operations for the products of one step
PRODUCT_RANGE = (15, 450)  # fewer make no progress, and the kept directions of more fill the memory
DIAGONAL_SHARE = 0.1  # in the preconditioner; the Hessian has a low rank, so in full it would slow the blind modes
LEAST_PRODUCTS = 3  # per solve; with fewer, ADMM would outrun its linear step
CONDITION = 1 / 15  # times the squared number of products: the condition number that they overcome


def affordable_products(elements: int, grids: Iterable[Grid]) -> int:
    """How many products with JᴴJ one step should take, given each frequency's grid."""
    operations = 16 * elements**2 * sum(grid.size for grid in grids)
    return min(max(round(STEP_BUDGET / operations), PRODUCT_RANGE[0]), PRODUCT_RANGE[1])


class MatrixFreeSubproblem:
    """min over δ of ½ |r - J δ|², with a Gaussian prior on the medium. It has the interface of `DenseSubproblem`.

    The `products` are shared among `solves`. Each solve goes on from the one before, so ADMM converges as a whole.
    Few products cannot resolve a weak prior, and would pile the data into the DST modes that they see least.
    """

    def __init__(self, point: Linearisation, sensitivity: Tensor, channels: int, products: int, solves: int) -> None:
        self._jacobian, self._diagonal = replace(point.jacobian, narrows=True), sensitivity
        self._products, self._iterations = products, products // solves
        self.highest_snr = min(max(CONDITION * products**2, LOWEST_SNR), HIGHEST_SNR)
        self._coefficients = dst(point.medium[:channels], point.jacobian.mesh)
        self._negative_gradient = _pulled_back(self._jacobian, point.residual, channels)
        self.curvature = float(sensitivity.max())

    def set_prior(self, variance: Tensor, origin: Tensor) -> None:
        self._precision, self._coefficients = 1 / variance, self._coefficients - origin
        jacobian, precision = self._jacobian, self._precision
        diagonal = DIAGONAL_SHARE * self._diagonal + precision

        def normal(coefficients: Tensor) -> Tensor:  # not a method: a cycle through self would keep the fields alive
            change = completed(idst(coefficients, jacobian.mesh))
            return _pulled_back(jacobian, jacobian(change), len(coefficients)) + precision * coefficients

        self._solver = ConjugateGradients(
            normal, lambda residual: residual / diagonal, self._products, self._coefficients
        )

    @property
    def degrees_of_freedom(self) -> float:
        """How many independent values the data decide, among the directions searched so far."""
        squares = self._solver.directions.square()
        return max(1.0, float(squares.flatten(1).any(1).sum() - (squares.sum(0) * self._precision).sum()))

    def solve(self, mean: Tensor) -> Tensor:
        rhs = self._negative_gradient + self._precision * (mean - self._coefficients)
        solution = self._solver.solve(rhs, 1e-4, self._iterations)
        self._coefficients = self._coefficients + solution.value
        self._negative_gradient = solution.remainder - self._precision * (mean - self._coefficients)
        return self._coefficients


def _pulled_back(jacobian: Jacobian, residual: Tensor, channels: int) -> Tensor:
    return dst(jacobian.adjoint(residual)[:channels], jacobian.mesh)
