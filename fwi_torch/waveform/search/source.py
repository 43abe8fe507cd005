"""The source ambiguity: unknown gains trade against the contrast's scale and sign, and only regions can tell."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fwi_torch.physics.unknowns import SPEED, stacked
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.estimates import model_of, reported
from fwi_torch.waveform.memory import step_memory
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model, Outcome
from fwi_torch.waveform.regions.shapes import Lesion, Region
from fwi_torch.waveform.search.attempts import Attempt, Fitter
from fwi_torch.waveform.search.step import range_ghost

# Each guess changes the best so far: by a sign, and by moving the strongest lesion's far side so many range ghosts.
GUESSES = ((1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1), (1, 1), (-1, 0))
AMPLITUDE = 0.8  # typical contrasts, from which each guess starts


@dataclass(frozen=True, eq=False)
class State:
    """The image under the assumed gains, the latest noise, and the best guess."""

    imaged: Model
    noise: Tensor
    best: Attempt | None = None
    guesses: int = 0


@dataclass(frozen=True, eq=False)
class SourceSearch:
    """Each step tries one guess on a narrow band. The estimate has the best gains, and their regions as an image."""

    fitter: Fitter
    band: Band

    @property
    def work(self) -> float:
        return 3 * len(GUESSES) * self.band.work

    def memory(self) -> float:
        return step_memory(self.fitter.problem, self.band, self.fitter.grid)

    def start(self, estimate: Estimate) -> State:
        imaged = model_of(self.fitter.problem, estimate, self.fitter.grid.shape).on(self.fitter.grid.shape)
        return State(imaged, imaged.noise)

    def done(self, state: State) -> bool:
        return state.guesses == len(GUESSES)

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        fitter, best = self.fitter, state.best
        model = replace(best.model if best else state.imaged, noise=state.noise)
        if best and model.regions:
            regions, factor = self._guessed(model, *GUESSES[state.guesses])
            model = replace(model, gains=model.gains / factor)
        else:
            regions = fitter.regions_in(state.imaged, lesions=True)
        attempt = fitter.begun(model, regions)
        if not regions:
            attempt = fitter.searched(attempt, self.band, steps=1)
        attempt = fitter.refitted(attempt, self.band, steps=4)
        best = attempt if best is None or attempt.against(best) < 1 else best
        state = State(state.imaged, attempt.model.noise, best, state.guesses + 1)

        found, blank = best.model, torch.zeros_like(model.image)
        image = stacked(speed=found.reference[SPEED])
        imaged = Model(blank, image, blank, found.noise, found.gains, found.element_gains, found.speckle_strength)
        outcome = Outcome(imaged, best.misfits, True, best.scalars)
        return state, *reported(fitter.problem, outcome, self.band, state.guesses / len(GUESSES))

    def _guessed(self, model: Model, sign: int, ghosts: int) -> tuple[list[Region], float]:
        """The regions with a typical amplitude of the given relative sign, and the factor that this took."""
        problem, strongest = (
            self.fitter.problem,
            max(model.regions, key=lambda region: float(region.values[0, 0].abs())),
        )
        factor = sign * AMPLITUDE / max(float(strongest.values[0, 0].abs()), 1e-3)
        ghost = range_ghost(problem, 1) / self.fitter.grid.spacing[0]
        regions = []
        for region in model.regions:
            values, kind = region.values.clone(), region.kind
            if isinstance(kind, Lesion):
                values = kind.stretched(values, TYPICAL_CONTRAST * problem.speed * problem.unit * (factor - 1))
                values[0, 1] = 0
                if region is strongest:
                    values = kind.moved(values, *values.new_tensor([[0], [ghosts * ghost], [0.7]]))
            values[0, 0] *= factor
            regions.append(Region(kind, values))
        return regions, factor
