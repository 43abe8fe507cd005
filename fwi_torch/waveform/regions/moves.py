"""The discrete moves of a search: drop a region, replace a lesion by a better one, add a lesion."""

from __future__ import annotations

from typing import Protocol

from torch import Tensor

from fwi_torch.waveform.regions.fit import Misfit, refine
from fwi_torch.waveform.regions.search import LesionSearch
from fwi_torch.waveform.regions.shapes import Lesion, Region

MOST_LESIONS = 6  # beyond it they patch one another, and each costs a joint refit
# The χ² that a new lesion must gain. Pure speckle gives the best of all candidates about 25, and patchy speckle
# more the more values the data decide.
SIGNIFICANT, SIGNIFICANT_SHARE = 27.0, 0.04
KEPT_SHARE = 0.8  # of that gain, below which a region is dropped again
BETTER = 12.0  # χ² by which a replacement must win
LOOK_AGAIN = 0.7  # rivals are sought again once the speckle has fallen to this share
FAINTEST = 0.1  # typical contrasts; a fainter lesion is a patch of stronger speckle


class Fit(Protocol):
    """The linearised data, over the sines `modes`, of which `freedom` independent values are decided."""

    modes: Tensor
    freedom: float

    def misfit(self, regions: list[Region]) -> Misfit:
        """The misfit at the level of speckle that these regions leave."""

    def refitted(self, regions: list[Region]) -> list[Region]:
        """The regions, fitted together."""


def improve(
    regions: list[Region], search: LesionSearch, fit: Fit, echoing: Tensor, unit: float, wide: bool
) -> tuple[list[Region], bool]:
    """One round of moves. Returns the regions, and whether any move was made.

    Args:
        regions: Those about which the data were linearised, refitted.
        search: Finds lesions.
        fit: The data.
        echoing: 1 for the modes that reflect. A delay is linear only while it is small, so rivals of a lesion
            are judged by their echoes alone, under the delays of the lesion that they would replace.
        unit: The contrast of an amplitude of one.
        wide: Search everywhere and add a lesion, rather than only try variants of those there are.
    """
    threshold, moved = SIGNIFICANT + SIGNIFICANT_SHARE * fit.freedom, False
    regions, misfit = list(regions), fit.misfit(regions)
    # For each new lesion, the amplitude whose delays the linearised data hold in its place.
    delayed: list[Tensor | float | None] = [None] * len(regions)
    for index, region in reversed(list(enumerate(regions))):
        without = misfit.given(regions).masked(echoing).without([region])
        held = -2 * float(refine(without, [region.kind], [region.values], 3)[0])
        gain, rival = 0.0, None
        if isinstance(region.kind, Lesion) and misfit.level < LOOK_AGAIN * region.unbeaten_at:
            regions[index] = region._replace(unbeaten_at=misfit.level)
            others = _lesions(regions[:index] + regions[index + 1 :])
            # Only a lesion that explains little of the data may have its rival far away.
            look = search.best if wide and held < 10 * fit.freedom else search.best_near
            gain, rival = look(without, others, region.values)
        if max(held, gain) < KEPT_SHARE * threshold or _is_faint(region):
            del regions[index], delayed[index]
            moved = True
        elif rival is not None and gain > held + BETTER:
            regions[index], delayed[index], moved = Region(region.kind, rival, region.loss), region.values[0, 0], True
    if moved:
        regions = fit.refitted(regions)
        misfit = fit.misfit(regions)
    if wide and len(_lesions(regions)) < MOST_LESIONS:
        gain, values = search.best(misfit.given(regions), _lesions(regions))
        if values is not None and gain > threshold and not _is_faint(Region(search.kind, values)):
            regions, delayed, moved = fit.refitted([*regions, Region(search.kind, values)]), [*delayed, 0.0], True
    return [
        region if before is None else region._replace(values=search.kind.stretched(region.values, unit, before))
        for region, before in zip(regions, delayed, strict=True)
    ], moved


def _lesions(regions: list[Region]) -> list[Tensor]:
    return [region.values for region in regions if isinstance(region.kind, Lesion)]


def _is_faint(region: Region) -> bool:
    amplitudes = region.values[0, : 2 if isinstance(region.kind, Lesion) else 1]
    return float(amplitudes.abs().max()) < FAINTEST
