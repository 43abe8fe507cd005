"""Attempts to describe the medium by regions: how each begins, and which is kept.

Fitting regions is not convex, so a few attempts start differently. Each is judged by the speckle that it needs to
explain the data, against what the priors' image needs.
"""

from __future__ import annotations

from dataclasses import replace

import torch

from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.region_step import range_ghost, with_regions
from fwi_torch.inversion.schedule import GAUGE_MOVES, Action, Step, last_attempt
from fwi_torch.inversion.state import TYPICAL_CONTRAST, State
from fwi_torch.inversion.trust import has_striking_image, reaches_below
from fwi_torch.regions.drawing import draw, extent
from fwi_torch.regions.segmentation import find_interfaces, find_lesions
from fwi_torch.regions.shapes import Interface, Lesion, Region
from fwi_torch.spectral import smooth

WALL = 0.2  # wavelengths; half of the thickest wall, and the scale below which edges merge
AGREEMENT = 0.02  # two attempts whose speckle differs by less have found the same thing
SUSPECT = 0.4  # of the worst lesion's unexplained share; a lesion above it is searched for afresh
ACCEPTABLE = 3.0  # times the image's speckle; above it the image is kept instead
CONVINCING = 0.15  # regions that leave less of the echoes are kept in any case, since an image can overfit
REGION_COST = 0.03  # share of the speckle that each region must save
GAUGE_AMPLITUDE = 0.8  # typical contrasts, from which each guess at unknown gains starts


def lesion_kind(step: Step) -> Lesion:
    """The lesions of the attempts that search in this step's band."""
    return Lesion(step.grid.shape, WALL * step.band.wavelength / step.grid.spacing[0])


def _speckle(state: State) -> float:
    """The speckle in the unit of the data, so that a changed gain cannot hide it."""
    gains = state.gains.abs()
    return (
        (state.density or 0.0)
        * float(gains[:2][gains[:2] > 0].log().mean().exp())
        * (1 + REGION_COST) ** len(state.regions)
    )


def is_needed(problem: Problem, state: State, step: Step) -> bool:
    """False for a step with no region to work on, and for further attempts once two have agreed.

    Attempts beyond `region_attempts` are made only while the best seems to have failed, even if two agree on it.
    """
    if step.attempt is not None and step.attempt >= problem.method.region_attempts:
        if not _seems_failed(problem, state):
            return False
    elif (step.attempt or 0) > 0 and state.confirmed:
        return False
    if step.action is Action.SEED:
        return not state.regions
    return bool(state.regions) or step.action not in (Action.REFIT, Action.POLISH)


def propose(problem: Problem, state: State, step: Step) -> State:
    """The state from which an attempt begins.

    The first takes the image's layers and lesions, and the second and the last its layers alone. Those between take
    the best attempt without its suspect lesions. Those that seek unknown gains come before them all.
    """
    imaged, kind = state.imaged or state, lesion_kind(step)
    image = imaged.image[0] / (TYPICAL_CONTRAST * problem.speed)
    attempt, best, gains = step.attempt or 0, state.best, (state.best or imaged).gains
    if attempt < 0 and best is not None and best.regions:
        regions, factor = _gauged(problem, best, *GAUGE_MOVES[attempt])
        gains = gains / factor
    elif 2 <= attempt < last_attempt(problem.method) and best is not None:
        regions = _without_suspects(best, kind)
    else:
        regions = find_interfaces(image, Interface(state.mesh), 1.6 * kind.wall)
        if attempt <= 0:
            regions += find_lesions(image - draw(regions, image)[0], kind)
    blank = torch.zeros_like(state.image)
    begun = replace(state, image=blank, speckle=blank, splits=[], imaged=imaged, fitted=True, density=None)
    begun = replace(begun, gains=gains, element_gains=(best or imaged).element_gains)
    return with_regions(problem, begun, regions, kind)


def _without_suspects(state: State, kind: Lesion) -> list[Region]:
    """A wrong lesion leaves echoes round itself that only speckle explains."""
    left = state.speckle[0].square()
    lesions = [region for region in state.regions if isinstance(region.kind, Lesion)]
    shares = []
    for lesion in lesions:
        around = smooth(extent(lesion, left), [2 * kind.wall] * left.ndim).clamp_min(0).sqrt()
        edges = draw([lesion], left)[0].diff(dim=0).square().sum()
        shares.append(float((around * left).sum() / edges))
    sound = [lesion for lesion, share in zip(lesions, shares, strict=True) if share < SUSPECT * max(shares)]
    return [region for region in state.regions if not isinstance(region.kind, Lesion)] + sound


def _gauged(problem: Problem, state: State, sign: int, ghosts: int) -> tuple[list[Region], float]:
    """The regions with a typical amplitude of the given relative sign, and the factor that this took."""
    strongest = max(state.regions, key=lambda region: float(region.values[0, 0].abs()))
    factor = sign * GAUGE_AMPLITUDE / max(float(strongest.values[0, 0].abs()), 1e-3)
    ghost = range_ghost(problem, 1) / problem.grid(state).spacing[0]
    regions = []
    for region in state.regions:
        values, kind = region.values.clone(), region.kind
        if isinstance(kind, Lesion):
            values = kind.stretched(values, TYPICAL_CONTRAST * problem.speed * problem.unit * (factor - 1))
            values[0, 1] = 0
            if region is strongest:
                values = kind.moved(values, *values.new_tensor([[0], [ghosts * ghost], [0.7]]))
        values[0, 0] *= factor
        regions.append(Region(kind, values))
    return regions, factor


def judge(state: State) -> State:
    """Keep the attempt that has just ended, if it is the best."""
    if state.best is not None:
        ratio = _speckle(state) / _speckle(state.best)
        state = replace(state, confirmed=abs(ratio - 1) < AGREEMENT)
        if ratio >= 1:
            return state
    return replace(state, best=replace(state, imaged=None, best=None))


def _is_convincing(state: State) -> bool:
    """Whether the best attempt so far explains the data nearly as well as the image does, or better."""
    best, imaged = state.best, state.imaged
    assert best is not None
    assert imaged is not None
    return best.unexplained < CONVINCING or _speckle(best) <= ACCEPTABLE * _speckle(imaged)


def _seems_failed(problem: Problem, state: State) -> bool:
    """Whether the best attempt loses to an image that shows something, or has a lesion that reaches below the domain.

    Even a faint lesion there is a sign: it soaks up the echoes that a wrong one above it leaves.
    """
    best, imaged = state.best, state.imaged
    assert best is not None
    assert imaged is not None
    return reaches_below(best.regions, least=0) or (not _is_convincing(state) and has_striking_image(problem, imaged))


def adopt(state: State) -> State:
    """Go on from the best attempt if it is convincing, or else from the image."""
    chosen = state.best if _is_convincing(state) else state.imaged
    assert chosen is not None
    return replace(chosen, position=state.position, steps=state.steps)


def restart(state: State) -> State:
    """Begin imaging again, with the best attempt's gains, and its regions as the image."""
    best, blank = state.best or state, torch.zeros_like(state.image)
    image = torch.stack([best.reference[0], blank[0]])
    begun = State(blank, image, blank, best.noise, best.gains, best.element_gains, density=best.density)
    return replace(begun, position=state.position, steps=state.steps)
