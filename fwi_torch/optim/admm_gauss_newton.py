"""Algorithm 1 of Guo, Auerbach and Eldar. It knows nothing of waves.

    min over m of   ½ |d - F(m)|²  +  Σ R_i(g_i)  +  γ/2 |m - m_ref|²,    with g_i = K_i m

    m       the unknown map                 d, F    the data, and their model
    m_ref   the reference model             γ       its weight
    R_i     a prior; for TV, λ |g|₁,₂       K_i     what it acts on; for TV, the gradient
    g_i     the split variable              u_i     its scaled dual
    ρ_i     ADMM's penalty                  J       the Jacobian of F at m_k

A stage runs the loop over k, and states F and J through a `LinearStep`. Weights are in units of 1 / level².
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from fwi_torch.priors.base import Prior, PriorContext, checked_proximal

LOOK_INTERVAL = 25  # updates between two looks at m; each stalls a GPU
STILL = 0.015  # of m and the level together: a smaller change between two looks is far below the map's error

Split = dict[str, Tensor]  # "value" is g, "dual" is u, and names with a leading dot are the prior's memory


class LinearStep(Protocol):
    """The data's side of the normal equations at m_k."""

    def solve(self, rhs: Tensor) -> Tensor:
        """The m with (JᴴJ + P) (m - m_k) = Jᴴ (d - F(m_k)) + rhs - P m_k, where P = γ + Σ ρ_i K_iᵀ K_i."""

    def context(self, update: int) -> PriorContext:
        """What the priors may know, after the latest solve."""


Step = TypeVar("Step", bound=LinearStep)


def iterate(
    linearise: Callable[[Regularisation], Step],
    terms: Regularisation,
    m: Tensor,
    splits: Sequence[Split],
    updates: int = 1,
    relaxation: float = 1.0,
    may_end: bool = False,
) -> tuple[Iterate, Step]:
    """One k. The paper makes one update per k and does not relax; more updates converge at each linearisation.

    With `may_end` it stops once m stands still. Ranks may then make different numbers of updates.
    """
    priors = terms.priors
    g = [split["value"] for split in splits] or [prior.split(m) for prior in priors]  # g_0 = K m_0
    u = [split["dual"] for split in splits] or [torch.zeros_like(value) for value in g]  # u_0 = 0
    memories = [{name[1:]: kept for name, kept in s.items() if name[0] == "."} for s in splits or [{}] * len(g)]

    step = linearise(terms)  # forward simulation: F(m_k) and J
    context, anchor, seen = step.context(0), terms.weight * terms.reference, m
    for update in range(updates):
        rhs = anchor
        for i, prior in enumerate(priors):
            merged, rho = prior.merge(g[i] + u[i]), prior.stiffness
            rhs = rhs + rho * merged if isinstance(rho, Tensor) else rhs.add(merged, alpha=rho)
        m = step.solve(rhs)  # model update, pulled by γ m_ref + Σ ρ Kᵀ(g + u)
        level, context, previous = context.level, step.context(update), list(g)
        for i, prior in enumerate(priors):
            # The scaled dual follows the level, if the step has estimated that anew.
            point = torch.lerp(g[i], prior.split(m), relaxation).sub_(u[i], alpha=context.level / level)
            told = replace(context, memory=memories[i], progress=(update + 1) / updates)
            g[i] = checked_proximal(prior, point, told)  # g = shrink(K m - u)
            u[i] = g[i] - point  # u += g - K m, without the factor ρ that the paper prints
        if may_end and (update + 1) % LOOK_INTERVAL == 0:
            if (m - seen).norm() < STILL * (m.norm() + context.level * math.sqrt(m.numel())):
                break
            seen = m

    kept = [{f".{name}": value for name, value in memory.items()} for memory in memories]
    splits = [{"value": g[i], "dual": u[i], **kept[i]} for i in range(len(g))]
    return Iterate(m, splits, _residuals(priors, m, g, previous)), step


@dataclass(frozen=True, eq=False)
class Regularisation:
    """The priors, the reference model m_ref of shape (channels, *mesh), and its weight γ."""

    priors: Sequence[Prior]
    reference: Tensor
    weight: float | Tensor = 0.0

    def spectrum(self, wavenumbers: Tensor) -> Tensor:
        """The eigenvalues (N,) of P, which the discrete sine transform makes diagonal."""
        constant = torch.zeros_like(wavenumbers[0]).add_(self.weight)
        return sum((prior.stiffness * prior.spectrum(wavenumbers) for prior in self.priors), constant)


class Iterate(NamedTuple):
    """m_{k+1}, the splits from which the next k goes on, and ADMM's residuals by name."""

    image: Tensor
    splits: list[Split]
    residuals: dict[str, float]


def _residuals(priors: Sequence[Prior], m: Tensor, g: list[Tensor], previous: list[Tensor]) -> dict[str, float]:
    if not priors:
        return {"admm/primal_residual": 0.0, "admm/dual_residual": 0.0}
    terms = zip(priors, g, previous, strict=True)
    norms = [torch.stack([(prior.split(m) - new).norm(), prior.merge(new - old).norm()]) for prior, new, old in terms]
    primal, dual = torch.stack(norms).norm(dim=0).tolist()
    return {"admm/primal_residual": primal, "admm/dual_residual": dual}
