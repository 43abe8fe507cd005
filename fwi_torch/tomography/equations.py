"""The normal equations of one Gauss-Newton step: weighted phases, a prior on the pulse's delay, and damping."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.tomography.fit import DELAY_DEVIATION, Comparison, PhaseFit

OUTLIERS = 0.3  # a phase that is 1/√OUTLIERS deviations off counts half
DATA_WEIGHT, SHARING = 525.0, 0.75  # over pairs^SHARING, since pairs share their waves and so their errors
USUAL_WEIGHT, MOST_RAISED = 1.2, 4.0  # low coherence everywhere must not hand the map to the prior
DAMPING = 1 / 50**2  # per (m/s)² of one step
CURVATURE = 0.01  # the same for a step's lateral second differences, which the waves see better than the rays do
DELAY_SLOPE, DELAY_CORE = 2.5e9, 5e-9  # 1/s and s: the cost of a small delay, and the width of its kink at zero
# The pull toward zero ends at these delays, in s. Skin is fast, so a small early one is more likely tissue.
LATE_TAIL, EARLY_TAIL = 40e-9, 110e-9


class Equations(NamedTuple):
    """H δ = g for the image's change δ, with the delay's eliminated.

    Attributes:
        hessian: H of the data, (N, N).
        descent: g, (N,).
        delay_change: The delay's change, in its deviations, if the image stays.
        delay_coupling: By how much less it changes for each unit of δ, (N,).
    """

    hessian: Tensor
    descent: Tensor
    delay_change: Tensor
    delay_coupling: Tensor

    def damped(self, columns: int) -> Tensor:
        """H with the cost of a large or a rough step, for a map of so many columns."""
        hessian, rows = self.hessian.clone(), len(self.hessian) // columns
        second = torch.eye(columns, dtype=hessian.dtype, device=hessian.device).diff(2, dim=0)
        by_row = hessian.view(rows, columns, rows, columns).diagonal(dim1=0, dim2=2)
        by_row += CURVATURE * (second.T @ second)[..., None]
        hessian.diagonal().add_(DAMPING)
        return hessian


def robust_weights(comparison: Comparison) -> tuple[Tensor, float]:
    """Each phase's weight, by its coherence and by how far it lies out, and the phases' weighted RMS in radians."""
    weights, squares = comparison.weights, comparison.phases.square()
    count = weights.count_nonzero().clamp_min(1)
    variance = ((weights * squares).sum() / count).clamp_min(1e-12)
    weights = weights / (1 + OUTLIERS * weights * squares / variance)
    raised = (USUAL_WEIGHT * count / weights.sum()).clamp(1, MOST_RAISED)
    misfit = math.sqrt((weights * squares).sum() / weights.sum().clamp_min(1e-12))
    return DATA_WEIGHT / len(weights) ** SHARING * raised * weights, misfit


def normal_equations(fit: PhaseFit, unknowns: Tensor, phases: Tensor, weights: Tensor, first: bool) -> Equations:
    """`first` leaves the delay free. After it, the delay is drawn to zero unless the phases insist on one."""
    hessian, descent = fit.hessian(unknowns, weights), fit.descent(unknowns, weights * phases)
    delay = DELAY_DEVIATION * float(unknowns[-1])
    tail = LATE_TAIL if delay > 0 else EARLY_TAIL
    heavy_tailed = DELAY_SLOPE / (math.hypot(delay, DELAY_CORE) * (1 + (delay / tail) ** 4))
    precision = 1.0 if first else heavy_tailed * DELAY_DEVIATION**2
    cross, own = hessian[-1, :-1], hessian[-1, -1] + precision
    change = (descent[-1] - precision * unknowns[-1]) / own
    return Equations(hessian[:-1, :-1].addr(cross, cross / -own), descent[:-1] - cross * change, change, cross / own)
