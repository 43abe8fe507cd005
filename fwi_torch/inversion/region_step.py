"""One Gauss-Newton step for the regions, followed by the moves that add, replace and drop lesions."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from fwi_torch.grid import Grid
from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.region_fit import RegionFit
from fwi_torch.inversion.schedule import Action, Step
from fwi_torch.inversion.state import TYPICAL_CONTRAST, Outcome, State
from fwi_torch.regions.drawing import averaged, draw, untouched
from fwi_torch.regions.moves import improve
from fwi_torch.regions.search import LesionSearch
from fwi_torch.regions.shapes import Lesion, Region
from fwi_torch.spectral import resample, sine_wavenumbers

CONVERGING = 0.7  # while a refit lowers the level by more, the linearisation is too poor to search in
SETTLED = 0.95
SMOOTH_BELOW = (0.37, 0.92)  # of the lowest echo's wavenumber: in depth, and in all
START_CLEARANCE = 4.0  # walls
FINE_CELL = 0.7  # of the mesh's, at most
MM = 1e-3


def with_regions(problem: Problem, state: State, regions: list[Region], kind: Lesion) -> State:
    """The state whose reference is these regions. The starting map stays only where they are not near."""
    drawn = TYPICAL_CONTRAST * problem.speed * draw(regions, state.image[0])
    start = problem.start(state.mesh)
    return replace(
        state, regions=regions, reference=drawn + start * untouched(drawn[0], start[0], START_CLEARANCE * kind.wall)
    )


def on_fine_cells(problem: Problem, state: State) -> Tensor:
    """A 2D medium (2, z, x) with its regions drawn afresh, since they place an edge more finely than the mesh does.

    The cells are a power of two in mm, so that they nest in the grids that people draw and compare on.
    """
    spacing = MM * 2 ** math.floor(math.log2(FINE_CELL * min(problem.grid(state).spacing) / MM))
    typical, shape = TYPICAL_CONTRAST * problem.speed, Grid.covering(problem.measurement.domain, spacing).shape
    rest = resample(state.medium - typical * draw(state.regions, state.image[0]), shape)
    return rest + typical * averaged(state.regions, rest[0])


def range_ghost(problem: Problem, count: int) -> float:
    """The shift in depth, in m, that the gaps between the lowest `count` frequencies leave ambiguous."""
    frequencies = problem.measurement.acquisition.frequencies[:count]
    return problem.speed / (2 * float(frequencies.diff(prepend=frequencies.new_zeros(1)).max()))


@lru_cache(maxsize=3)
def _search(kind: Lesion, wavelength: float, ghost: float, device: torch.device) -> LesionSearch:
    return LesionSearch(kind, wavelength, ghost, torch.zeros((), device=device))


def region_step(problem: Problem, state: State, step: Step, kind: Lesion, layers_free: bool) -> Outcome:
    """Refit the regions about the present ones, and make the moves that the step's action allows."""
    fit = RegionFit(problem, state, step.band, layers_free)
    regions = fit.refitted(state.regions)
    progress = fit.level(regions) / fit.level(state.regions)
    new, residual = fit.completed(regions)
    regions, settled = new.regions, progress > SETTLED
    spread = fit.spread(regions) if regions and step.action is Action.POLISH else None
    if step.action is not Action.REFIT and progress > CONVERGING:
        cell = step.grid.spacing[0]
        ghost = range_ghost(problem, step.band.count)
        search = _search(kind, step.band.wavelength / cell, ghost / cell, problem.device)
        lowest_echo = 4 * math.pi * float(problem.measurement.acquisition.frequencies[0]) / problem.speed * cell
        echoing = _echoing(sine_wavenumbers(state.mesh, state.image)[:, fit.modes] / lowest_echo)
        unit, wide = TYPICAL_CONTRAST * problem.speed * problem.unit, step.action is not Action.POLISH
        regions, moved = improve(regions, search, fit, echoing, unit, wide)
        settled = not moved and (settled or not layers_free)
    new = replace(new, spread=spread, noise=problem.noise_after(state, residual))
    scalars = {"krylov/iterations": float(fit.point.iterations), "regions": float(len(regions))}
    return Outcome(with_regions(problem, new, regions, kind), problem.misfits(state, residual), settled, scalars)


def _echoing(wavenumbers: Tensor) -> Tensor:
    """1 for the sines that reflect, and 0 for those that only delay. Wavenumbers are in units of the lowest echo's."""
    return ((wavenumbers[0] > SMOOTH_BELOW[0]) | (wavenumbers.norm(dim=0) > SMOOTH_BELOW[1])).to(wavenumbers.dtype)
