"""Attempts to describe the medium by regions: how each begins, and which is kept.

Fitting regions is not convex, so a few attempts start differently. Each is judged by the speckle that it needs to
explain the data, against what the priors' image needs.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.region_step import with_regions
from fwi_torch.inversion.schedule import Step
from fwi_torch.inversion.state import TYPICAL_CONTRAST, State
from fwi_torch.regions.drawing import draw
from fwi_torch.regions.segmentation import find_interfaces, find_lesions
from fwi_torch.regions.shapes import Interface, Lesion, Region

WALL = 0.2  # wavelengths; half of the thickest wall, and the scale below which edges merge
CONVINCING = 1.0  # times the image's speckle; an attempt below it ends the search
ACCEPTABLE = 1.6  # times the image's speckle; above it the image is kept instead
REGION_COST = 0.03  # share of the speckle that each region must save
MIRRORED = -0.5  # the amplitudes with which the opposite sign is tried


def lesion_kind(step: Step) -> Lesion:
    """The lesions of the attempts that search in this step's band."""
    return Lesion(step.grid.shape, WALL * step.band.wavelength / step.grid.spacing[0])


def _unexplained(state: State) -> float:
    """The speckle in the unit of the data, so that a changed gain cannot hide it."""
    gains = state.gains.abs()
    return (state.density or 0.0) * float(gains[gains > 0][0]) * (1 + REGION_COST) ** len(state.regions)


def _is_mirror(problem: Problem, step: Step) -> bool:
    return step.attempt == problem.method.region_attempts


def is_needed(problem: Problem, state: State, step: Step) -> bool:
    """False for the steps of an attempt once an earlier one has convinced."""
    if step.attempt is None or state.best is None or state.imaged is None:
        return True
    if _is_mirror(problem, step):
        return bool(state.best.regions)
    return _unexplained(state.best) > CONVINCING * _unexplained(state.imaged)


def propose(problem: Problem, state: State, step: Step) -> State:
    """Begin with the image's layers, and at first with its lesions too. With unknown gains, the last flips the sign."""
    imaged, kind = state.imaged or state, lesion_kind(step)
    image = imaged.image[0] / (TYPICAL_CONTRAST * problem.speed)
    origin = imaged
    if _is_mirror(problem, step) and state.best is not None:
        regions = [_mirrored(region, TYPICAL_CONTRAST * problem.speed * problem.unit) for region in state.best.regions]
        origin = replace(state.best, gains=state.best.gains / MIRRORED)
    else:
        regions = find_interfaces(image, Interface(state.mesh), 1.6 * kind.wall)
        if step.attempt == 0:
            regions += find_lesions(image - draw(regions, image)[0], kind)
    blank = torch.zeros_like(state.image)
    begun = replace(state, image=blank, speckle=blank, splits=[], imaged=imaged, gains=origin.gains, density=None)
    return with_regions(problem, begun, regions, 4 * kind.wall)


def _mirrored(region: Region, unit: float) -> Region:
    values, kind = region.values.clone(), region.kind
    if isinstance(kind, Lesion):
        values = kind.stretched(values, unit * (MIRRORED - 1))
        values[0, 1] *= MIRRORED
    values[0, 0] *= MIRRORED
    return Region(kind, values)


def judge(state: State) -> State:
    """Keep the attempt that has just ended, if it is the best."""
    import os

    if os.environ.get("DBG"):
        print("judge", _unexplained(state) / _unexplained(state.imaged), state.density * 1e3, flush=True)
    if state.best is not None and _unexplained(state.best) <= _unexplained(state):
        return state
    return replace(state, best=replace(state, imaged=None, best=None))


def adopt(state: State) -> State:
    """Go on from the best attempt, or from the image when no regions explain the data nearly as well."""
    best, imaged = state.best, state.imaged
    assert best is not None
    assert imaged is not None
    chosen = best if best.regions and _unexplained(best) < ACCEPTABLE * _unexplained(imaged) else imaged
    return replace(chosen, position=state.position, steps=state.steps)
