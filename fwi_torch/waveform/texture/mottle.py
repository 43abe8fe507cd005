"""The fit of lesions whose speed varies smoothly inside.

With one speed, such a lesion takes that of its brightest edge. Under a Gaussian field of its own, the delays of the
waves that cross it decide its mean.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from fwi_torch.physics.unknowns import SPEED
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.background import is_confirmed
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.estimates import model_of, reported
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model, Outcome
from fwi_torch.waveform.regions.drawing import cover
from fwi_torch.waveform.regions.shapes import Lesion
from fwi_torch.waveform.search.attempts import Fitter
from fwi_torch.waveform.search.step import with_regions
from fwi_torch.waveform.texture.likelihood import Likelihood, require_room
from fwi_torch.waveform.texture.texture import UNLAYERED

UNEVEN = 0.013  # typical contrasts, RMS, that the image adds inside a lesion; speckle alone leaves half as much
EVIDENT = 4.0  # (m/s)² after the first step; the variance starts below it, and falls a hundredfold in a uniform lesion
NARROW_STEPS, WIDE_STEPS = 3, 2
UPDATES = 3  # of the variances in each narrow step, where they cost little
UNEXPLAINED = (
    "the prior had to add to a lesion's interior, so its speed varies or its outline is misplaced; "
    "compare the map with that of method=tv"
)


@dataclass(frozen=True, eq=False)
class State:
    """The model, the steps that are left, each texture's variance, and whether a lesion stays uneven without cause."""

    model: Model
    steps_left: int = 0
    variances: dict[str, Tensor] = field(default_factory=dict)
    unexplained: bool = False


@dataclass(frozen=True, eq=False)
class MottleFit:
    """It works only where the image has added to a lesion. It warns if it finds no mottle, or layers are in the way."""

    fitter: Fitter
    widest: Band
    work = 0.0  # most runs skip it

    def memory(self) -> float:
        return 0.0  # it checks for itself when it starts, so that no run is refused for a stage that it would skip

    def start(self, estimate: Estimate) -> State:
        problem = self.fitter.problem
        model = model_of(problem, estimate, self.fitter.grid.shape)
        if model.final or not problem.shards.any(_is_uneven(model, problem.speed)):
            return State(model)
        if not all(isinstance(region.kind, Lesion) for region in model.regions):
            return State(model, unexplained=True)
        require_room(problem, self.widest, self.fitter.grid, "a mottled lesion")
        return State(model.on(self.fitter.grid.shape), NARROW_STEPS + WIDE_STEPS)

    def done(self, state: State) -> bool:
        return not (state.steps_left or state.unexplained)

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report | None]:
        if state.unexplained:
            return State(state.model), self._warned(state.model), None
        fitter, problem, is_narrow = self.fitter, self.fitter.problem, state.steps_left > WIDE_STEPS
        band = fitter.band if is_narrow else self.widest
        scale, holds_background = fitter.band.wavelength, is_confirmed(state.model)
        fit = Likelihood(problem, state.model, band, state.variances, scale, UNLAYERED, holds_background)
        for _ in range(UPDATES * is_narrow):
            fit.adapt()
        model = fit.with_amounts(fit.refitted(state.model.regions))
        variances = fit.variances(model.regions)
        if state.variances or problem.shards.any(variances["mottle"].mean() > EVIDENT):
            model = with_regions(problem, fit.with_texture(model), model.regions, fitter.kind)
            state = State(model, state.steps_left - 1, variances)
        else:
            state = State(state.model, unexplained=True)
        scalars = {"krylov/iterations": float(fit.iterations), "regions": float(len(model.regions))}
        return state, *reported(problem, Outcome(state.model, fit.misfits, False, scalars), band, 1.0)

    def _warned(self, model: Model) -> Estimate:
        attempt = self.fitter.assessed(model)
        return reported(self.fitter.problem, attempt.outcome(), self.fitter.band, 1.0, [UNEXPLAINED])[0]


def _is_uneven(model: Model, speed: float) -> bool:
    """Whether the image adds much to the interior of some distinct lesion."""
    excess = model.image[SPEED].square() - (UNEVEN * TYPICAL_CONTRAST * speed) ** 2
    lesions = [region for region in model.regions if isinstance(region.kind, Lesion)]
    return any((excess * cover([lesion], excess).clamp(0, 1)).sum() > 0 for lesion in lesions)
