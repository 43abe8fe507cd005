"""Total variation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.errors import InputError
from fwi_torch.priors.base import Prior, PriorContext
from fwi_torch.spectral import smooth

REWEIGHT_INTERVAL = 25  # ADMM iterations, which about solve one convex problem
REWEIGHT_BLUR = 0.7  # cells; it lets an edge move by one cell between reweightings


@dataclass(frozen=True)
class TotalVariation(Prior):
    """R(u) = weight / level · Σ w |D u|, where D takes plain differences and the image is zero outside the domain.

    Attributes:
        weight: At 1, TV just refuses to fit white speckle of the measured level.
        threshold: ADMM's shrinkage λ/ρ, in levels. It sets the speed of convergence, not the minimum.
        lateral: The cost of a lateral jump against one in depth; a probe on one side cannot see side walls.
            At 1 the TV is isotropic.
        edge: The jump, in levels, at which reweighting halves the cost w. None keeps w = 1, and TV convex.
    """

    weight: float = 1.0
    threshold: float = 3.0
    lateral: float = 0.3
    edge: float | None = 1.5
    proposes_regions = True

    @property
    def _built_in(self) -> bool:  # type: ignore[override]
        return type(self).__module__.startswith("fwi_torch.")

    def __post_init__(self) -> None:
        for name in ("weight", "threshold", "lateral", "edge"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"the TV's {name} is {value!r}; give a positive number")
        object.__setattr__(self, "stiffness", self.weight / self.threshold)

    def split(self, image: Tensor) -> Tensor:
        return gradient(image)

    def merge(self, values: Tensor) -> Tensor:
        inner = [slice(None), *(slice(cells - 1) for cells in values.shape[2:])]
        return -torch.stack([part.diff(dim=axis + 1)[tuple(inner)] for axis, part in enumerate(values)]).sum(0)

    def spectrum(self, wavenumbers: Tensor) -> Tensor:
        return (2 - 2 * wavenumbers.cos()).sum(0)

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        memory, ndim = context.memory, len(values)
        if self.edge is not None and context.iteration % REWEIGHT_INTERVAL == REWEIGHT_INTERVAL - 1:
            jumps = smooth(memory["shrunk"].square().sum((0, 1)).sqrt(), [REWEIGHT_BLUR] * ndim)
            memory["weights"] = 1 / (1 + jumps / (self.edge * context.level))
        limit = self.threshold * context.level * memory.get("weights", values.new_ones(()))
        if self.lateral == 1:
            lengths = values.square().sum((0, 1)).sqrt()
        else:
            # Each direction shrinks alone, since an elliptic norm has no closed proximal map.
            lengths = values.abs() if values.shape[1] == 1 else values.square().sum(1, keepdim=True).sqrt()
            lengths[1:] /= self.lateral
        memory["shrunk"] = values * (1 - limit / lengths.clamp_min_(torch.finfo(values.dtype).tiny)).clamp_min_(0)
        return memory["shrunk"]


def gradient(image: Tensor) -> Tensor:
    """Differences of (channels, *mesh) along each axis, from and to zero outside: (ndim, channels, *mesh + 1)."""
    axes = range(1, image.ndim)
    padded = pad(image, [1, 1] * len(axes))

    def shifted(back: int | None) -> Tensor:
        return padded[(slice(None), *(slice(-1) if axis == back else slice(1, None) for axis in axes))]

    return shifted(None) - torch.stack([shifted(axis) for axis in axes])
