"""The normal equations of one Gauss-Newton step: weighted phases, a prior on the pulse's delay, and damping."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

DELAY_DEVIATION = 0.3e-6  # s, of a pulse delay that the file does not state
DAMPING = 1 / 50**2  # per (m/s)² of one step
# The same for a step's lateral second differences, as a share of their row's information. The waves see those better
# than the Hessian does, so stripes would else grow with every step.
CURVATURE = 0.05
TISSUE_SPREAD = 30.0  # m/s, the deviation of soft tissues' speeds about their mean
DELAY_SLOPE, DELAY_CORE = 8e9, 5e-9  # 1/s and s: the cost of a small delay, and the width of its kink at zero
# The pull toward zero ends at these delays, in s. Skin is fast, so a small early one is more likely tissue.
LATE_TAIL, EARLY_TAIL = 40e-9, 110e-9
HELD, CALIBRATED = 1e10, 20e-9  # a precision beyond any data's, and the s to which a phantom gives the delay


class DelayPrior(NamedTuple):
    """A Gaussian, in units of `DELAY_DEVIATION`."""

    mean: float
    precision: float

    @classmethod
    def near(cls, delay: float) -> DelayPrior:
        """For a delay that is now so many s. A file is right, or wrong by far more than the phases can mistake."""
        tail = LATE_TAIL if delay > 0 else EARLY_TAIL
        return cls(0.0, DELAY_SLOPE * DELAY_DEVIATION**2 / (math.hypot(delay, DELAY_CORE) * (1 + (delay / tail) ** 4)))

    @classmethod
    def calibrated(cls, delay: float) -> tuple[DelayPrior, DelayPrior]:
        """One that holds the delay in s that a reference scan has given, and one that is as sure as that scan."""
        return cls(delay / DELAY_DEVIATION, HELD), cls(delay / DELAY_DEVIATION, (DELAY_DEVIATION / CALIBRATED) ** 2)


FREE_DELAY = DelayPrior(0.0, 1.0)


class Equations(NamedTuple):
    """H δ = g for the image's change δ, with the delay's eliminated.

    Attributes:
        hessian: H of the data, (N, N).
        descent: g, the negative gradient, (N,).
        delay_change: The delay's change, in its deviations, if the image stays.
        delay_coupling: By how much less it changes for each unit of δ, (N,).
    """

    hessian: Tensor
    descent: Tensor
    delay_change: Tensor
    delay_coupling: Tensor

    @classmethod
    def without_last(cls, hessian: Tensor, descent: Tensor, value: Tensor, prior: DelayPrior) -> Equations:
        """From the equations of all unknowns, whose last one has this value and prior."""
        cross, own = hessian[-1, :-1], hessian[-1, -1] + prior.precision
        change = (descent[-1] - prior.precision * (value - prior.mean)) / own
        return cls(hessian[:-1, :-1].addr(cross, cross / -own), descent[:-1] - cross * change, change, cross / own)

    def with_tissue_spread(self, image: Tensor) -> Equations:
        """With a Gaussian prior on the cells (N,) about their mean.

        The phases hardly see flat layers. TV holds them, but under a merely smooth prior they grow in every step.
        """
        hessian = self.hessian.clone()
        hessian.diagonal().add_(TISSUE_SPREAD**-2)
        return self._replace(hessian=hessian, descent=self.descent - (image - image.mean()) / TISSUE_SPREAD**2)

    def damp(self, columns: int, factor: float, coarseness: float) -> None:
        """Add the cost of a large or a rough step to H.

        Args:
            columns: Of the map.
            factor: On the cost of a large step.
            coarseness: How many of its cells made one of those on which the phases were measured.
        """
        hessian, rows = self.hessian, len(self.hessian) // columns
        second = torch.eye(columns, dtype=hessian.dtype, device=hessian.device).diff(2, dim=0)
        information = hessian.diagonal().view(rows, columns).mean(1)
        by_row = hessian.view(rows, columns, rows, columns).diagonal(dim1=0, dim2=2)
        by_row += CURVATURE * coarseness**4 * information * (second.T @ second)[..., None]
        hessian.diagonal().add_(factor * DAMPING)
