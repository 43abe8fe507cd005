"""One Gauss-Newton step for the regions, followed by the moves that add, replace and drop lesions."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor

from fwi_torch.linalg.spectral import dst_wavenumbers
from fwi_torch.parallel.sharding import Shards
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.density import tilt
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model, Outcome
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.regions.drawing import draw, untouched
from fwi_torch.waveform.regions.moves import Fit, improve
from fwi_torch.waveform.regions.search import LesionSearch
from fwi_torch.waveform.regions.shapes import Lesion, Region
from fwi_torch.waveform.search.fit import RegionFit

CONVERGING = 0.7  # while a refit lowers the level by more, the linearisation is too poor to search in
SETTLED_TILT = 0.05  # it moves an echo by about the noise
SETTLED = 0.95  # a refit that lowers it by less has converged
SMOOTH_BELOW = (0.37, 0.92)  # of the lowest echo's wavenumber: in depth, and in all
START_CLEARANCE = 4.0  # walls; a starting map is blurred, and so reaches past the region that replaces it

Moves = Literal["none", "rough", "density", "near", "wide"]


def with_regions(problem: Problem, model: Model, regions: list[Region], kind: Lesion) -> Model:
    """The model whose reference is these regions. The starting map stays only where they are not near."""
    drawn = TYPICAL_CONTRAST * problem.speed * draw(regions, model.image[SPEED])
    start = problem.start(model)
    return replace(
        model,
        regions=regions,
        reference=drawn + start * untouched(drawn[SPEED], start[SPEED], START_CLEARANCE * kind.wall),
    )


def range_ghost(problem: Problem, count: int) -> float:
    """The shift in depth, in m, that the gaps between the lowest `count` frequencies leave ambiguous."""
    return problem.speed / (2 * max(high - low for low, high in pairwise([0, *problem.frequencies[:count]])))


@lru_cache(maxsize=3)
def _search(kind: Lesion, wavelength: float, ghost: float, device: torch.device, shards: Shards) -> LesionSearch:
    return LesionSearch(kind, wavelength, ghost, torch.zeros((), device=device), shards)


def region_step(problem: Problem, model: Model, band: Band, kind: Lesion, layers_free: bool, moves: Moves) -> Outcome:
    """Refit the regions about the present ones, and then try other lesions: their near variants, or any.

    With the move "density" it only frees the densities, and with "rough" it is settled as soon as a search may begin.
    A lesion that was read off an image gets its lobes only after a refit, since they would fit that step's error.
    """
    density_free = problem.method.density and moves in ("density", "near")
    fit = RegionFit(problem, model, band, layers_free, density_free)
    regions = fit.refitted(model.regions)
    progress = fit.level(regions) / fit.level(model.regions)
    new, residual = fit.completed(regions)
    regions, settled = new.regions, progress > SETTLED and tilt(model, new) < SETTLED_TILT
    settled = settled or (moves == "rough" and progress > CONVERGING)
    unexplained = fit.level(regions) / fit.level([])
    spread = fit.spread(regions) if regions and moves == "near" else None
    if moves in ("near", "wide") and progress > CONVERGING:
        regions, moved = after_moves(problem, new, band, kind, fit, wide=moves == "wide")
        settled = not moved and (settled or not layers_free)
    regions = [r._replace(values=kind.with_lobes(r.values)) if isinstance(r.kind, Lesion) else r for r in regions]
    new = replace(new, spread=spread, noise=problem.noise_after(model, residual))
    scalars = {"krylov/iterations": float(fit.point.iterations), "regions": float(len(regions))}
    if not density_free:  # free densities explain echoes even without regions
        scalars["unexplained"] = unexplained
    return Outcome(with_regions(problem, new, regions, kind), problem.misfits(model, residual), settled, scalars)


def after_moves(
    problem: Problem, model: Model, band: Band, kind: Lesion, fit: Fit, wide: bool
) -> tuple[list[Region], bool]:
    """The model's refitted regions after one round of moves, and whether any was made."""
    cell = problem.grid(model).spacing[0]
    search = _search(
        kind, band.wavelength / cell, range_ghost(problem, band.count) / cell, problem.device, problem.shards
    )
    lowest_echo = 4 * math.pi * problem.frequencies[0] / problem.speed * cell
    echoing = _echoing(dst_wavenumbers(model.mesh, model.image)[:, fit.modes] / lowest_echo)
    return improve(model.regions, search, fit, echoing, TYPICAL_CONTRAST * problem.speed * problem.unit, wide)


def _echoing(wavenumbers: Tensor) -> Tensor:
    """1 for the sines that reflect, and 0 for those that only delay. Wavenumbers are in units of the lowest echo's."""
    return ((wavenumbers[0] > SMOOTH_BELOW[0]) | (wavenumbers.norm(dim=0) > SMOOTH_BELOW[1])).to(wavenumbers.dtype)
