"""An attempt to describe the medium by regions, and the Gauss-Newton steps that improve it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.parallel.serialisation import agreed, storable
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import with_new_gains
from fwi_torch.waveform.density import loudness
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model, Outcome
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.regions.drawing import draw
from fwi_torch.waveform.regions.segmentation import find_interfaces, find_lesions
from fwi_torch.waveform.regions.shapes import Interface, Lesion, Region
from fwi_torch.waveform.search.step import Moves, range_ghost, region_step, with_regions

WALL = 0.2  # wavelengths; half of the thickest wall, and the scale below which edges merge
THINNEST_LAYER = 1.6  # walls; the band cannot part two interfaces that are closer
LEAST_STRENGTH = 1e-12  # stands in for none, so that attempts can be compared
REGION_COST = 0.03  # share of the speckle that each region must save
# What is left of the echoes below this share is mostly the model's own error, which any false region can lower.
MODEL_SHARE, HIGHEST_COST = 0.07, 0.3


@storable
@dataclass(frozen=True, eq=False)
class Attempt:
    """A model with regions, and the misfits (F,) and the figures of its latest step."""

    model: Model
    misfits: Tensor
    scalars: dict[str, float] = field(default_factory=dict)

    @property
    def speckle(self) -> float:
        """What it needs to explain the data, in their own unit, so that a changed gain cannot hide it."""
        gains, model = self.model.gains[:2].abs(), self.model
        gain = float(gains[gains > 0].log().mean().exp())
        return (model.speckle_strength or LEAST_STRENGTH) * gain * loudness(model.density_ratio)

    @property
    def unexplained(self) -> float:
        """The share of the echoes that the regions leave to the speckle."""
        return self.scalars.get("unexplained", 1.0)

    def against(self, other: Attempt) -> float:
        """Its speckle over the other's, with a charge for each region. Below 1 it is the better one."""
        left = max(self.unexplained, other.unexplained)
        cost = min(REGION_COST * (1 + (MODEL_SHARE / left) ** 2), HIGHEST_COST)
        return self.speckle / other.speckle * (1 + cost) ** (len(self.model.regions) - len(other.model.regions))

    def outcome(self) -> Outcome:
        return Outcome(self.model, self.misfits, True, self.scalars)


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits regions on a grid. They are as sharp as `band` can tell."""

    problem: Problem
    band: Band
    grid: Grid

    @cached_property
    def kind(self) -> Lesion:
        return Lesion(self.grid.shape, WALL * self.band.wavelength / self.grid.spacing[0])

    @cached_property
    def ghost(self) -> float:
        """The ambiguous shift in depth, in cells."""
        return range_ghost(self.problem, self.band.count) / self.grid.spacing[0]

    def regions_in(self, imaged: Model, lesions: bool) -> list[Region]:
        """The layers that an image shows, and its lesions if asked."""
        image = imaged.image[SPEED] / (TYPICAL_CONTRAST * self.problem.speed)
        layers = find_interfaces(image, Interface(imaged.mesh), THINNEST_LAYER * self.kind.wall)
        return layers + (find_lesions(image - draw(layers, image)[SPEED], self.kind) if lesions else [])

    def begun(self, model: Model, regions: list[Region]) -> Attempt:
        """With these regions alone, and the model's gains, noise, background and ratio of density."""
        blank = torch.zeros_like(model.image)
        empty = Model(blank, blank, blank, model.noise, model.gains, model.element_gains, fitted=True)
        empty = replace(empty, density_ratio=model.density_ratio, stretch=model.stretch)
        return agreed(Attempt(with_regions(self.problem, empty, regions, self.kind), model.noise), self.problem.device)

    def assessed(self, model: Model) -> Attempt:
        """A model as it is, with its misfits from a full solve."""
        model = with_new_gains(self.problem, model, self.band.count)
        residual = self.problem.linearise(model, model.medium, self.band.count).residual
        return Attempt(model, self.problem.misfits(model, residual), {"regions": len(model.regions)})

    def refitted(self, attempt: Attempt, band: Band, steps: int) -> Attempt:
        return self._settled(attempt, band, steps, "none")

    def roughly_fitted(self, attempt: Attempt, band: Band, steps: int) -> Attempt:
        return self._settled(attempt, band, steps, "rough")

    def searched(self, attempt: Attempt, band: Band, steps: int) -> Attempt:
        """After each refit, add, replace or drop lesions."""
        return self._settled(attempt, band, steps, "wide")

    def with_density(self, attempt: Attempt, band: Band, steps: int) -> Attempt:
        """Refit with the densities free. A search holds them, since they would let wrong lesions fit too."""
        return self._settled(attempt, band, steps * self.problem.method.density, "density")

    def polished(self, attempt: Attempt, band: Band, steps: int) -> Attempt:
        """After each refit, try the near variants of each lesion."""
        return self._settled(attempt, band, steps, "near")

    def _settled(self, attempt: Attempt, band: Band, steps: int, moves: Moves) -> Attempt:
        # The layers have too many parameters for a band narrower than the one that they were found in.
        problem, layers_free = self.problem, band.count >= self.band.count
        for _ in range(steps):
            if not attempt.model.regions and moves != "wide":
                break
            model = with_new_gains(problem, attempt.model, band.count)
            outcome = agreed(region_step(problem, model, band, self.kind, layers_free, moves), problem.device)
            attempt = Attempt(outcome.model, outcome.misfits, attempt.scalars | outcome.scalars)
            if outcome.settled:
                break
        regions = [region._replace(unbeaten_at=math.inf) for region in attempt.model.regions]
        return replace(attempt, model=replace(attempt.model, regions=regions))
