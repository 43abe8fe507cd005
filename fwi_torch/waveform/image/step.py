"""One Gauss-Newton step for the image: run Algorithm 1, and shorten the step until the objective allows it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from fwi_torch.linalg.spectral import dst
from fwi_torch.optim.admm_gauss_newton import Iterate, Regularisation, Split, iterate
from fwi_torch.optim.dense import DenseSubproblem
from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.optim.matrix_free import LEAST_PRODUCTS, MatrixFreeSubproblem
from fwi_torch.parallel.serialisation import agreed, storable
from fwi_torch.physics.unknowns import SPEED, with_density
from fwi_torch.priors.base import Prior
from fwi_torch.priors.tv import gradient
from fwi_torch.waveform import nuisances
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.image.linear_step import SpeckledStep
from fwi_torch.waveform.model import Model, Outcome
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.reflectivity import reflectivity

HALVINGS = 3  # each costs a solve, and a step that needs more has a Jacobian that is wrong
MEMORY = 3  # of the non-monotone line search: a step may raise the objective to the worst of this many
SETTLED_CHANGE = 0.03  # of the structure; well below its error
NOISE_MARGIN = 1.05  # the noise itself is known no better
NOISE_DRIFT = 0.2  # beyond it the objective has changed its unit, and its old values say nothing
LEAST_WEIGHT = 1e-6  # of the reference model: it holds what neither data nor priors decide


@storable
@dataclass(frozen=True, eq=False)
class History:
    """What one step hands to the next.

    Attributes:
        splits: ADMM's variables.
        objectives: The latest values of the objective, for the step's length.
        stale: The medium at which the hybrid Jacobian's receiver fields were solved, with all of its density.
    """

    splits: list[Split] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    stale: Tensor | None = None


def image_step(
    problem: Problem,
    model: Model,
    history: History,
    band: Band,
    priors: Sequence[Prior],
    free_phases: bool,
    free_background: bool,
) -> tuple[Outcome, History]:
    """With `free_phases`, unknown gains turn to the phases that suit the priors."""
    point = problem.linearise(model, model.medium, band.count, history.stale)
    full, solved, step, linear_residual = _full_step(
        problem, model, history, point, band, priors, free_phases, free_background
    )
    mean, variance, full = step.regions + step.mean, step.variance, agreed(full, problem.device)

    def objective(at: Linearisation) -> list[float]:
        """The misfit, and the cost of the medium under ADMM's last Gaussian prior."""
        brighter = reflectivity(1, at.jacobian.density_ratio or 0.0) / reflectivity(1, model.density_ratio)
        cost = ((brighter * dst(at.medium[: len(mean)], model.mesh) - mean).square() / variance).sum()
        return (0.5 * torch.stack([at.residual.abs().square().sum(), cost])).tolist()

    misfit, prior_cost = objective(point)
    objectives = [*history.objectives, misfit][-MEMORY:]
    del point, step  # their fields and factors make room for the trial's
    for length in [*(0.5**halvings for halvings in range(HALVINGS + 1)), 0.0]:
        new = _between(model, full, length)
        trial = problem.linearise(new, new.medium, band.count, history.stale)
        if problem.shards.any(sum(objective(trial)) <= max(objectives) + prior_cost):
            break

    at_noise = trial.residual.norm() ** 2 < 2 * NOISE_MARGIN**2 * problem.mask[: band.count].sum()
    still = (new.image - model.image).norm() <= SETTLED_CHANGE * new.structure.norm()
    stuck = not length and (
        history.stale is None or torch.equal(history.stale, with_density(model.medium, model.density_ratio))
    )
    settled = stuck or bool(at_noise & (still | (_updates(problem, band) == 1)))
    noise = model.noise if linear_residual is None else problem.noise_after(model, linear_residual)
    scalars = {
        "tv": float(gradient(new.structure[SPEED, None]).square().sum((0, 1)).sqrt().sum()),
        **solved.residuals,
        "krylov/iterations": trial.iterations,
        "step_length": length,
    }
    objectives = objectives if torch.allclose(noise, model.noise, rtol=NOISE_DRIFT) else []
    history = History(solved.splits, objectives, history.stale if length == 1 else None)  # a stale J may be to blame
    return Outcome(replace(new, noise=noise), problem.misfits(model, trial.residual), settled, scalars), history


