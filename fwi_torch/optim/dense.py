"""The Gauss-Newton subproblem, solved with an explicit Hessian over the DST modes that the data can see."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from fwi_torch.linalg.cholesky import Factor, cholesky
from fwi_torch.linalg.spectral import dst, dst_wavenumbers, smooth
from fwi_torch.optim.levels import HIGHEST_SNR
from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.physics.hessian import hessian
from fwi_torch.physics.unknowns import SPEED

NEGLIGIBLE_ROW = 1e-5  # of the largest curvature
JITTER = 2e-6  # of each diagonal entry; it keeps rounding from making the Hessian indefinite
PROBES = 16  # draws of noise, which give the degrees of freedom within 1%
LATERAL_FALL = 2.0  # tissue is layered, so its spectrum falls faster along the array than in depth


def mode_power(probes: Tensor) -> Tensor:
    """About the Hessian's diagonal (N,) over the DST's modes, from back-projections (B, *mesh) of white noise."""
    mesh = probes.shape[1:]
    # Not across elevation, where every other mode is odd and invisible.
    return smooth(dst(probes, mesh).square().mean(0).view(mesh), [1.0, *[0.01] * (len(mesh) - 2), 1.0]).flatten()


def visible_modes(sensitivity: Tensor, mesh: Sequence[int], count: int) -> Tensor:
    """The indices of the `count` DST modes in which tissue echoes most, given the Hessian's diagonal (N,)."""
    wavenumbers = dst_wavenumbers(mesh, sensitivity).clone()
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
        modes: The DST modes (M,) that the Hessian covers. The data are taken to be blind to all others.
        curvature: The largest diagonal entry of the Hessian.
        factor: Of I + S H S for the Hessian H and the prior's deviations S, once `set_prior` has been called.
        degrees_of_freedom: How many independent values the data decide, likewise.
        highest_snr: The largest ratio of a prior's variance to the noise's that it can work with.
    """

    highest_snr = HIGHEST_SNR

    def __init__(self, point: Linearisation, sensitivity: Tensor, count: int, nuisances: Sequence[Tensor] = ()) -> None:
        jacobian, mesh = point.jacobian, point.jacobian.mesh
        self._shards = jacobian.shards
        self.modes = self._shards.agree(visible_modes(sensitivity, mesh, count))
        self._hessian = hessian(jacobian, self.modes, NEGLIGIBLE_ROW * sensitivity.max())
        self.curvature = self._shards.largest(float(self._hessian.diagonal().max()))
        self._hessian.diagonal().mul_(1 + JITTER)

        def pulled_back(residual: Tensor) -> Tensor:
            return dst(jacobian.adjoint(residual)[SPEED], mesh)[self.modes]

        self._centre = dst(point.medium[SPEED], mesh)[self.modes]
        self._negative_gradient = pulled_back(point.residual)
        self._coupling = self._negative_gradient.new_zeros(0, len(self.modes))
        self._nuisance_rhs, self._unmix = self._negative_gradient.new_zeros(0), self._negative_gradient.new_zeros(0, 0)
        if nuisances:
            columns = torch.stack(list(nuisances))
            gram = _inner(*[columns.to(torch.complex128)] * 2)
            gram.diagonal().mul_(1 + 10 * JITTER).add_(1)
            self._unmix = torch.linalg.inv_ex(cholesky(gram)).inverse.to(self._negative_gradient)
            columns = torch.tensordot(self._unmix + 0j, columns, 1)
            self._coupling = torch.stack([pulled_back(column) for column in columns])
            self._nuisance_rhs = _inner(columns, point.residual[None])[:, 0]
            self._hessian.addmm_(self._coupling.T, self._coupling, alpha=-1)
            self._negative_gradient -= self._nuisance_rhs @ self._coupling

    def set_prior(self, variance: Tensor, origin: Tensor) -> None:
        """Factor for these variances (N,) of the coefficients, which from now on are counted from `origin` (1, N).

        It uses up the Hessian, so call it once.
        """
        self._deviation, self._centre = variance[self.modes].sqrt(), self._centre - origin[0, self.modes]
        matrix = self._hessian.mul_(self._deviation).mul_(self._deviation[:, None])
        del self._hessian
        matrix.diagonal().add_(1)
        self.factor = Factor(matrix, self._shards)
        self._offset = self._negative_gradient * self._deviation - self._centre / self._deviation
        signs = torch.randn(PROBES, len(matrix), device="cpu", generator=torch.Generator().manual_seed(0)).sign()
        held = float(self.factor.white(signs.to(matrix)).square().sum()) / PROBES
        self.degrees_of_freedom = self._shards.largest(max(1.0, len(matrix) - held))

    def solve(self, mean: Tensor) -> Tensor:
        """The DST (1, N) of the most probable medium, when the prior has this mean (1, N)."""
        rhs = torch.addcdiv(self._offset, mean.index_select(1, self.modes), self._deviation)
        return mean.index_copy(1, self.modes, torch.addcmul(self._centre, self._deviation, self.factor.solve(rhs)))

    def nuisances(self, coefficients: Tensor) -> Tensor:
        """The α (K,) that go with a medium's DST (1, N)."""
        return (self._nuisance_rhs - self._coupling @ (coefficients[0, self.modes] - self._centre)) @ self._unmix

    def nuisance_deviations(self) -> Tensor:
        """The posterior standard deviations (K,) of α."""
        unmix = self._unmix.T
        return torch.cat([unmix, self.factor.white(unmix @ self._coupling * self._deviation)], 1).norm(dim=1)
