"""The signs that the search for lesions has failed."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import torch

from fwi_torch.linalg.spectral import smooth
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model
from fwi_torch.waveform.regions.search import RADIUS_RANGE, are_near
from fwi_torch.waveform.regions.shapes import Lesion, Region
from fwi_torch.waveform.search.attempts import Fitter

STRIKING = 0.3  # typical contrasts; what is fainter misleads nobody, even if it is wrong
WALL = 0.1  # typical contrasts; a gland's speckle shows a tenth of it, and a neck's wall three times as much


def warnings_about(regions: Sequence[Region], ghost: float) -> list[str]:
    """`ghost` is the ambiguous shift in depth, in cells."""
    if reaches_below(regions):
        return [
            "the search found a lesion that reaches below the domain, where no echo checks it, so it and the lesions "
            "beside it may be wrong; deepen z_range"
        ]
    if overlap(regions):
        return [
            "the search found lesions that overlap or touch, which is how it patches a misplaced one, so they may be "
            "wrong; compare the map with that of method=tv"
        ]
    if any(
        _is_slight(one) != _is_slight(other) and are_near(one, other, ghost) for one, other in combinations(regions, 2)
    ):
        return [
            "the search found a faint or tiny lesion beside a strong one. It may be a patch for an outline that is "
            "misplaced by a range ghost; compare the map with that of method=tv"
        ]
    return []


def _is_slight(region: Region) -> bool:
    kind, values = region.kind, region.values
    is_tiny = isinstance(kind, Lesion) and kind.radii(values).min() < RADIUS_RANGE[0] * kind.mesh[0]
    return bool(is_tiny or values[0, :2].abs().max() < STRIKING)


def is_walled(model: Model, fitter: Fitter) -> bool:
    """Whether the regions leave strong speckle across most of the width, at some depth. A lesion is not so wide."""
    power = smooth(model.speckle[SPEED].square(), [fitter.kind.wall, 4 * fitter.kind.wall])
    least = (WALL * TYPICAL_CONTRAST * fitter.problem.speed) ** 2
    return fitter.problem.shards.any(power.quantile(0.3, dim=-1).max() > least)


def is_patched(regions: Sequence[Region], reach: float) -> bool:
    """Whether a lesion may be there only to soak up the echoes of a wrong one within `reach` cells."""
    return reaches_below(regions, least=0) or any(are_near(*pair, reach) for pair in combinations(regions, 2))


def reaches_below(regions: Sequence[Region], least: float = STRIKING) -> bool:
    """Whether a lesion whose interior or wall exceeds `least` typical contrasts passes the domain's bottom."""
    return any(
        kind.centre(values)[0, 0] + kind.radii(values)[0, 0] > kind.mesh[0] + 0.5
        for kind, values in _lesions_above(regions, least)
    )


def overlap(regions: Sequence[Region]) -> bool:
    """Whether two striking lesions touch. The search places none across another, but a fit can move them there."""
    pairs = combinations((Region(*lesion) for lesion in _lesions_above(regions, STRIKING)), 2)
    return any(isinstance(one.kind, Lesion) and are_near(one, other, one.kind.wall) for one, other in pairs)


def _lesions_above(regions: Sequence[Region], least: float) -> list[tuple[Lesion, torch.Tensor]]:
    lesions = [(kind, values) for kind, values, *_ in regions if isinstance(kind, Lesion)]
    return [(kind, values) for kind, values in lesions if not least or values[0, :2].abs().max() > least]
