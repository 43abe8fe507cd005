"""The Gauss-Newton subproblem, solved with an explicit Hessian over the sines that the data can see."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from fwi_torch.linalg.cholesky import cholesky
from fwi_torch.optim.levels import LOUDEST
from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.physics.hessian import hessian
from fwi_torch.spectral import dst, dst_wavenumbers
from fwi_torch.unknowns import SPEED

NEGLIGIBLE_ROW = 1e-5  # of the largest curvature
JITTER = 2e-6  # of each diagonal entry; it keeps rounding from making the Hessian indefinite
LATERAL_FALL = 2.0  # tissue is layered, so its spectrum falls faster along the array than in depth


def visible_modes(sensitivity: Tensor, mesh: Sequence[int], count: int) -> Tensor:
    """The indices of the `count` sines in which tissue echoes most, given the Hessian's diagonal (N,)."""
    wavenumbers = dst_wavenumbers(mesh, sensitivity)
    wavenumbers[-1] *= LATERAL_FALL
    priority = sensitivity / wavenumbers.norm(dim=0)
    return priority.topk(min(count, len(priority))).indices.sort().values


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (left.flatten(1).conj() @ right.flatten(1).T).real


class DenseSubproblem:
    """min over δ and α of ½ |r - J δ - Σ α_k n_k|² + ½ |α|², with a Gaussian prior on the medium that may vary.

    The nuisances n_k (F, T, R) are a few further ways in which the data may change, such as a region's loss or a
    gain. They are eliminated, so every solve already allows for them.

    Attributes:
        modes: The sines (M,) that the Hessian covers. The data are taken to be blind to all others.
        curvature: The largest diagonal entry of the Hessian.
        freedom: How many independent values the data decide, once `set_variance` has been called.
        loudest: The largest ratio of a prior's variance to the noise's that it can work with.
    """

    loudest = LOUDEST

    def __init__(self, point: Linearisation, sensitivity: Tensor, count: int, nuisances: Sequence[Tensor] = ()) -> None:
        jacobian, mesh = point.jacobian, point.jacobian.mesh
        self.modes = jacobian.fields[0].helmholtz.shards.agree(visible_modes(sensitivity, mesh, count))
        self._hessian = hessian(jacobian, self.modes, NEGLIGIBLE_ROW * float(sensitivity.max()))
        self.curvature = float(self._hessian.diagonal().max())
        self._hessian.diagonal().mul_(1 + JITTER)

        def pulled_back(residual: Tensor) -> Tensor:
            return dst(jacobian.adjoint(residual)[SPEED], mesh)[self.modes]

        self._centre = dst(point.medium[SPEED], mesh)[self.modes]
        self._descent = pulled_back(point.residual)
        self._coupling = self._descent.new_zeros(0, len(self.modes))
        self._nuisance_descent, self._unmix = self._descent.new_zeros(0), self._descent.new_zeros(0, 0)
        if nuisances:
            columns = torch.stack(list(nuisances))
            gram = _inner(*[columns.to(torch.complex128)] * 2)
            gram.diagonal().mul_(1 + 10 * JITTER).add_(1)
            self._unmix = cholesky(gram).inverse().to(self._descent)
            columns = torch.tensordot(self._unmix + 0j, columns, 1)
            self._coupling = torch.stack([pulled_back(column) for column in columns])
            self._nuisance_descent = _inner(columns, point.residual[None])[:, 0]
            self._hessian.addmm_(self._coupling.T, self._coupling, alpha=-1)
            self._descent -= self._nuisance_descent @ self._coupling

    def set_variance(self, variance: Tensor) -> None:
        """Factor for a prior with these variances (N,) of the coefficients. It uses up the Hessian, so call it once."""
        self._precision = 1 / variance[self.modes]
        matrix = self._hessian
        del self._hessian
        matrix.diagonal().add_(self._precision)
        factor = cholesky(matrix)
        del matrix
        self._inverse = torch.cholesky_inverse(factor).T  # the same matrix, stored by rows
        self._offset = self._descent - self._precision * self._centre
        self.freedom = max(1.0, float((1 - self._precision * self._inverse.diagonal()).sum()))

    def solve(self, mean: Tensor) -> Tensor:
        """The DST (1, N) of the most probable medium, when the prior has this mean (1, N)."""
        pull = torch.addcmul(self._offset, self._precision, mean[0, self.modes])
        return mean.index_copy(1, self.modes, torch.addmv(self._centre, self._inverse, pull)[None])

    def nuisances(self, coefficients: Tensor) -> Tensor:
        """The α (K,) that go with a medium's DST (1, N)."""
        return (self._nuisance_descent - self._coupling @ (coefficients[0, self.modes] - self._centre)) @ self._unmix

    def marginal(self) -> tuple[Tensor, Tensor]:
        """Q and g of ½ xᵀ Q x - gᵀ x: the least cost as a function of the prior's mean x over the modes."""
        matrix = (self._inverse * self._precision).mul_(-self._precision[:, None])
        matrix.diagonal().add_(self._precision)
        return matrix, self._precision * (self._inverse @ self._descent) + matrix @ self._centre
