"""The inner loop of the paper's Algorithm 1, which knows nothing of waves.

Each Gauss-Newton step minimises ½ |r - J (u - u₀)|² + Σ R_i(K_i u) by ADMM:

    u ← argmin ½ |r - J (u - u₀)|² + Σ ρ_i/2 |K_i u - z_i - y_i|²      the linear step
    z_i ← prox of R_i at K_i u - y_i
    y_i ← y_i + z_i - K_i u

A stage states r and J through its linear step.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from fwi_torch.errors import FwiError, PriorError
from fwi_torch.priors.base import Prior, PriorContext
from fwi_torch.priors.tv import TotalVariation

SavedSplit = dict[str, Tensor]


class LinearStep(Protocol):
    """The data's side of one Gauss-Newton step."""

    def context(self, iteration: int) -> PriorContext:
        """What the priors may know, after the latest solve."""

    def solve(self, pull: Tensor) -> Tensor:
        """The image u, given Σ level² ρ_i K_iᵀ (z_i + y_i)."""


class Solved(NamedTuple):
    """The image, the splits from which the next step goes on, and ADMM's residuals by name."""

    image: Tensor
    splits: list[SavedSplit]
    residuals: dict[str, float]


def admm(
    step: LinearStep,
    priors: Sequence[Prior],
    image: Tensor,
    saved: Sequence[SavedSplit],
    iterations: int,
    relaxation: float,
) -> Solved:
    """Go on from the `saved` splits, or start them at `image`, of shape (channels, *mesh), if there are none."""
    splits = [_Split(prior, image, saved[index] if saved else {}) for index, prior in enumerate(priors)]
    context = step.context(0)
    for iteration in range(iterations):
        image = step.solve(sum((split.pull() for split in splits), torch.zeros_like(image)))
        level, context = context.level, step.context(iteration)
        for split in splits:
            split.update(image, relaxation, context, context.level / level)
    residuals = {
        "admm/primal_residual": math.hypot(*(float((split.current - split.value).norm()) for split in splits)),
        "admm/dual_residual": math.hypot(*(float(s.prior.merge(s.value - s.previous).norm()) for s in splits)),
    }
    return Solved(image, [split.saved() for split in splits], residuals)


class _Split:
    """ADMM's variables for one prior: z, which tends to K u, and the scaled dual y."""

    def __init__(self, prior: Prior, image: Tensor, saved: Mapping[str, Tensor]) -> None:
        self.prior, self.memory = prior, {name[1:]: value for name, value in saved.items() if name.startswith(".")}
        self.value = saved["value"] if saved else prior.split(image)
        self.dual = saved["dual"] if saved else torch.zeros_like(self.value)

    def pull(self) -> Tensor:
        return self.prior.stiffness * self.prior.merge(self.value + self.dual)

    def update(self, image: Tensor, relaxation: float, context: PriorContext, growth: float) -> None:
        """`growth` is the level's since the last update, which the scaled dual follows."""
        self.current, self.previous = self.prior.split(image), self.value
        point = torch.lerp(self.value, self.current, relaxation).sub_(self.dual, alpha=growth)
        self.value = _checked_proximal(self.prior, point, replace(context, memory=self.memory))
        self.dual = self.value - point  # y + z - K u, without the factor ρ that the paper prints

    def saved(self) -> SavedSplit:
        return {"value": self.value, "dual": self.dual, **{f".{name}": value for name, value in self.memory.items()}}


def _checked_proximal(prior: Prior, point: Tensor, context: PriorContext) -> Tensor:
    try:
        value = prior.proximal(point, context)
    except FwiError:
        raise
    except Exception as error:
        raise PriorError(f"the prior {prior.name} failed: {' '.join(str(error).split())}") from error
    if not isinstance(value, Tensor) or value.shape != point.shape:
        raise PriorError(f"the prior {prior.name} must return a tensor of shape {tuple(point.shape)}")
    # TV cannot make a NaN, and checking it would cost a GPU a round trip in every iteration.
    if not isinstance(prior, TotalVariation) and not value.sum().isfinite():
        raise PriorError(f"the prior {prior.name} returned NaN or infinite values; check its scale and weights")
    return value
