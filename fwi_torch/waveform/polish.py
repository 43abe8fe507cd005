"""The last steps on the score: the regions on the widest dense band, and then the image under its priors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from fwi_torch.optim.admm_gauss_newton import Regularisation, Split, iterate
from fwi_torch.parallel.serialisation import agreed
from fwi_torch.physics.unknowns import SPEED, stacked
from fwi_torch.priors.base import Prior
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import with_new_gains
from fwi_torch.waveform.estimates import reported
from fwi_torch.waveform.image.step import LEAST_WEIGHT
from fwi_torch.waveform.image.under_score import ImageStep
from fwi_torch.waveform.likelihood import NONLINEAR
from fwi_torch.waveform.memory import score_memory
from fwi_torch.waveform.model import Model, Outcome
from fwi_torch.waveform.refinement import SETTLED, Refiner
from fwi_torch.waveform.regions.drawing import amplitudes
from fwi_torch.waveform.regions.fit import plausible
from fwi_torch.waveform.score import Score
from fwi_torch.waveform.texture import FIELDS

MOST_REFITS = 4
STILL = 0.1  # of the regions' map; a larger change is not linear, however little it gains
DRAWS = 12  # of the regions' posterior; the spread is smoothed afterwards


@dataclass(frozen=True, eq=False)
class State:
    """The model, the steps so far, whether no move is left, the steps that fitted the image, and ADMM's variables."""

    model: Model
    steps: int = 0
    searched: bool = False
    image_steps: int = 0
    splits: list[Split] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Polish:
    """The image waits until the regions have settled, or it would patch what they can still mend."""

    refiner: Refiner
    band: Band
    priors: Sequence[Prior]

    @property
    def work(self) -> float:
        return 3 * self.band.work

    def memory(self) -> float:
        return score_memory(self.refiner, self.band, fits_image=True)

    def start(self, estimate: Estimate) -> State:
        assert isinstance(estimate.parts, Model)
        return State(estimate.parts)

    def done(self, state: State) -> bool:
        return state.image_steps >= self._image_steps(state.model)

    def milestone(self, state: State) -> float:
        return (state.image_steps + 1) / self._image_steps(state.model)

    def _image_steps(self, model: Model) -> int:
        """Regions leave so little that one linearisation serves TV. Other priors may draw much."""
        only_corrects = model.fitted and all(prior._built_in for prior in self.priors)
        return 1 if only_corrects else self.refiner.problem.method.steps

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        refiner, problem = self.refiner, self.refiner.problem
        model = with_new_gains(problem, state.model, self.band.count)
        # What plain regions leave at a new frequency is weak speckle, which is linear.
        nonlinear = 0.0 if model.is_plain and not state.steps else NONLINEAR
        score = Score(problem, model, self.band, refiner.band.wavelength, FIELDS, nonlinear)
        is_last = state.image_steps > 0 or state.steps + 1 >= MOST_REFITS
        may_move = model.regions and not (is_last or state.searched)
        outcome = refiner.step(score, model, self.band, "near" if may_move else "none")
        state = replace(state, steps=state.steps + 1, searched=state.searched or outcome.settled)
        if is_last or self._has_converged(model, outcome, score, nonlinear):
            outcome, splits = self._with_image(score, outcome, state.splits)
            state = replace(state, image_steps=state.image_steps + 1, splits=splits)
        state = replace(state, model=outcome.model)
        return state, *reported(problem, outcome, self.band, 1.0 if self.done(state) else 1 - 0.5**state.steps)

    def _has_converged(self, before: Model, outcome: Outcome, score: Score, nonlinear: float) -> bool:
        """Whether the step was small, in the score and in the map, and its noise was the data's own."""
        old, new = before.reference[SPEED], outcome.model.reference[SPEED]
        is_linear = (nonlinear * outcome.misfits < score.likelihood.noise).all()
        is_still = self.refiner.problem.shards.any(is_linear & ((new - old).norm() <= STILL * new.norm()))
        return outcome.settled and is_still and outcome.scalars["refit"] < SETTLED * len(score.misfit.left)

    def _with_image(self, score: Score, outcome: Outcome, splits: list[Split]) -> tuple[Outcome, list[Split]]:
        problem, method, model = self.refiner.problem, self.refiner.problem.method, outcome.model
        window = self.refiner.window
        start = torch.zeros_like(model.image) if model.fitted else problem.start(model)
        solved, step = iterate(
            lambda terms: ImageStep(self.refiner, score, model, self.band, terms),
            Regularisation(self.priors, start[(slice(1), *window)], method.reference_weight + LEAST_WEIGHT),
            model.image[(slice(1), *window)],
            splits,
            method.admm_iterations,
            method.relaxation,
            may_end=all(prior._built_in for prior in self.priors),
        )
        image = model.image[SPEED].clone()
        image[window] = solved.image[0]
        left = step.left(solved.image)
        model = score.with_variances(score.with_texture(replace(model, image=stacked(speed=image)), left), left)
        model = replace(model, spread=problem.typical * _spread(score, model) if model.regions else None)
        outcome = replace(outcome, model=model, scalars=outcome.scalars | solved.residuals)
        return agreed(outcome, problem.device), solved.splits


def _spread(score: Score, model: Model) -> Tensor:
    """The regions' posterior standard deviation of speed, in typical contrasts, of shape (*mesh)."""
    draws = zip(model.regions, plausible(score.misfit, model.regions, DRAWS), strict=True)
    maps = [amplitudes(region.kind, values, model.image[SPEED])[:, SPEED] for region, values in draws]
    return torch.stack(maps).sum(0).std(0)
