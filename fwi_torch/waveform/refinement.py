"""Gauss-Newton steps that lower the score: refit the regions and the variances, and then try other regions."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.spectral import dst_wavenumbers
from fwi_torch.parallel.serialisation import agreed
from fwi_torch.parallel.sharding import Shards
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import with_new_gains
from fwi_torch.waveform.model import Model, Outcome
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.regions.drawing import draw, untouched
from fwi_torch.waveform.regions.fit import refit
from fwi_torch.waveform.regions.lesion import Lesion
from fwi_torch.waveform.regions.matched_filters import LesionSearch
from fwi_torch.waveform.regions.moves import improve, patches_of
from fwi_torch.waveform.regions.shapes import Region, interfaces_among, lesions_among
from fwi_torch.waveform.score import Score
from fwi_torch.waveform.texture import FIELDS, FIRST_SPECKLE, SEARCHED_FIELDS
from fwi_torch.waveform.warnings import has_body_wall, wall_depth

CAPSULE = 0.2  # wavelengths; half of the thickest capsule, and the scale below which edges merge
START_CLEARANCE = 4.0  # capsules; a starting map is blurred, and so reaches past the region that replaces it
# By how much a step lowers the score, per value of the data: while it is more, the linearisation is too poor to search
# in; and once it is less, the fit has converged.
CONVERGING, SETTLED = 0.3, 0.03
WALL_SURCHARGE = 2.0  # times a region's cost, for a lesion that lies within a body wall
PRUNING_STEPS = 2  # in which the other regions take over from a dropped one
MOST_STEPS = 14  # on one band; each adds one lesion at most
SMOOTH_BELOW = (0.37, 0.92)  # of the lowest echo's wavenumber: in depth, and in all

Moves = Literal["none", "near", "wide"]


@dataclass(frozen=True, eq=False)
class Refiner:
    """Fits regions and textures on a grid over the problem's domain. They are as sharp as `band` can tell."""

    problem: Problem
    band: Band
    grid: Grid

    @cached_property
    def kind(self) -> Lesion:
        return Lesion(self.grid.shape, CAPSULE * self.band.wavelength / self.grid.spacing[0])

    @cached_property
    def window(self) -> tuple[slice, ...]:
        """The cells of the stated domain."""
        axes = zip(self.problem.stated.domain.ranges, self.grid.domain.ranges, self.grid.spacing, strict=True)
        return tuple(
            slice(round((low - first) / cell), round((high - first) / cell)) for (low, high), (first, _), cell in axes
        )

    def with_regions(self, model: Model, regions: list[Region]) -> Model:
        """The model whose reference is these regions. The starting map stays only where they are not near."""
        if not model.fitted:
            return model
        drawn, start = self.problem.typical * draw(regions, model.image[SPEED]), self.problem.start(model)
        kept = untouched(drawn[SPEED], start[SPEED], START_CLEARANCE * self.kind.capsule)
        return replace(model, regions=regions, reference=drawn + start * kept)

    def begun(self, model: Model, regions: list[Region]) -> Model:
        """These regions alone, with the model's starting map, gains, noise and background."""
        blank = torch.zeros_like(model.image)
        # Even speckle takes up the errors of rough outlines. With none, it would only take on a body wall's variance.
        even = [] if regions else [name for name, field in SEARCHED_FIELDS.items() if field.support == "everywhere"]
        model = replace(model, image=blank, speckle=blank, mottle=blank, density_ratio=0.0, fitted=True)
        model = replace(model, variances=dict.fromkeys(even, blank.new_tensor([FIRST_SPECKLE])))
        return agreed(self.with_regions(model, regions), self.problem.device)

    def settled(self, model: Model, band: Band, moves: Moves) -> Outcome:
        """Take steps while they lower the score. The lesions get textures of their own once no move is left."""
        last, fields = math.inf, SEARCHED_FIELDS
        for taken in range(MOST_STEPS):
            model = with_new_gains(self.problem, model, band.count)
            # The first solve begins afresh, so that a resumed search repeats every one.
            score = Score(self.problem, model, band, self.band.wavelength, fields, warm=taken > 0)
            outcome, values = self.step(score, model, band, moves), len(score.likelihood.rows)
            model, fall, last = outcome.model, last - outcome.score, outcome.score
            del score  # its rows make room for the next step's
            if outcome.settled:
                # A plain fit is compared with no other, and a narrower band only has to hand over a start.
                is_plain = model.is_plain and outcome.scalars["refit"] < SETTLED * values
                if is_plain or band.count < self.band.count or (fields is FIELDS and fall < SETTLED * values):
                    break
                moves, fields = "none", FIELDS
        return outcome

    def step(self, score: Score, model: Model, band: Band, moves: Moves) -> Outcome:
        """Under a score that is linearised about the model: refit its regions, and try near variants, any or none.

        The outcome is `settled` if the linearisation was good enough to search in, and no move lowered the score.
        """
        regions, before, gain = model.regions, score(model.regions), 0.0
        is_searched = band.count <= self.band.count
        for _ in range(1 + is_searched):  # a wider band starts close, and costs far more
            if is_searched or not model.is_plain:  # the search has measured a plain medium's speckle
                score.update_variances(regions)
            regions, unfitted = refit(score.misfit, regions), score(regions)
            gain += unfitted - (reached := score(regions))
        left = score.left(regions)
        if is_searched and moves != "none":  # what a patch explains counts as unexplained
            ghost = self.problem.range_ghost(band.count, self.grid)
            is_patched = any(patches_of(region, regions, ghost) for region in regions)
            model = replace(model, unexplained=1.0 if is_patched else score.unexplained(regions))
        model = score.with_nuisances(replace(model, regions=regions), left)

        # A new lesion gets its lobes only now, since they would have fitted this linearisation's error.
        regions = [region.with_lobes() for region in model.regions]
        settled = before - reached < CONVERGING * len(left)
        if settled and (moved := self._after_moves(score, replace(model, regions=regions), left, band, moves)):
            (regions, left), settled = moved, False
        model = score.with_variances(score.with_texture(self.with_regions(model, regions), left), left)
        scalars = {"krylov/iterations": score.iterations, "regions": len(regions), "score": reached, "refit": gain}
        return agreed(Outcome(model, score.likelihood.misfits, settled, scalars, reached), self.problem.device)

    def _after_moves(
        self, score: Score, model: Model, left: Tensor, band: Band, moves: Moves
    ) -> tuple[list[Region], Tensor] | None:
        """Other regions and the white values that they leave, or None if the model's stand."""
        problem, regions, cell = self.problem, model.regions, self.grid.spacing[0]
        if moves == "none" and band == self.band:
            return self._pruned(score, model, left)
        if moves == "none" or (moves == "near" and model.is_plain):
            return None
        # In a body wall a few interfaces gain as much as they cost, with speeds that are no layer's.
        if moves == "wide" and interfaces_among(regions) and has_body_wall(problem, score.with_texture(model, left)):
            return lesions_among(regions), score.left(lesions_among(regions))
        search = _search(
            self.kind,
            band.wavelength / cell,
            problem.range_ghost(band.count, self.grid),
            problem.device,
            problem.shards,
        )
        lowest_echo = 4 * math.pi * problem.frequencies[0] / problem.speed * cell
        echoing = _echoing(dst_wavenumbers(self.grid.shape, left)[:, score.misfit.spectrum.indices] / lowest_echo)
        unit = problem.typical * problem.unit
        return improve(regions, search, score.misfit, score.region_cost, echoing, unit, wide=moves == "wide")

    def _pruned(self, score: Score, model: Model, left: Tensor) -> tuple[list[Region], Tensor] | None:
        """Without the lesions that do not earn their cost, such as patches for what a lesion's textures now explain.

        A body wall is so patchy that a lesion within it must earn far more. That is charged only once no move is left,
        since the search would else propose it again and find no other.
        """
        regions, lesions = model.regions, lesions_among(model.regions)
        depth = wall_depth(self.problem, score.with_texture(model, left)) if lesions else 0
        walled = [self.kind.foot(lesion.values) < depth for lesion in lesions]
        if len(lesions) < 2 and not any(walled):
            return None
        present = score(regions)
        for lesion, is_in_wall in zip(reversed(lesions), reversed(walled), strict=True):
            others = refit(score.misfit, [own for own in regions if own.values is not lesion.values], PRUNING_STEPS)
            if score(others) < present + is_in_wall * WALL_SURCHARGE * score.region_cost:
                return others, score.left(others)
        return None


def forget_filters() -> None:
    """Free the matched filters, which only wide moves need."""
    _search.cache_clear()


@lru_cache(maxsize=3)
def _search(kind: Lesion, wavelength: float, ghost: float, device: torch.device, shards: Shards) -> LesionSearch:
    return LesionSearch(kind, wavelength, ghost, torch.zeros((), dtype=torch.float32, device=device), shards)


def _echoing(wavenumbers: Tensor) -> Tensor:
    """1 for the modes that reflect, and 0 for those that only delay. Wavenumbers are in units of the lowest echo's."""
    return ((wavenumbers[0] > SMOOTH_BELOW[0]) | (wavenumbers.norm(dim=0) > SMOOTH_BELOW[1])).to(wavenumbers.dtype)
