"""The signs that the search for lesions has failed."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import torch

from fwi_torch.regions.search import cuts_into
from fwi_torch.regions.shapes import Lesion, Region

STRIKING = 0.3  # typical contrasts; what is fainter misleads nobody, even if it is wrong


def warnings_about(regions: Sequence[Region]) -> list[str]:
    if reaches_below(regions):
        return [
            "the search found a lesion that reaches below the domain, where no echo checks it, so it and the lesions "
            "beside it may be wrong; deepen z_range"
        ]
    if overlap(regions):
        return [
            "the search found lesions that overlap, which is how it patches a misplaced one, so they may be wrong; "
            "compare the map with that of method=tv"
        ]
    return []


def reaches_below(regions: Sequence[Region], least: float = STRIKING) -> bool:
    """Whether a lesion whose interior or wall exceeds `least` typical contrasts passes the domain's bottom."""
    return any(
        kind.centre(values)[0, 0] + kind.radii(values)[0, 0] > kind.mesh[0] + 0.5
        for kind, values in _lesions_above(regions, least)
    )


def overlap(regions: Sequence[Region]) -> bool:
    """Whether two striking lesions cut into each other. The search places none so, but a fit can move them there."""
    pairs = combinations(_lesions_above(regions, STRIKING), 2)
    return any(cuts_into(kind, values, [other]).item() for (kind, values), (_, other) in pairs)


def _lesions_above(regions: Sequence[Region], least: float) -> list[tuple[Lesion, torch.Tensor]]:
    return [(k, values) for k, values, *_ in regions if isinstance(k, Lesion) and values[0, :2].abs().max() > least]
