"""One Gauss-Newton step for the image, whose subproblem ADMM solves under the priors.

    min ½ |r - J δ|² + ½ |speckle|² / level² + Σ R_i(K_i image) + γ/2 |image - start|²

Every K_iᵀK_i is diagonal in the sine basis. So in ADMM's linear solve the image and the speckle merge into one
Gaussian prior on their sum, and the mesh may be as fine as edges need at no cost in the Hessian.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.errors import FwiError, PriorError
from fwi_torch.inversion.calibration import gain_nuisances, with_gain_changes
from fwi_torch.inversion.dense import DenseSubproblem
from fwi_torch.inversion.levels import least_level, metric_level
from fwi_torch.inversion.matrix_free import LEAST_PRODUCTS, MatrixFreeSubproblem, affordable_products
from fwi_torch.inversion.problem import Linearisation, Problem
from fwi_torch.inversion.schedule import Band
from fwi_torch.inversion.state import Outcome, State
from fwi_torch.priors.base import Prior, PriorContext
from fwi_torch.priors.tv import TotalVariation, gradient
from fwi_torch.spectral import from_sines, sine_wavenumbers, to_sines

LEVEL_INTERVAL = 10  # ADMM iterations between estimates of the speckle's level
LEVEL_MARGIN = 0.9  # shrunk edges leak into the speckle, so at 1 a high level could sustain itself
LEAST_STIFFNESS = 1e-6  # holds what neither data nor priors decide
HALVINGS = 3
WATCHED_STEPS = 3  # a step may raise the objective to the worst of this many; the next one repairs its curvature
SETTLED_CHANGE = 0.03  # of the structure
NOISE_MARGIN = 1.05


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
        unrolled = self.prior.unrolled
        point = self.current if unrolled else torch.lerp(self.value, self.current, relaxation).sub_(self.dual)
        try:
            self.value = self.prior.proximal(point, replace(context, memory=self.memory, previous=self.value))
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
        if not unrolled:
            self.dual = self.value - point  # u + z - K image, without the factor ρ that the paper prints

    def saved(self) -> dict[str, Tensor]:
        return {"value": self.value, "dual": self.dual, **{f".{name}": value for name, value in self.memory.items()}}


def admm_step(problem: Problem, state: State, band: Band, priors: Sequence[Prior], free_phases: bool) -> Outcome:
    """Linearise, solve the subproblem, and shorten the step until the objective allows it.

    With `free_phases`, unknown gains turn to the phases that suit the priors.
    """
    method, mesh, channels = problem.method, state.mesh, 1 + problem.method.complex_unknown
    point = problem.linearise(state, state.medium, band.count)
    sensitivity = problem.sensitivity(state, band.count)[0]
    unrolled = max((prior.unrolled for prior in priors), default=0)
    iterations, interval = (unrolled, 1) if unrolled else (method.admm_iterations, LEVEL_INTERVAL)
    subproblem: DenseSubproblem | MatrixFreeSubproblem
    if band.modes:
        nuisances = gain_nuisances(problem, point, free_phases, magnitudes=False)
        subproblem = DenseSubproblem(point, sensitivity, band.modes, nuisances)
    else:
        products = method.cg_iterations or affordable_products(point)
        iterations = min(iterations, max(1, products // LEAST_PRODUCTS))
        subproblem = MatrixFreeSubproblem(point, sensitivity, channels, products, iterations)

    # Every precision is a multiple of 1 / level², so one factorisation serves while the level is being estimated.
    root_volume, floor = math.sqrt(problem.grid(state).cell_volume), least_level(subproblem.curvature)
    level = (
        metric_level(state.density, root_volume, subproblem.curvature, subproblem.loudest) if method.speckle else floor
    )
    wavenumbers, anchoring = sine_wavenumbers(mesh, sensitivity), method.reference_weight + LEAST_STIFFNESS
    stiffness = sum((p.stiffness * p.spectrum(wavenumbers) for p in priors), torch.full_like(sensitivity, anchoring))
    variance = level**2 * (method.speckle + 1 / stiffness)
    subproblem.set_variance(variance)
    speckle_share = method.speckle * level**2 / variance

    image = state.image[:channels]
    start = torch.zeros_like(image) if state.fitted else problem.start(mesh)[:channels]
    reference = to_sines(state.reference[:channels], mesh)
    splits = [_Split(prior, image, state.splits[i] if state.splits else {}) for i, prior in enumerate(priors)]
    level = level if state.density is None else max(floor, state.density / root_volume)
    floor = level if state.fitted else floor  # the regions' fit has measured the speckle already
    ceiling = math.sqrt(subproblem.loudest / subproblem.curvature)  # above it the priors would draw nothing
    for iteration in range(iterations):
        mean = to_sines(sum((split.target() for split in splits), anchoring * start), mesh) / stiffness + reference
        sines = subproblem.solve(mean)
        speckle = (sines - mean) * speckle_share
        image = from_sines(sines - speckle - reference, mesh)
        if method.speckle and iteration % interval == interval - 1:
            estimate = max(floor, min(ceiling, LEVEL_MARGIN * float(speckle.norm()) / math.sqrt(subproblem.freedom)))
            change = math.sqrt(estimate / level)
            level *= change
            for split in splits:
                split.dual = split.dual * change
        context = PriorContext(level, state.reference[0], problem.speed, iteration)
        for split in splits:
            split.update(image, method.relaxation, context)

    proposed = replace(
        state,
        image=torch.cat([image, state.image[channels:]]),
        speckle=torch.cat([from_sines(speckle, mesh), state.speckle[channels:]]),
        splits=[split.saved() for split in splits],
        density=level * root_volume if method.speckle else None,
    )
    linear_residual = point.residual - point.jacobian(proposed.medium - point.medium)
    if isinstance(subproblem, DenseSubproblem) and nuisances:
        amounts = subproblem.nuisances(sines)
        linear_residual -= torch.tensordot(amounts + 0j, torch.stack(nuisances), 1)
        proposed = with_gain_changes(problem, proposed, amounts, band.count)
    proposed = replace(proposed, image=proposed.image + problem.bounded(proposed.medium) - proposed.medium)

    def merit(trial: Linearisation) -> tuple[float, float]:
        prior_cost = ((to_sines(trial.medium[:channels], mesh) - mean).square() / variance).sum()
        return 0.5 * float(trial.residual.abs().square().sum()), 0.5 * float(prior_cost)

    misfit, prior_cost = merit(point)
    merits = [*state.merits, misfit][-WATCHED_STEPS:]
    del point, subproblem  # their fields make room for the trial's
    length, trial, trial_state = 1.0, None, state
    for _ in range(HALVINGS + 1):
        trial_state = _between(state, proposed, length)
        trial = problem.linearise(trial_state, trial_state.medium, band.count)
        if sum(merit(trial)) <= max(merits) + prior_cost:
            break
        length /= 2
    else:
        length, trial_state = 0.0, _between(state, proposed, 0.0)
        trial = problem.linearise(trial_state, trial_state.medium, band.count)

    at_noise = float(trial.residual.abs().square().sum() / problem.mask[: band.count].sum()) < 2 * NOISE_MARGIN**2
    structure = trial_state.reference + trial_state.image
    still = float((trial_state.image - state.image).norm()) <= SETTLED_CHANGE * float(structure.norm())
    scalars = {
        "tv": float(gradient(structure[:1]).square().sum((0, 1)).sqrt().sum()),
        "admm/primal_residual": math.hypot(*(float((split.current - split.value).norm()) for split in splits)),
        "admm/dual_residual": math.hypot(*(float(s.prior.merge(s.value - s.previous).norm()) for s in splits)),
        "krylov/iterations": trial.iterations,
        "step_length": length,
    }
    noise = problem.noise_after(state, linear_residual) if band.modes else state.noise
    if not torch.allclose(noise, state.noise, rtol=0.2):  # the objective has changed its unit
        merits = []
    stuck = not length and (state.refreshed is None or torch.equal(state.refreshed, state.medium))
    settled = stuck or (at_noise and (still or iterations == 1))
    return Outcome(
        replace(trial_state, merits=merits, noise=noise), problem.misfits(state, trial.residual), settled, scalars
    )


def _between(old: State, new: State, length: float) -> State:
    image, speckle = old.image.lerp(new.image, length), old.speckle.lerp(new.speckle, length)
    gains, element_gains = old.gains.lerp(new.gains, length), old.element_gains.lerp(new.element_gains, length)
    return replace(new, image=image, speckle=speckle, gains=gains, element_gains=element_gains)
