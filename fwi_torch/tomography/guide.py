"""Costs for TV that are low where the B-mode image shows a boundary between tissues, and high in even speckle.

The phases hardly see a flat layer, or where a lesion ends in depth. The echoes show both, since a jump in impedance
draws a bright line, and two tissues seldom scatter alike. A cheap edge allows a jump, and never asks for one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.spectral import gaussian_windows
from fwi_torch.tomography.migration import Migration
from fwi_torch.tomography.variation import Costs, by_depth

# In cells: the deviations of the windows across a boundary, and along it. The image is far sharper in depth.
DOWN, ACROSS, ALONG = 0.27, 0.9, 1.0
FLANK_DOWN, FLANK_ACROSS = 0.32, 1.35  # cells from a boundary to the windows on its two sides
LINE = 3.0  # the weight of a bright line's square, against that of a step in brightness
SIDES = 0.33  # how far a change across counts. A shadow's sides are such changes, and no boundaries.
# The cost in even speckle, times the plain TV's. It is inverse to the contrast, down to this share of speckle's own.
EVEN_COST, FAINTEST = 2.15, 0.4
LATERAL = 0.4  # the share of what is waived that a lateral jump still costs, since layers run on sideways
# So many cells from the map's sides the image fades and few rays cross. Layers only run on, and no jump costs less.
BORDER, BORDER_COST = 3, 0.4
# The share of the cost that is waived at the top. Ring-down hides the layers under the skin, unless gel keeps them away
# from the probe. It fades over so many cells, or over that share of a shallower map.
RELIEF, RELIEF_UNDER_GEL, RELIEF_DEPTH, RELIEF_SHARE = 0.94, 0.3, 28.0, 0.63


def guided_costs(bmode: Tensor, migration: Migration, cells: Grid, under_gel: bool, blind: float = 0.0) -> Costs:
    """From the B-mode image (z, x) in dB, on the axes of a migration. Its top `blind` m are ring-down."""
    down, across = contrasts(bmode, (migration.z, migration.x), cells)
    sideways, anywhere = (EVEN_COST / own.clamp_min(FAINTEST) for own in (SIDES * across, down.hypot(SIDES * across)))
    depth = min(RELIEF_DEPTH, RELIEF_SHARE * cells.shape[0])
    anywhere *= by_depth(down, RELIEF_UNDER_GEL if under_gel else RELIEF, depth)
    if under_gel:  # the skin's echo is no reason to leave the gel's speed above it
        anywhere[0] = EVEN_COST / FAINTEST
    elif blind:  # the ring-down's end is no boundary, and a free layer above it would trade with the lens without end
        anywhere[: math.ceil(blind / cells.spacing[0]) + 1] = EVEN_COST
    for side in (anywhere[:, :BORDER], anywhere[:, -BORDER:]):
        side.clamp_min_(BORDER_COST)
    lateral = LATERAL * (sideways - anywhere).relu()
    lateral[:, :BORDER] = lateral[:, -BORDER:] = EVEN_COST
    return Costs(anywhere, lateral)


def contrasts(bmode: Tensor, axes: Sequence[Tensor], cells: Grid) -> tuple[Tensor, Tensor]:
    """How the image changes down and across at the cells' corners (Z + 1, X + 1), over the median of each.

    That median is even speckle's, so neither the gain nor the size of its grains matters.
    """
    points = [(axis - own[0]) / cell for axis, own, cell in zip(axes, cells.domain.ranges, cells.spacing, strict=True)]

    def windows(dim: int, width: float, offsets: Sequence[float]) -> Tensor:
        own = points[dim]
        centres = own.new_tensor(offsets)[:, None] + torch.arange(cells.shape[dim] + 1, device="cpu")
        weights = gaussian_windows(
            centres.flatten().clamp(own[0], own[-1]), own, max(width, float(own[1] - own[0]) / 2)
        )
        return weights.unflatten(0, centres.shape).to(bmode)

    above, on, below = windows(0, DOWN, (-FLANK_DOWN, 0, FLANK_DOWN)) @ bmode @ windows(1, ALONG, [0.5]).mT
    left, right = windows(0, ALONG, [0.5]) @ bmode @ windows(1, ACROSS, (-FLANK_ACROSS, FLANK_ACROSS)).mT
    down, across = ((below - above) ** 2 + LINE * (2 * on - above - below).relu() ** 2).sqrt(), (right - left).abs()
    return down / down.median().clamp_min(1e-3), across / across.median().clamp_min(1e-3)
