"""ADMM for the subproblem of one Gauss-Newton step.

    min ½ |r - J δ|² + ½ |speckle|² / level² + Σ R_i(K_i image) + γ/2 |image - start|²

Every K_iᵀK_i is diagonal in the sine basis. So in ADMM's linear solve the image and the speckle merge into one
Gaussian prior on their sum, and the mesh may be as fine as edges need at no cost in the Hessian.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.errors import FwiError, PriorError
from fwi_torch.inversion.dense import DenseSubproblem
from fwi_torch.inversion.levels import least_level, metric_level
from fwi_torch.inversion.matrix_free import MatrixFreeSubproblem
from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.state import State
from fwi_torch.priors.base import Prior, PriorContext
from fwi_torch.priors.tv import TotalVariation
from fwi_torch.spectral import from_sines, sine_wavenumbers, to_sines

LEVEL_INTERVAL = 10  # iterations between estimates of the speckle's level
LEVEL_MARGIN = 0.9  # shrunk edges leak into the speckle, so at 1 a high level could sustain itself
LEAST_STIFFNESS = 1e-6  # holds what neither data nor priors decide

Subproblem = DenseSubproblem | MatrixFreeSubproblem


class Proposal(NamedTuple):
    """The solved state, its medium's sines, the Gaussian prior on them in the last solve, and ADMM's residuals."""

    state: State
    sines: Tensor
    mean: Tensor
    variance: Tensor
    residuals: dict[str, float]


class _Split:
    """ADMM's variables for one prior: z, which tends to K image, and the scaled dual u."""

    def __init__(self, prior: Prior, image: Tensor, saved: dict[str, Tensor]) -> None:
        self.prior, self.memory = prior, {name[1:]: value for name, value in saved.items() if name.startswith(".")}
        self.value = saved["value"] if saved else prior.split(image)
        self.dual = saved["dual"] if saved else torch.zeros_like(self.value)

    def target(self) -> Tensor:
        return self.prior.stiffness * self.prior.merge(self.value + self.dual)

    def update(self, image: Tensor, relaxation: float, context: PriorContext) -> None:
        self.current, self.previous = self.prior.split(image), self.value
        point = torch.lerp(self.value, self.current, relaxation).sub_(self.dual)
        try:
            self.value = self.prior.proximal(point, replace(context, memory=self.memory))
        except FwiError:
            raise
        except Exception as error:
            raise PriorError(f"the prior {self.prior.name} failed: {' '.join(str(error).split())}") from error
        if not isinstance(self.value, Tensor) or self.value.shape != point.shape:
            raise PriorError(f"the prior {self.prior.name} must return a tensor of shape {tuple(point.shape)}")
        # TV cannot make a NaN, and checking it would cost a GPU a round trip in every iteration.
        if not isinstance(self.prior, TotalVariation) and not self.value.sum().isfinite():
            raise PriorError(
                f"the prior {self.prior.name} returned NaN or infinite values; check its scale and weights"
            )
        self.dual = self.value - point  # u + z - K image, without the factor ρ that the paper prints

    def saved(self) -> dict[str, Tensor]:
        return {"value": self.value, "dual": self.dual, **{f".{name}": value for name, value in self.memory.items()}}


def admm(problem: Problem, state: State, subproblem: Subproblem, priors: Sequence[Prior], iterations: int) -> Proposal:
    """Go on from the state's splits, and estimate the speckle's level on the way."""
    method, mesh, channels = problem.method, state.mesh, 1 + problem.method.complex_unknown

    # Every precision is a multiple of 1 / level², so one factorisation serves while the level is being estimated.
    root_volume, curvature = math.sqrt(problem.grid(state).cell_volume), subproblem.curvature
    floor = least_level(curvature)
    level = metric_level(state.density, root_volume, curvature, subproblem.loudest) if method.speckle else floor
    wavenumbers, anchoring = sine_wavenumbers(mesh, state.image), method.reference_weight + LEAST_STIFFNESS
    stiffness = sum((p.stiffness * p.spectrum(wavenumbers) for p in priors), torch.full_like(wavenumbers[0], anchoring))
    variance = level**2 * (method.speckle + 1 / stiffness)
    subproblem.set_variance(variance)
    speckle_share = method.speckle * level**2 / variance

    image = state.image[:channels]
    start = torch.zeros_like(image) if state.fitted else problem.start(mesh)[:channels]
    reference = to_sines(state.reference[:channels], mesh)
    splits = [_Split(prior, image, state.splits[i] if state.splits else {}) for i, prior in enumerate(priors)]
    level = level if state.density is None else max(floor, state.density / root_volume)
    floor = level if state.fitted else floor  # the regions' fit has measured the speckle already
    ceiling = math.sqrt(subproblem.loudest / curvature)  # above it the priors would draw nothing
    for iteration in range(iterations):
        mean = to_sines(sum((split.target() for split in splits), anchoring * start), mesh) / stiffness + reference
        sines = subproblem.solve(mean)
        speckle = (sines - mean) * speckle_share
        image = from_sines(sines - speckle - reference, mesh)
        if method.speckle and iteration % LEVEL_INTERVAL == LEVEL_INTERVAL - 1:
            estimate = max(floor, min(ceiling, LEVEL_MARGIN * float(speckle.norm()) / math.sqrt(subproblem.freedom)))
            change = math.sqrt(estimate / level)
            level *= change
            for split in splits:
                split.dual = split.dual * change
        context = PriorContext(level, state.reference[0], problem.speed, iteration)
        for split in splits:
            split.update(image, method.relaxation, context)

    solved = replace(
        state,
        image=torch.cat([image, state.image[channels:]]),
        speckle=torch.cat([from_sines(speckle, mesh), state.speckle[channels:]]),
        splits=[split.saved() for split in splits],
        density=level * root_volume if method.speckle else None,
    )
    residuals = {
        "admm/primal_residual": math.hypot(*(float((split.current - split.value).norm()) for split in splits)),
        "admm/dual_residual": math.hypot(*(float(s.prior.merge(s.value - s.previous).norm()) for s in splits)),
    }
    return Proposal(solved, sines, mean, variance, residuals)
