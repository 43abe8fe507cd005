"""Total variation for a map that starts at the skin, and so has no known speed beside or below it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from fwi_torch.linalg.spectral import smooth
from fwi_torch.method import Method
from fwi_torch.priors.base import PriorContext
from fwi_torch.priors.tv import REWEIGHT_BLUR, REWEIGHT_INTERVAL, TotalVariation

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
        memory, inside = context.memory, torch.zeros_like(values)
        inside[0, :, int(not self.under_gel) : -1, :-1] = inside[1, :, :-1, 1:-1] = 1
        if self.edge is not None and context.iteration % REWEIGHT_INTERVAL == REWEIGHT_INTERVAL - 1:
            jumps = (memory["shrunk"] * inside).square().sum((0, 1)).sqrt() / context.level
            memory["weights"] = 1 / (1 + smooth(jumps, [REWEIGHT_BLUR] * 2) / self.edge)
        rows = torch.arange(values.shape[2], device="cpu").to(values)[:, None]
        weights = (1 - self.relief * torch.exp(-((rows / WALL) ** 2))) * memory.get("weights", values.new_ones(()))
        limit = self.threshold * context.level * (weights.where(rows > 0, GEL) if self.under_gel else weights)
        lengths = (values * inside).square().sum((0, 1)).sqrt()
        memory["shrunk"] = values * (1 - inside * (limit / lengths.clamp_min(1e-20)).clamp_max(1))
        return memory["shrunk"]


def open_variation(method: Method) -> OpenVariation | None:
    """The TV of a method's settings."""
    if not method.tv_weight:
        return None
    return OpenVariation(method.tv_weight, method.tv_threshold, 1.0, method.tv_edge and EDGE)