def _full_step(
    problem: Problem,
    model: Model,
    history: History,
    point: Linearisation,
    band: Band,
    priors: Sequence[Prior],
    free_phases: bool,
    free_background: bool,
) -> tuple[Model, Iterate, SpeckledStep, Tensor | None]:
    """The new model within the bounds, ADMM's results, and the residual that a dense linear step leaves."""
    method, sensitivity = problem.method, problem.sensitivity(model, band.count)[0]
    channels, updates = 1 + method.complex_unknown, _updates(problem, band)
    named = _nuisances(problem, model, point, band, free_phases, free_background)
    echoes, present = nuisances.echoes_of(named), nuisances.present_values(named)
    # Their priors hold them near their means, not near their last values.
    point = replace(
        point, residual=sum((value * echo for value, echo in zip(present, echoes, strict=True)), point.residual)
    )
    subproblem = (
        DenseSubproblem(point, sensitivity, band.modes, echoes)
        if band.modes
        else MatrixFreeSubproblem(point, sensitivity, channels, problem.products(band.count), updates)
    )
    start = torch.zeros_like(model.image) if model.fitted else problem.start(model)
    solved, step = iterate(
        lambda terms: SpeckledStep(problem, model, subproblem, terms),
        Regularisation(priors, start[:channels], method.reference_weight + LEAST_WEIGHT),
        model.image[:channels],
        history.splits,
        updates,
        method.relaxation,
        may_end=band.modes > 0 and all(prior._built_in for prior in priors),  # then no update is a collective
    )
    new = step.model_with(solved.image)
    residual = None
    if isinstance(subproblem, DenseSubproblem):
        residual = point.residual - point.jacobian(new.medium - point.medium)
        if echoes:
            values = subproblem.nuisances(step.coefficients)
            residual = residual - torch.tensordot(values + 0j, torch.stack(echoes), 1)
            new = nuisances.with_nuisances(new, named, values, subproblem.nuisance_deviations())
    return replace(new, image=new.image + problem.bounded(new.medium) - new.medium), solved, step, residual


def _nuisances(
    problem: Problem, model: Model, point: Linearisation, band: Band, free_phases: bool, free_background: bool
) -> nuisances.Nuisances:
    """Those that a dense Hessian can take. Where regions have been fitted, they have decided the medium's."""
    named = {"gains": nuisances.gains(problem, point, free_phases, magnitudes=False)} if band.modes else {}
    if band.modes and band.count > 1 and not model.fitted:  # two frequencies hear one wavenumber under two angles
        if problem.method.density:
            named["density"] = nuisances.density_ratio(model, point)
        if free_background and problem.fits_background(band):
            named["background"] = nuisances.background(problem, model, point)
    return named


def _updates(problem: Problem, band: Band) -> int:
    """ADMM's, which without a dense Hessian share the step's products."""
    asked = problem.method.admm_iterations
    return asked if band.modes else min(asked, max(1, problem.products(band.count) // LEAST_PRODUCTS))


def _between(old: Model, new: Model, length: float) -> Model:
    image, speckle = old.image.lerp(new.image, length), old.speckle.lerp(new.speckle, length)
    gains, element_gains = old.gains.lerp(new.gains, length), old.element_gains.lerp(new.element_gains, length)
    speed_ratio = old.speed_ratio + length * (new.speed_ratio - old.speed_ratio)
    new = replace(new, density_ratio=old.density_ratio + length * (new.density_ratio - old.density_ratio))
    return replace(new, image=image, speckle=speckle, gains=gains, element_gains=element_gains, speed_ratio=speed_ratio)
