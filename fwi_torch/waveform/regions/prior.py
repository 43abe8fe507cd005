"""The prior on several regions together: each one's own, and what makes a stack of layers close."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from fwi_torch.waveform.regions.boundary import SPEED_JUMP, ShapePrior, constant
from fwi_torch.waveform.regions.interface import FADE, INSET, Interface
from fwi_torch.waveform.regions.shapes import Kind

OPEN_STACK, OPEN_STACK_WEIGHT = 0.005, 3.0  # heavy-tailed prior that the layers return to the background
UNEVEN_FADE = 5e-4  # of the domain's width; interfaces whose ends fade differently leave stripes below them


def joint_prior(kinds: Sequence[Kind], sizes: list[int], values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The negative log prior (B,) of the regions' parameters (B, P), its gradient (B, P) and curvature (B, P, P)."""
    priors = [kind.prior(part) for kind, part in zip(kinds, values.split(sizes, 1), strict=True)]
    cost, offset, precision = reduce(_side_by_side, priors)
    gradient = precision * offset
    if not any(isinstance(kind, Interface) for kind in kinds):
        return cost, gradient, torch.diag_embed(precision)
    orders = [i if isinstance(k, Interface) else -1 for k, size in zip(kinds, sizes, strict=True) for i in range(size)]
    jumps, *ends = (constant(tuple(i == wanted for i in orders), values.device) for wanted in (SPEED_JUMP, FADE, INSET))

    total = values @ jumps
    precision_of_total = 2 * OPEN_STACK_WEIGHT / (OPEN_STACK**2 + total**2)
    scatter = torch.add(*(end.diag() - torch.outer(end, end) / end.sum() for end in ends))
    scatter /= (UNEVEN_FADE * kinds[0].mesh[-1]) ** 2
    uneven = values @ scatter
    stack = OPEN_STACK_WEIGHT * torch.log1p((total / OPEN_STACK) ** 2) + 0.5 * (uneven * values).sum(1)
    return (
        stack + cost,
        gradient + (precision_of_total * total)[:, None] * jumps + uneven,
        torch.diag_embed(precision) + precision_of_total[:, None, None] * torch.outer(jumps, jumps) + scatter,
    )


def _side_by_side(left: ShapePrior, right: ShapePrior) -> ShapePrior:
    return ShapePrior(left.cost + right.cost, *(torch.cat(pair, 1) for pair in zip(left[1:], right[1:], strict=True)))
