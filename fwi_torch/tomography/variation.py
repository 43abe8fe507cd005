"""Total variation for a map that starts at the skin, and so has no known speed beside or below it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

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
EDGE = 2.0  # levels; a smaller one lets clutter draw edges, and a larger one lowers lesions


@dataclass(frozen=True)
class OpenVariation(TotalVariation):
    """R(u) = weight / level · Σ w |D u|, with no cost on the map's sides and foot.

    The weight w falls at edges, so that they keep their height, and toward the top, where the thinnest layers lie.
    It is isotropic, since rays cross a lesion's sides.

    Attributes:
        under_gel: Whether gel of the background's speed lies above the map. Otherwise the top row is free.
        relief: The share of the cost that is waived at the top.
    """

    under_gel: bool = False
    relief: float = WALL_RELIEF
    proposes_regions = False

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        memory = context.memory
        inside, costs = _tables(values.shape, self.under_gel, self.relief, values.dtype, values.device)
        if self.edge is not None and context.iteration % REWEIGHT_INTERVAL == REWEIGHT_INTERVAL - 1:
            jumps = lengths_of(memory["shrunk"] * inside, (0, 1))[0, 0] / context.level
            memory["weights"] = 1 / (1 + smooth(jumps, [REWEIGHT_BLUR] * 2) / self.edge)
        costs, counted = costs * memory["weights"] if "weights" in memory else costs, values * inside
        shares = costs / counted.square().sum((0, 1)).clamp_min(1e-20).sqrt()
        limit = self.threshold * context.level
        memory["shrunk"] = values.addcmul(counted, shares.clamp_max(1 / limit), value=-limit)
        return memory["shrunk"]


@lru_cache(maxsize=8)
@making_constants()
def _tables(
    shape: torch.Size, under_gel: bool, relief: float, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """1 for the differences that count, and the cost of each row's."""
    inside = torch.zeros(shape, dtype=dtype, device=device)
    inside[0, :, int(not under_gel) : -1, :-1] = inside[1, :, :-1, 1:-1] = 1
    costs = 1 - relief * torch.exp(-((torch.arange(shape[2], dtype=dtype, device=device)[:, None] / WALL) ** 2))
    costs[0] = GEL if under_gel else costs[0]
    return inside, costs


def open_variation(method: Method) -> OpenVariation | None:
    """The TV of a method's settings."""
    if not method.tv_weight:
        return None
    return OpenVariation(method.tv_weight, method.tv_threshold, 1.0, method.tv_edge and EDGE)


def opened(prior: Prior) -> Prior:
    """A plain TV as this one, with its weight, threshold and edge. Any other prior stays as it is."""
    return OpenVariation(prior.weight, prior.threshold, 1.0, prior.edge) if type(prior) is TotalVariation else prior
