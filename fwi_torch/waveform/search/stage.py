"""The search for layers and lesions.

Fitting regions is not convex, so a few attempts start differently. Each is judged by the speckle that it needs to
explain the data, against what the priors' image needs. One step of the stage is one whole attempt.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fwi_torch.linalg.spectral import smooth
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.density import LEAST_RATIO, tilt
from fwi_torch.waveform.estimates import model_of, reported
from fwi_torch.waveform.memory import step_memory
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model
from fwi_torch.waveform.regions.drawing import draw, extent
from fwi_torch.waveform.regions.search import are_near
from fwi_torch.waveform.regions.shapes import Lesion, Region
from fwi_torch.waveform.search.attempts import Attempt, Fitter
from fwi_torch.waveform.search.signs import STRIKING, is_patched, is_walled, warnings_about

USUAL_ATTEMPTS = 3  # one for each way to begin
FALSE_START = 0.85  # regions that leave more of the echoes are artefacts of the image; a neck's layers leave 0.7
AGREEMENT = 0.02  # two attempts whose speckle differs by less have found the same thing
SUSPECT = 0.4  # of the worst lesion's unexplained share; a lesion above it is searched for afresh
ACCEPTABLE = 3.0  # times the image's speckle; above it the image is kept instead
CONVINCING = 0.15  # regions that leave less of the echoes are kept in any case, since an image can overfit
SUPPORTED = 0.45  # regions that leave less of the echoes are kept too, and the image adds the rest
PARTLY = (
    "layers and lesions explain only part of the echoes, and the prior drew the rest: "
    "outlines and speeds may be off; compare the map with that of method=tv"
)
UNCONFIRMED = (
    "the search's attempts found different lesions, and the best of them may be wrong too; "
    "compare the map with that of method=tv"
)
PRIOR_ALONE = (
    "no layers and lesions explain the data, so the prior alone drew the map: the speeds between its edges "
    "may be far off; compare it with another prior's"
)


@dataclass(frozen=True, eq=False)
class State:
    """The image that the priors reached, the latest noise, the best attempt, and whether another agreed with it.

    `first_leads` says that the best attempt is the first.
    """

    imaged: Model
    noise: Tensor
    best: Attempt | None = None
    confirmed: bool = False
    attempts: int = 0
    finished: bool = False
    first_leads: bool = True


@dataclass(frozen=True, eq=False)
class RegionSearch:
    """Attempts begin on the `coarse` band, are judged on the fitter's, and are polished on the `widest`.

    With `leaves_walls` it ends at once where the regions cannot describe a wall, since another stage can.
    """

    fitter: Fitter
    coarse: Band
    widest: Band
    leaves_walls: bool = False

    @property
    def work(self) -> float:
        """Of two attempts, which is usual, and the polish."""
        attempts = min(2, self.fitter.problem.method.region_attempts)
        return attempts * (3 * self.coarse.work + 5 * self.fitter.band.work) + 2 * self.widest.work

    @property
    def most_attempts(self) -> int:
        return max(self.fitter.problem.method.region_attempts, USUAL_ATTEMPTS)

    def memory(self) -> float:
        return step_memory(self.fitter.problem, self.widest, self.fitter.grid)

    def start(self, estimate: Estimate) -> State:
        imaged = model_of(self.fitter.problem, estimate, self.fitter.grid.shape).on(self.fitter.grid.shape)
        return State(imaged, imaged.noise)

    def done(self, state: State) -> bool:
        return state.finished

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        problem, best = self.fitter.problem, state.best
        number = next((n for n in range(state.attempts, self.most_attempts) if self._is_needed(n, state)), None)
        if number is None:
            return replace(state, finished=True), *self._conclusion(state)
        attempt = self._attempt(number, state)
        confirmed = best is not None and abs(attempt.against(best) - 1) < AGREEMENT
        confirmed |= best is None and self._is_plain(attempt)
        best = attempt if best is None or attempt.against(best) < 1 else best
        first_leads = not number or (state.first_leads and best is not attempt)
        state = State(state.imaged, attempt.model.noise, best, confirmed, number + 1, first_leads=first_leads)
        return state, *reported(problem, best.outcome(), self.fitter.band, 1 - 0.6 ** (number + 1))

    def _attempt(self, number: int, state: State) -> Attempt:
        """The first begins with the image's layers, or else its lesions: under layers those are mostly false.

        The second keeps only the layers that the first has fitted, and the third the best one's sound lesions too.
        """
        fitter, band, best = self.fitter, self.fitter.band, state.best
        if best is None:
            regions = fitter.regions_in(state.imaged, lesions=False) or fitter.regions_in(state.imaged, lesions=True)
        else:
            regions = [region for region in best.model.regions if not isinstance(region.kind, Lesion)]
            regions += _sound_lesions(best.model, fitter) if number > 1 else []
        model = replace(best.model if best else state.imaged, noise=state.noise)
        attempt = fitter.roughly_fitted(fitter.begun(model, regions), band, steps=3)
        if regions and attempt.unexplained > FALSE_START:
            attempt = fitter.begun(model, [])  # they have led the background's speed astray too
        if self._is_left(attempt):  # a wrong density alone can leave as much
            attempt = fitter.with_density(attempt, band, steps=4)
            if self._is_left(attempt):
                return attempt
        # From the same layers, a search that begins on the best one's band would find the same lesions again.
        repeats_first = state.first_leads and not all(isinstance(region.kind, Lesion) for region in regions)
        begins_narrow = number == 0 or (number > 1 and not repeats_first)
        if number and model.density_ratio < 0 and not _lesions(attempt.model):
            # Speed and density partly cancel, so a rough ratio hides the far side. One lesion alone sharpens it.
            attempt = fitter.searched(attempt, self.coarse if begins_narrow else band, steps=1)
            attempt = fitter.polished(attempt, band, steps=8)
        if begins_narrow and not (best is None and _lesions(attempt.model) and self._is_plain(attempt)):
            attempt = fitter.searched(attempt, self.coarse, steps=6)
        attempt = fitter.searched(attempt, band, steps=8)
        if self._is_plain(attempt) and (self.widest == band or not model.density_ratio):
            return attempt  # the polish frees the densities, at the same cost or with little to find
        dense = fitter.with_density(attempt, band, steps=6)
        if tilt(model, dense.model) < LEAST_RATIO:
            return attempt
        # Some regions were only patches for the wrong density, or the density was one for wrong regions.
        dense = fitter.with_density(fitter.searched(dense, band, steps=3), band, steps=6)
        return fitter.refitted(dense, band, steps=1)  # only a step with held densities tells what is unexplained

    def _is_needed(self, number: int, state: State) -> bool:
        """Until one is plain or two agree. Beyond `region_attempts`, only while the best seems to have failed."""
        if state.best is not None and self._is_left(state.best):
            return False
        if state.best is None or number < self.fitter.problem.method.region_attempts:
            return not state.confirmed
        given_up = not _is_convincing(state.best, state.imaged) and self._is_striking(state.imaged)
        return given_up or is_patched(state.best.model.regions, self.fitter.ghost)

    def _conclusion(self, state: State) -> tuple[Estimate, Report]:
        """The best attempt, polished, if the data support it. Or else the image."""
        fitter, best = self.fitter, state.best
        if best is not None and self._is_left(best):
            return reported(fitter.problem, best.outcome(), fitter.band, 1.0)
        convincing = best is not None and _is_convincing(best, state.imaged)
        if best is None or not (convincing or best.unexplained < SUPPORTED):
            warnings = [PRIOR_ALONE] * self._is_striking(state.imaged)
            return reported(fitter.problem, fitter.assessed(state.imaged).outcome(), fitter.band, 1.0, warnings)
        best = fitter.polished(best, self.widest, steps=3)
        band = self.widest if best.model.regions or len(best.misfits) > fitter.band.count else fitter.band
        warnings = [PARTLY] * (not convincing) + warnings_about(best.model.regions, fitter.ghost)
        if not warnings and state.attempts > 1 and not state.confirmed and not self._is_plain(best):
            warnings = [UNCONFIRMED]
        return reported(fitter.problem, best.outcome(), band, 1.0, warnings)

    def _is_left(self, attempt: Attempt) -> bool:
        return self.leaves_walls and is_walled(attempt.model, self.fitter)

    def _is_plain(self, attempt: Attempt) -> bool:
        """Whether it explains the echoes without a patch. A wrong lesion would have gathered one."""
        return attempt.unexplained < CONVINCING and not is_patched(attempt.model.regions, 2 * self.fitter.ghost)

    def _is_striking(self, model: Model) -> bool:
        """Whether the priors have drawn anything that could mislead."""
        return bool(model.image[SPEED].abs().max() > STRIKING * TYPICAL_CONTRAST * self.fitter.problem.speed)


def _is_convincing(best: Attempt, imaged: Model) -> bool:
    """Whether an attempt explains the data nearly as well as the image does, or better."""
    return best.unexplained < CONVINCING or best.against(Attempt(imaged, imaged.noise)) <= ACCEPTABLE


def _lesions(model: Model) -> list[Region]:
    return [region for region in model.regions if isinstance(region.kind, Lesion)]


def _sound_lesions(model: Model, fitter: Fitter) -> list[Region]:
    """A wrong lesion leaves echoes round itself that only speckle explains, or that patches beside it soak up."""
    left, kind = model.speckle[SPEED].square(), fitter.kind
    lesions, shares = _lesions(model), []
    for lesion in lesions:
        around = smooth(extent(lesion, left), [2 * kind.wall] * left.ndim).clamp_min(0).sqrt()
        edges = draw([lesion], left)[SPEED].diff(dim=0).square().sum()
        shares.append(float((around * left).sum() / edges))
    sound = [lesion for lesion, share in zip(lesions, shares, strict=True) if share < SUSPECT * max(shares)]
    return [
        one for one in sound if not any(are_near(one, other, 2 * kind.wall) for other in lesions if other is not one)
    ]
