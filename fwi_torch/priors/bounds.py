"""Bounds on the speed, for media whose background lies at one of them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fwi_torch.priors.base import Prior, PriorContext


@dataclass(frozen=True)
class Bounds(Prior):
    """Keeps the image between two values inside ADMM, where clipping afterwards would undo the fit."""

    low: float
    high: float

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        speed = (values[:1] + context.reference).clamp(self.low, self.high) - context.reference
        return torch.cat([speed, values[1:]])
