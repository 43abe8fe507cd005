"""The search for layers and lesions. The score has many minima, so it is lowered from several starts."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch.nn.functional import normalize

from fwi_torch.linalg.spectral import smooth
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.priors.tv import TotalVariation
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.estimates import model_of, reported
from fwi_torch.waveform.memory import score_memory
from fwi_torch.waveform.model import Model, Outcome
from fwi_torch.waveform.refinement import Refiner, forget_filters
from fwi_torch.waveform.regions.shapes import Region, interfaces_among
from fwi_torch.waveform.score import image_prior
from fwi_torch.waveform.starts import regions_in
from fwi_torch.waveform.warnings import STRIKING

AGREEMENT = 0.15  # of a map's RMS contrast: a range ghost of one edge changes it by twice as much
PRIOR_ALONE = (
    "no layers and lesions explain the data, so the prior alone drew the map: the speeds between its edges "
    "may be far off; compare it with another prior's"
)
UNCONFIRMED = (
    "no two starts of the search for lesions led to the same map, so the best may be wrong too; "
    "compare it with that of method=tv"
)


@dataclass(frozen=True, eq=False)
class State:
    """The image under TV and its prior's cost, the starts that were tried, their best outcome, and whether to stop."""

    imaged: Model
    image_prior: float
    tried: list[str] = field(default_factory=list)
    best: Outcome | None = None
    finished: bool = False


@dataclass(frozen=True, eq=False)
class RegionSearch:
    """Each step lowers the score from one start, up to the refiner's band. The search ends once two maps agree."""

    refiner: Refiner
    coarse: Band
    tv: TotalVariation

    @property
    def work(self) -> float:
        return 2 * (3 * self.coarse.work + 4 * self.refiner.band.work)

    def memory(self) -> float:
        return score_memory(self.refiner, self.refiner.band)

    def start(self, estimate: Estimate) -> State:
        problem, grid = self.refiner.problem, self.refiner.grid
        imaged = model_of(problem, estimate, grid)
        return State(imaged.on(grid.shape), image_prior(imaged, self.tv, grid.domain))

    def done(self, state: State) -> bool:
        return state.finished

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        refiner, problem, best = self.refiner, self.refiner.problem, state.best
        name, (model, regions, bands) = next(iter(self._starts(state).items()))
        model = refiner.begun(model, regions)
        for band in bands:
            outcome = refiner.settled(model, band, "wide")
            model = outcome.model
        agrees = best is not None and self._agree(model, best.model)
        best = outcome if best is None or outcome.score < best.score else best
        state, is_plain = replace(state, tried=[*state.tried, name], best=best), best.model.is_plain
        if not (agrees or is_plain) and len(state.tried) < problem.method.region_attempts and self._starts(state):
            return state, *reported(problem, best, refiner.band, 1 - 0.5 ** len(state.tried))

        forget_filters()
        warnings = [UNCONFIRMED] * (len(state.tried) > 1 and not (agrees or is_plain))
        if not is_plain:  # the image competes too, for media that no regions describe
            image = refiner.settled(state.imaged, refiner.band, "none")
            if image.score + state.image_prior < best.score:
                is_striking = problem.shards.any(image.model.image.abs().max() > STRIKING * problem.typical)
                best, warnings = image, [PRIOR_ALONE] * is_striking
        return replace(state, finished=True), *reported(problem, best, refiner.band, 1.0, warnings)

    def _starts(self, state: State) -> dict[str, tuple[Model, list[Region], list[Band]]]:
        """Those that are left, in order: whose background and gains each begins with, its regions, and its bands."""
        layers, lesions = regions_in(self.refiner, state.imaged)
        searched, widening = [self.refiner.band], [self.coarse, self.refiner.band]
        starts = {}
        if layers or lesions:  # under layers, an image's lesions are mostly false
            starts["the image's regions"] = state.imaged, layers or lesions, searched
        if state.best and (fitted := interfaces_among(state.best.model.regions)):
            starts["the best layers"] = state.best.model, fitted, widening
        starts["nothing"] = state.imaged, [], searched
        if self.coarse != self.refiner.band:
            starts["nothing, on a narrower band"] = state.imaged, [], widening
        return {name: start for name, start in starts.items() if name not in state.tried}

    def _agree(self, one: Model, other: Model) -> bool:
        """Up to a factor, since starts in one minimum still differ in how they split an echo into speed and density."""
        speeds = torch.stack([model.reference[SPEED] for model in (one, other)])
        first, second = normalize(smooth(speeds, [self.refiner.kind.capsule] * self.refiner.grid.ndim).flatten(1))
        return self.refiner.problem.shards.any((first - second).norm() <= AGREEMENT)
