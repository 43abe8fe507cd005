"""The discrete moves of a search: drop a region, replace a lesion by a rival, or else add a lesion."""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from fwi_torch.waveform.regions.boundary import SPEED_JUMP
from fwi_torch.waveform.regions.fit import refine, refit
from fwi_torch.waveform.regions.lesion import Lesion
from fwi_torch.waveform.regions.matched_filters import LesionSearch, are_near
from fwi_torch.waveform.regions.misfit import Misfit
from fwi_torch.waveform.regions.shapes import Region, lesions_among

MOST_LESIONS = 6  # beyond it they patch one another, and each costs a joint refit
PATCH = 0.3  # of its neighbour's size
HYSTERESIS = 6.0  # by which a move must lower the score, so that the next linearisation does not undo it


def improve(
    regions: list[Region], search: LesionSearch, misfit: Misfit, cost: float, echoing: Tensor, unit: float, wide: bool
) -> tuple[list[Region], Tensor] | None:
    """Make the moves that lower the score, one round of them. Returns the regions and the white values that they
    leave, or None if no move does.

    Args:
        regions: Those about which the data were linearised, refitted.
        search: Finds lesions.
        misfit: The score's data term, without any region.
        cost: What the score charges for a region's being there.
        echoing: 1 for the modes that reflect. A delay is linear only while it is small, so rivals of a lesion
            are judged by their echoes alone, under the delays of the lesion that they would replace.
        unit: The contrast of an amplitude of one.
        wide: Search everywhere and add a lesion, rather than only try variants of those there are.
    """
    # For each region that is new, the amplitude whose delays the linearised data hold in its place.
    delayed: dict[int, Tensor | float] = {}
    count = len(regions)
    for region in sorted(regions, key=_size, reverse=True):
        if not any(region is other for other in regions):
            continue  # it was a patch
        # A patch hides a misplaced outline, so a rival takes on both.
        group = [region, *patches_of(region, regions, search.ghost)]
        others = [other for other in regions if not any(other is member for member in group)]
        without = replace(misfit.given(regions), mask=echoing).without(group)
        held = -float(refine(without, [own.kind for own in group], [own.values for own in group], 3)[0])
        held, gain, rival = held - cost * (len(group) - 1), 0.0, None
        if isinstance(region.kind, Lesion):
            # Only a lesion that explains little of the data, or needs a patch, may have its rival far away.
            look = search.best if wide and (held < len(misfit.left) or group[1:]) else search.best_near
            gain, rival = look(without, _outlines(others), region.values)
        if max(held, gain) < cost - HYSTERESIS:
            regions = [other for other in regions if other is not region]
        elif rival is not None and gain > held + HYSTERESIS:
            delayed[id(rival)], regions = region.values[0, SPEED_JUMP], [*others, region._replace(values=rival)]
    befores = [delayed.get(id(region.values)) for region in regions]
    if delayed or len(regions) < count:  # a lesion that was added now would only patch these
        regions = refit(misfit, regions)
        return _with_delays(regions, befores, search.kind, unit), misfit.given(regions).left
    if wide and len(_outlines(regions)) < MOST_LESIONS:
        gain, values = search.best(misfit.given(regions), _outlines(regions))
        if values is not None and gain >= cost + HYSTERESIS:
            *regions, added = refit(misfit, [*regions, Region(search.kind, values)])
            # Its lobes have fitted the error of a linearisation that lacked it.
            plain = added._replace(values=added.values[:, : search.kind.plain])
            left = misfit.given([*regions, added]).left
            return _with_delays([*regions, plain], [*befores, 0.0], search.kind, unit), left
    return None


def patches_of(region: Region, regions: list[Region], ghost: float) -> list[Region]:
    """The far smaller lesions beside a lesion, which is how a fit mends a wrong outline. `ghost` is in cells."""
    if not isinstance(region.kind, Lesion):
        return []
    reach = min(ghost, float(region.kind.radii(region.values).min()))
    return [other for other in regions if _size(other) < PATCH * _size(region) and are_near(region, other, reach)]


def _size(region: Region) -> float:
    """A lesion's area or volume, up to a factor. An interface comes before them all."""
    return float(region.kind.radii(region.values).prod()) if isinstance(region.kind, Lesion) else math.inf


def _with_delays(
    regions: list[Region], befores: list[Tensor | float | None], kind: Lesion, unit: float
) -> list[Region]:
    return [
        region if before is None else region._replace(values=kind.delayed(region.values, unit, before))
        for region, before in zip(regions, befores, strict=True)
    ]


def _outlines(regions: list[Region]) -> list[Tensor]:
    return [lesion.values for lesion in lesions_among(regions)]
