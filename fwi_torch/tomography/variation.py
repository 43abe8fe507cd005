"""Total variation for a map that starts at the skin, and so has no known speed beside or below it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.core.tensors import making_constants
from fwi_torch.linalg.spectral import smooth
from fwi_torch.method import Method
from fwi_torch.priors.base import Prior, PriorContext
from fwi_torch.priors.tv import REWEIGHT_BLUR, REWEIGHT_INTERVAL, TotalVariation, lengths_of

WALL, WALL_RELIEF = 11.0, 0.68  # cells, and the share of the cost that is waived at the top
GEL = 1.5  # the cost of the jump from the gel, which the phases can hardly tell from a pulse delay
CALIBRATED_RELIEF = 0.78  # that share once a reference has fixed the lens, which the top's cost must otherwise decide
EDGE = 2.5  # levels; a smaller one lets clutter draw edges, and a larger one lowers lesions


class Costs(NamedTuple):
    """Of a jump at the cells' corners, (Z + 1, X + 1 or 1): c in any direction, and c_x more for a lateral one."""

    any: Tensor
    lateral: Tensor | None = None


@dataclass(frozen=True)
class OpenVariation(TotalVariation):
    """R(u) = weight / level · Σ w (c |D u| + c_x |D_x u|), with no cost on the map's sides and foot.

    The weight w falls at edges, so that they keep their height. Its own cost c falls toward the top, where the thinnest
    layers lie, and it has no c_x, since rays cross a lesion's sides.

    Attributes:
        under_gel: Whether gel of the background's speed lies above the map. Otherwise the top row is free.
        relief: The share of the cost that is waived at the top.
    """

    under_gel: bool = False
    relief: float = WALL_RELIEF
    proposes_regions = False

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        memory, limit = context.memory, self.threshold * context.level
        inside, costs = _inside(values.shape, self.under_gel, values.dtype, values.device), self._costs(values)
        if self.edge is not None and context.iteration % REWEIGHT_INTERVAL == REWEIGHT_INTERVAL - 1:
            jumps = lengths_of(memory["shrunk"] * inside, (0, 1))[0, 0] / context.level
            memory["weights"] = 1 / (1 + smooth(jumps, [REWEIGHT_BLUR] * 2) / self.edge)
        limits = limit * memory["weights"] if "weights" in memory else limit
        if costs.lateral is not None:  # the proximal map of the two norms' sum is one after the other
            lateral = costs.lateral * inside[1] * limits
            values = torch.stack([values[0], values[1] - values[1].clamp(-lateral, lateral)])
        counted = values * inside
        shares = costs.any * limits / counted.square().sum((0, 1)).clamp_min(1e-20).sqrt()
        memory["shrunk"] = values.addcmul(counted, shares.clamp_max(1), value=-1)
        return memory["shrunk"]

    def under(self, costs: Costs) -> OpenVariation:
        """With these costs in place of its own."""
        return _Guided(self.weight, self.threshold, 1.0, self.edge, self.under_gel, costs=costs)

    def _costs(self, values: Tensor) -> Costs:
        return _plain_costs(values.shape[2], self.under_gel, self.relief, values.dtype, values.device)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Guided(OpenVariation):
    costs: Costs

    def _costs(self, values: Tensor) -> Costs:
        return self.costs


def by_depth(like: Tensor, relief: float, depth: float) -> Tensor:
    """A factor (rows, 1) for the rows of `like`, which rises from 1 - `relief` to 1 over `depth` rows."""
    rows = torch.arange(len(like), dtype=like.dtype, device=like.device)[:, None]
    return 1 - relief * torch.exp(-((rows / depth) ** 2))


@lru_cache(maxsize=8)
@making_constants()
def _inside(shape: torch.Size, under_gel: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    """1 for the differences that count."""
    inside = torch.zeros(shape, dtype=dtype, device=device)
    inside[0, :, int(not under_gel) : -1, :-1] = inside[1, :, :-1, 1:-1] = 1
    return inside


@lru_cache(maxsize=8)
@making_constants()
def _plain_costs(rows: int, under_gel: bool, relief: float, dtype: torch.dtype, device: torch.device) -> Costs:
    costs = by_depth(torch.empty(rows, dtype=dtype, device=device), relief, WALL)
    costs[0] = GEL if under_gel else costs[0]
    return Costs(costs)


def open_variation(method: Method) -> OpenVariation | None:
    """The TV of a method's settings."""
    if not method.tv_weight:
        return None
    return OpenVariation(method.tv_weight, method.tv_threshold, 1.0, method.tv_edge and EDGE)


def opened(prior: Prior) -> Prior:
    """A plain TV as this one, with its weight, threshold and edge. Any other prior stays as it is."""
    return OpenVariation(prior.weight, prior.threshold, 1.0, prior.edge) if type(prior) is TotalVariation else prior
