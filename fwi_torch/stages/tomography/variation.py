"""Total variation for a map that starts at the skin, and so has no known speed beside or below it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from fwi_torch.method import Method
from fwi_torch.priors.base import PriorContext
from fwi_torch.priors.tv import REWEIGHT_INTERVAL, TotalVariation
from fwi_torch.spectral import smooth

NEAR_BLUR, WIDE_BLUR = 0.7, 4.0  # cells
WALL, WALL_RELIEF = 9.0, 0.8  # cells, and the share of the cost that is waived at the top
TOP = 1.0
CALM_DEPTH = 1000.0
CALM = 4.0
EDGE = 6.0  # levels


@dataclass(frozen=True)
class OpenVariation(TotalVariation):
    """R(u) = weight / level · Σ w √((D_z u)² + (lateral · D_x u)²), with no cost on the map's sides and foot.

    The weight w falls at edges, so that they keep their height, and in whole stretches of varied tissue. It
    also falls toward the top, where the thinnest layers lie. Above the map is gel of the background's speed.

    Attributes:
        calm: The mean jump round a cell, in levels, that halves w.
    """

    calm: float = 1.0
    proposes_regions = False

    def split(self, image: Tensor) -> Tensor:
        return self._stretched(super().split(image))

    def merge(self, values: Tensor) -> Tensor:
        return super().merge(self._stretched(values))

    def spectrum(self, wavenumbers: Tensor) -> Tensor:
        return self._stretched(self._stretched(2 - 2 * wavenumbers.cos())).sum(0)

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        memory, inside = context.memory, torch.zeros_like(values)
        inside[0, :, :-1, :-1] = inside[1, :, :-1, 1:-1] = 1
        if self.edge is not None and context.iteration % REWEIGHT_INTERVAL == REWEIGHT_INTERVAL - 1:
            jumps = (memory["shrunk"] * inside).square().sum((0, 1)).sqrt() / context.level
            near, wide = (smooth(jumps, [blur] * 2) for blur in (NEAR_BLUR, WIDE_BLUR))
            deep = torch.exp(-((torch.arange(values.shape[2]).to(values)[:, None] / CALM_DEPTH) ** 2))
            memory["weights"] = 1 / ((1 + near / self.edge) * (1 + deep * wide / self.calm))
        rows = torch.arange(values.shape[2]).to(values)[:, None]
        by_depth = (1 - WALL_RELIEF * torch.exp(-((rows / WALL) ** 2))) * (1 + TOP * (rows == 0))
        limit = self.threshold * context.level * by_depth * memory.get("weights", values.new_ones(()))
        lengths = (values * inside).square().sum((0, 1)).sqrt()
        memory["shrunk"] = values * (1 - inside * (limit / lengths.clamp_min(1e-20)).clamp_max(1))
        return memory["shrunk"]

    def _stretched(self, values: Tensor) -> Tensor:
        return torch.stack([values[0], self.lateral * values[1]])


def open_variation(method: Method) -> OpenVariation | None:
    """The TV of a method's settings. Rays cross side walls, so it is isotropic."""
    if not method.tv_weight:
        return None
    return OpenVariation(method.tv_weight, method.tv_threshold, 1.0, method.tv_edge and EDGE, CALM)
