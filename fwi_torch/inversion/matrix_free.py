"""The Gauss-Newton subproblem, solved by conjugate gradients on the products with J and Jᴴ."""

from __future__ import annotations

import torch
from torch import Tensor

from fwi_torch.inversion.levels import LOUDEST, QUIETEST
from fwi_torch.inversion.problem import Linearisation
from fwi_torch.linalg.cg import conjugate_gradients
from fwi_torch.spectral import from_sines, to_sines

STEP_BUDGET = 8e11  # floating-point operations for the products of one step
PRODUCT_RANGE = (15, 150)
LEAST_PRODUCTS = 3  # per solve
CONDITION = 1 / 15  # times the squared number of products: the condition number that they overcome


def affordable_products(point: Linearisation) -> int:
    """How many products with JᴴJ one step should take."""
    operations = sum(16 * fields.helmholtz.elements**2 * fields.helmholtz.grid.size for fields in point.jacobian.fields)
    return min(max(round(STEP_BUDGET / operations), PRODUCT_RANGE[0]), PRODUCT_RANGE[1])


class MatrixFreeSubproblem:
    """min over δ of ½ |r - J δ|², with a Gaussian prior on the medium. It has the interface of `DenseSubproblem`.

    The `products` are shared among `solves`. Each solve goes on from the one before, so ADMM converges as a whole.
    Few products cannot resolve a weak prior, and would pile the data into the sines that they see least.
    """

    def __init__(self, point: Linearisation, sensitivity: Tensor, channels: int, products: int, solves: int) -> None:
        self._jacobian, self._diagonal, self._iterations = point.jacobian, sensitivity, products // solves
        self.loudest = min(max(CONDITION * products**2, QUIETEST), LOUDEST)
        self._sines = to_sines(point.medium[:channels], point.jacobian.mesh)
        self._descent = self._pulled_back(point.residual)
        self.curvature = float(sensitivity.max())

    def set_variance(self, variance: Tensor) -> None:
        self._precision = 1 / variance
        self.freedom = max(1.0, float((self._diagonal / (self._diagonal + self._precision)).sum()) / 2)

    def solve(self, mean: Tensor) -> Tensor:
        rhs = self._descent + self._precision * (mean - self._sines)
        solution = conjugate_gradients(
            self._normal,
            rhs[None],
            tolerance=1e-4,
            max_iterations=self._iterations,
            preconditioner=lambda residual: residual / (self._diagonal + self._precision),
        )
        self._sines = self._sines + solution.value[0]
        self._descent = solution.remainder[0] - self._precision * (mean - self._sines)
        return self._sines

    def _normal(self, sines: Tensor) -> Tensor:
        change = from_sines(sines[0], self._jacobian.mesh)
        change = torch.cat([change, torch.zeros_like(change)])[:2]
        return self._pulled_back(self._jacobian(change))[None] + self._precision * sines

    def _pulled_back(self, residual: Tensor) -> Tensor:
        return to_sines(self._jacobian.adjoint(residual)[: len(self._sines)], self._jacobian.mesh)
