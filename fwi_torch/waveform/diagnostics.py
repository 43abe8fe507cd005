"""The last stage of the waveform fit: its final maps, their error bars and the warnings."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.stage import Estimate
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import with_new_gains
from fwi_torch.waveform.estimates import estimate_of, model_of
from fwi_torch.waveform.margin import at_spacing, sampled
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.regions.drawing import draw, refined
from fwi_torch.waveform.uncertainty import speed_errors
from fwi_torch.waveform.warnings import warnings_after

FINE_CELL = 0.7  # of the mesh's, at most
DRAWN_FINER = 1.5  # cells of the regions along each side of a fine cell, at least
MM = 1e-3


@dataclass(frozen=True, eq=False)
class State:
    """Of a stage that takes one step. `warned` says that an earlier one has, which widens the error bars."""

    model: Model
    finished: bool = False
    warned: bool = False


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The frequencies above the lowest `converged` are not judged, since the detail stops short of the noise."""

    problem: Problem
    band: Band
    converged: int
    work = 0.0

    def memory(self) -> float:
        return 0.0  # the stage before it has held the same fields

    def start(self, estimate: Estimate) -> State:
        return State(model_of(self.problem, estimate, estimate.grid), warned=bool(estimate.warnings))

    def done(self, state: State) -> bool:
        return state.finished

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, None]:
        problem, band = self.problem.with_margin(state.model.margin), self.band
        model = with_new_gains(problem, state.model, band.count)
        misfits = problem.misfits(model, problem.linearise(model, model.medium, band.count).residual)
        problem.forget_fields()
        medium = on_fine_cells(problem, model) if model.regions and len(model.mesh) == 2 else None
        warnings = tuple(warnings_after(problem, model, misfits[: self.converged]))
        estimate = estimate_of(problem, model, band, misfits.tolist(), medium)
        errors = speed_errors(problem, model, band, estimate.grid, state.warned or bool(warnings))
        return State(model, True), replace(estimate, warnings=warnings, speed_errors=errors), None


def on_fine_cells(problem: Problem, model: Model) -> Tensor:
    """A 2D medium on the stated domain, with each cell's mean of the regions, which place an edge more finely.

    The cells are a power of two in mm, so that they nest in the grids that people draw and compare on.
    """
    spacing = MM * 2 ** math.floor(math.log2(FINE_CELL * min(problem.grid(model).spacing) / MM))
    domain, grid = problem.measurement.domain, Grid.covering(problem.stated.domain, spacing)
    halved = Grid(grid.domain, tuple(2 * cells for cells in grid.shape))
    least = [round(DRAWN_FINER * cells) for cells in at_spacing(domain, grid).shape]
    regions = draw(
        [refined(region, least) for region in model.regions], model.image.new_empty(at_spacing(domain, halved).shape)
    )
    regions = torch.nn.functional.avg_pool2d(sampled(regions, domain, halved, model.speed_ratio), 2)
    rest = model.medium - problem.typical * draw(model.regions, model.image[SPEED])
    return sampled(rest, domain, grid, model.speed_ratio) + problem.typical * regions
