"""The source ambiguity: unknown gains trade against the contrast's scale and sign, and only regions can tell."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from fwi_torch.physics.unknowns import SPEED, stacked
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.estimates import model_of, reported
from fwi_torch.waveform.memory import score_memory
from fwi_torch.waveform.model import Model, Outcome
from fwi_torch.waveform.refinement import Refiner
from fwi_torch.waveform.regions.boundary import SPEED_JUMP
from fwi_torch.waveform.regions.lesion import CAPSULE, Lesion
from fwi_torch.waveform.regions.shapes import Region
from fwi_torch.waveform.starts import regions_in

# Each guess changes the best so far: by a sign, and by moving the strongest lesion's far side so many range ghosts.
GUESSES = ((1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1), (1, 1), (-1, 0))
AMPLITUDE = 0.8  # typical contrasts, from which each guess starts


@dataclass(frozen=True, eq=False)
class State:
    """The image under the assumed gains, and the guess with the lowest score."""

    imaged: Model
    best: Outcome | None = None
    guesses: int = 0


@dataclass(frozen=True, eq=False)
class SourceSearch:
    """Each step tries one guess on a narrow band. The estimate has the best gains, and their regions as an image."""

    refiner: Refiner
    band: Band

    @property
    def work(self) -> float:
        return 3 * len(GUESSES) * self.band.work

    def memory(self) -> float:
        return score_memory(self.refiner, self.band)

    def start(self, estimate: Estimate) -> State:
        return State(model_of(self.refiner.problem, estimate, self.refiner.grid).on(self.refiner.grid.shape))

    def done(self, state: State) -> bool:
        return state.guesses == len(GUESSES)

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        refiner, best, problem = self.refiner, state.best, self.refiner.problem
        if best and best.model.regions:
            model = self._guessed(best.model, *GUESSES[state.guesses])
        else:
            layers, lesions = regions_in(refiner, state.imaged)
            model = refiner.begun(state.imaged, layers + lesions)
        outcome = refiner.settled(model, self.band, "none" if model.regions else "wide")
        best = outcome if best is None or outcome.score < best.score else best
        state = State(state.imaged, best, state.guesses + 1)

        found, blank = best.model, torch.zeros_like(model.image)
        image = stacked(speed=found.reference[SPEED])
        imaged = replace(
            state.imaged,
            image=image,
            speckle=blank,
            gains=found.gains,
            element_gains=found.element_gains,
            speckle_strength=found.speckle_strength,
        )
        return state, *reported(problem, replace(best, model=imaged), self.band, state.guesses / len(GUESSES))

    def _guessed(self, model: Model, sign: int, ghosts: int) -> Model:
        """The model with a typical amplitude of the given relative sign, and the gains that make up for it."""
        problem = self.refiner.problem
        ghost = problem.range_ghost(1, self.refiner.grid)
        strongest = max(model.regions, key=lambda region: float(region.values[0, SPEED_JUMP].abs()))
        factor = sign * AMPLITUDE / max(float(strongest.values[0, SPEED_JUMP].abs()), 1e-3)
        regions = []
        for region in model.regions:
            values, kind = region.values.clone(), region.kind
            if isinstance(kind, Lesion):
                values = kind.delayed(values, problem.typical * problem.unit * (factor - 1))
                values[0, CAPSULE] = 0
                if region is strongest:
                    values = kind.moved(values, *values.new_tensor([[0], [ghosts * ghost], [0.7]]))
            values[0, SPEED_JUMP] *= factor
            regions.append(Region(kind, values))
        return self.refiner.begun(replace(model, gains=model.gains / factor), regions)
