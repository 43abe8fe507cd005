"""The curvature Q of a misfit over the sines, applied through a factor. Forming it would cost more than a search."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from fwi_torch.linalg.cholesky import Factor
from fwi_torch.linalg.products import row_products


class Curvature(Protocol):
    def __call__(self, values: Tensor) -> Tensor:
        """Q values, for rows (..., M)."""

    def between(self, rows: Tensor) -> Tensor:
        """D Q Dᵀ (B, P, P), for rows D (B, P, M)."""


@dataclass(frozen=True, eq=False)
class OverData:
    """Q = Cᵀ C, where the n white data that each sine gives are the columns of C (n, M)."""

    columns: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        return row_products(values, self.columns) @ self.columns

    def between(self, rows: Tensor) -> Tensor:
        white = row_products(rows, self.columns)
        return white @ white.mT


@dataclass(frozen=True, eq=False)
class OverSines:
    """Q = I - (I + H)⁻¹, which is what white speckle of unit variance leaves of the data's Hessian H."""

    factor: Factor

    def __call__(self, values: Tensor) -> Tensor:
        return values - self.factor.solve(values)

    def between(self, rows: Tensor) -> Tensor:
        white = self.factor.white(rows)
        return rows.bmm(rows.mT).baddbmm_(white, white.mT, alpha=-1)
