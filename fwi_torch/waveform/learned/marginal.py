"""The data's likelihood with Gaussian speckle of varying strength integrated out, exactly."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from fwi_torch.linalg.cholesky import Factor
from fwi_torch.linalg.spectral import resample
from fwi_torch.physics.jacobian import Jacobian
from fwi_torch.physics.rows import Rows

NEGLIGIBLE_ROW = 0.1  # speckle over noise, in power
LEAST_JUDGED = 1.0  # (m/s)²; rows are judged at this variance or more, since the structure needs them too
JITTER = 1e-5  # of each diagonal entry; it keeps rounding from making the covariance indefinite
PROBES = 8  # draws, each of thousands of values, so few suffice


class Marginal:
    """Speckle and noise give the rows' values the covariance K = I + R V Rᵀ = L Lᵀ.

    Args:
        jacobian: J at the medium without its speckle, in units of the noise.
        variance: V per cell of the mesh, in (m/s)².

    Attributes:
        white: Gives L⁻¹ values, for rows (B, n).
        noise: Gives L⁻ᵀ white: what the most probable speckle leaves of the values.
    """

    def __init__(self, jacobian: Jacobian, variance: Tensor) -> None:
        self.rows = Rows(jacobian, NEGLIGIBLE_ROW / max(float(variance.mean()), LEAST_JUDGED))
        self._mesh = variance.shape
        coarse = interpolate(variance[None, None], self.rows.shape, mode="bilinear", antialias=True)[0, 0]
        self._variance = coarse * (coarse.numel() / variance.numel())
        matrix = self.rows.covariance(self._variance)
        matrix.diagonal().mul_(1 + JITTER).add_(1)
        factor = Factor(matrix)
        self.white, self.noise = factor.white, factor.weights

    def speckle(self, white: Tensor) -> Tensor:
        """The most probable speckle (*mesh), given white values (n,)."""
        return resample(self._variance * self.rows.adjoint(self.noise(white[None])[0]), self._mesh)

    def excess(self, white: Tensor) -> tuple[float, float]:
        """The power of the speckle and of the noise that white values (n,) hold, over what was expected of each."""
        draws = torch.randn(PROBES, len(white), device="cpu", generator=torch.Generator().manual_seed(0))
        values = torch.cat([white[None], draws.to(white)])
        noise = self.noise(values).square().sum(1)
        speckle = values.square().sum(1) - noise
        return float(speckle[0] / speckle[1:].mean().clamp_min(1)), float(noise[0] / noise[1:].mean().clamp_min(1))
