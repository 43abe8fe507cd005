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
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.priors.base import Prior
from fwi_torch.priors.tv import gradient
from fwi_torch.waveform.background import is_confirmed, stretch_echoes, with_stretch_change
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import gain_nuisances, with_gain_changes
from fwi_torch.waveform.density import TILTED, has_turned, loudness, slant_echoes, tilt, with_slant_change
from fwi_torch.waveform.linear_step import SpeckledStep
from fwi_torch.waveform.model import Model, Outcome
from fwi_torch.waveform.problem import Problem

HALVINGS = 3  # each costs a solve, and a step that needs more has a Jacobian that is wrong
WATCHED_STEPS = 3  # a step may raise the objective to the worst of this many; the next one repairs its curvature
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
        merits: The latest values of the objective, for the step's length.
        stale: The medium at which the hybrid Jacobian's receiver fields were solved.
    """

    splits: list[Split] = field(default_factory=list)
    merits: list[float] = field(default_factory=list)
    stale: Tensor | None = None


def image_step(
    problem: Problem, model: Model, history: History, band: Band, priors: Sequence[Prior], free_phases: bool
) -> tuple[Outcome, History]:
    """With `free_phases`, unknown gains turn to the phases that suit the priors."""
    point = problem.linearise(model, model.medium, band.count, history.stale)
    full, solved, step, linear_residual = _full_step(problem, model, history, point, band, priors, free_phases)
    mean, variance, full = step.mean, step.variance, agreed(full, problem.device)

    def merit(at: Linearisation) -> list[float]:
        """The misfit, and the cost of the medium under ADMM's last Gaussian prior."""
        louder = loudness(at.jacobian.density_ratio or 0.0) / loudness(model.density_ratio)
        cost = ((louder * dst(at.medium[: len(mean)], model.mesh) - mean).square() / variance).sum()
        return (0.5 * torch.stack([at.residual.abs().square().sum(), cost])).tolist()

    misfit, prior_cost = merit(point)
    merits = [*history.merits, misfit][-WATCHED_STEPS:]
    del point, step  # their fields and factors make room for the trial's
    for length in [*(0.5**halvings for halvings in range(HALVINGS + 1)), 0.0]:
        new = _between(model, full, length)
        trial = problem.linearise(new, new.medium, band.count, history.stale)
        if has_turned(model, full) or problem.shards.any(sum(merit(trial)) <= max(merits) + prior_cost):
            break

    at_noise = trial.residual.norm() ** 2 < 2 * NOISE_MARGIN**2 * problem.mask[: band.count].sum()
    still = (new.image - model.image).norm() <= SETTLED_CHANGE * new.structure.norm()
    stuck = not length and (history.stale is None or torch.equal(history.stale, model.medium))
    settled = stuck or bool(at_noise & (still | (_updates(problem, band) == 1)))
    noise = problem.noise_after(model, linear_residual) if band.modes else model.noise
    scalars = {
        "tv": float(gradient(new.structure[SPEED, None]).square().sum((0, 1)).sqrt().sum()),
        **solved.residuals,
        "krylov/iterations": trial.iterations,
        "step_length": length,
    }
    merits = merits if torch.allclose(noise, model.noise, rtol=NOISE_DRIFT) else []
    history = History(solved.splits, merits, history.stale if length == 1 else None)  # a stale J may be to blame
    return Outcome(replace(new, noise=noise), problem.misfits(model, trial.residual), settled, scalars), history


def _full_step(
    problem: Problem,
    model: Model,
    history: History,
    point: Linearisation,
    band: Band,
    priors: Sequence[Prior],
    free_phases: bool,
) -> tuple[Model, Iterate, SpeckledStep, Tensor]:
    """The new model within the bounds, ADMM's results, and the residual that the linear model leaves."""
    method, sensitivity, residual = problem.method, problem.sensitivity(model, band.count)[0], point.residual
    channels, updates = 1 + method.complex_unknown, _updates(problem, band)
    nuisances = gain_nuisances(problem, point, free_phases, magnitudes=False) if band.modes else []
    with_stretch = problem.can_stretch(band) and not is_confirmed(model)
    # Two frequencies hear one wavenumber under two angles.
    with_ratio = method.density and band.count > 1 and band.modes > 0 and not model.fitted
    nuisances += [slant_echoes(point, model.density_ratio)] if with_ratio else []
    nuisances += [stretch_echoes(point)] if with_stretch else []
    subproblem = (
        DenseSubproblem(point, sensitivity, band.modes, nuisances)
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
    new, slant = step.model_with(solved.image), 0.0
    if nuisances and isinstance(subproblem, DenseSubproblem):
        amounts = subproblem.nuisances(step.coefficients)
        residual = residual - torch.tensordot(amounts + 0j, torch.stack(nuisances), 1)
        if with_stretch:
            deviation = 0.0 if model.regions else float(subproblem.last_deviation())  # an outline's echo pins it
            new, amounts = with_stretch_change(new, float(amounts[-1]), deviation), amounts[:-1]
        if with_ratio:
            slant, amounts = float(amounts[-1]), amounts[:-1]
        if len(amounts):
            new = with_gain_changes(problem, new, amounts, band.count)
    residual = residual - point.jacobian(new.medium - point.medium)
    new = with_slant_change(new, slant) if slant else new
    if tilt(model, new) > TILTED:  # the background would only make up for what the ratio still lacks
        new = replace(new, stretch=model.stretch)
    return replace(new, image=new.image + problem.bounded(new.medium) - new.medium), solved, step, residual


def _updates(problem: Problem, band: Band) -> int:
    """ADMM's, which without a dense Hessian share the step's products."""
    asked = problem.method.admm_iterations
    return asked if band.modes else min(asked, max(1, problem.products(band.count) // LEAST_PRODUCTS))


def _between(old: Model, new: Model, length: float) -> Model:
    image, speckle = old.image.lerp(new.image, length), old.speckle.lerp(new.speckle, length)
    gains, element_gains = old.gains.lerp(new.gains, length), old.element_gains.lerp(new.element_gains, length)
    stretch = old.stretch + length * (new.stretch - old.stretch)
    new = replace(new, density_ratio=old.density_ratio + length * (new.density_ratio - old.density_ratio))
    return replace(new, image=image, speckle=speckle, gains=gains, element_gains=element_gains, stretch=stretch)
