"""Total variation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad, softshrink

from fwi_torch.core.tensors import hold_numbers, making_constants
from fwi_torch.errors import InputError
from fwi_torch.linalg.spectral import smooth
from fwi_torch.priors.base import Prior, PriorContext

REWEIGHT_INTERVAL = 25  # ADMM iterations, which about solve one convex problem
REWEIGHT_BLUR = 0.7  # cells; it lets an edge move by one cell between reweightings


@dataclass(frozen=True)
class TotalVariation(Prior):
    """R(u) = weight / level · Σ w |D u|, where D takes plain differences and the image is zero outside the domain.

    Attributes:
        weight: At 1, TV just refuses to fit white speckle of the measured level. `ADMM` and `GaussNewtonLayer` can
            learn it, as a tensor of one value.
        threshold: ADMM's shrinkage λ/ρ, in levels. It sets the speed of convergence, not the minimum.
        lateral: The cost of a lateral jump against one in depth; a probe on one side cannot see side walls.
            At 1 the TV is isotropic.
        edge: The jump, in levels, at which reweighting halves the cost w. None keeps w = 1, and TV convex.
    """

    weight: float | Tensor = 1.0
    threshold: float = 3.0
    lateral: float = 0.3
    edge: float | None = 1.5
    proposes_regions = True

    @property
    def _built_in(self) -> bool:  # type: ignore[override]
        return type(self).__module__.startswith("fwi_torch.")

    @property
    def stiffness(self) -> float | Tensor:  # type: ignore[override]
        """It follows a weight that an optimiser changes in place."""
        return self.weight / self.threshold

    def __post_init__(self) -> None:
        is_learned = isinstance(self.weight, Tensor) and self.weight.requires_grad and not self.weight.ndim
        hold_numbers(self, "threshold", "lateral", "edge", *["weight"] * (not is_learned))
        for name in ("weight", "threshold", "lateral", "edge"):
            value = getattr(self, name)
            value = value.item() if name == "weight" and is_learned else value
            if not (value is None and name == "edge") and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"the TV's {name} is {value!r}; give a positive number")

    def split(self, image: Tensor) -> Tensor:
        return gradient(image)

    def merge(self, values: Tensor) -> Tensor:
        axes = range(1, values.ndim - 1)
        ends = [(part[_cut(axes, None)], part[_cut(axes, axis)]) for axis, part in zip(axes, values, strict=True)]
        return reduce(torch.add, (before - after for before, after in ends))

    def spectrum(self, wavenumbers: Tensor) -> Tensor:
        return (2 - 2 * wavenumbers.cos()).sum(0)

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        memory, ndim = context.memory, len(values)
        # A step with fewer iterations than the interval reweights in its last one.
        is_due = context.iteration % REWEIGHT_INTERVAL == REWEIGHT_INTERVAL - 1
        is_due |= context.progress == 1 and context.iteration < REWEIGHT_INTERVAL
        if self.edge is not None and is_due and "shrunk" in memory:
            jumps = smooth(lengths_of(memory["shrunk"], (0, 1))[0, 0], [REWEIGHT_BLUR] * ndim)
            memory["weights"] = 1 / (1 + jumps / (self.edge * context.level))
            memory.pop("costs", None)
        limit = self.threshold * context.level
        if self.lateral != 1 and values.shape[1] == 1:
            # Each direction shrinks alone, since an elliptic norm has no closed proximal map.
            if "costs" not in memory:
                memory["costs"] = _costs(self.lateral, ndim, values.dtype, values.device) * memory.get("weights", 1)
            memory["shrunk"] = softshrink(values / memory["costs"], limit).mul_(memory["costs"])
            return memory["shrunk"]
        limits = limit * memory["weights"] if "weights" in memory else limit
        lengths = lengths_of(values, (0, 1) if self.lateral == 1 else (1,))
        lengths = lengths if self.lateral == 1 else lengths / _costs(self.lateral, ndim, values.dtype, values.device)
        memory["shrunk"] = values * (1 - limits / lengths.clamp_min(limits))
        return memory["shrunk"]


def lengths_of(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The Euclidean norm over some axes, which stay. Its derivative at zero is zero."""
    return values.square().sum(axes, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny).sqrt()


@lru_cache(maxsize=8)
@making_constants()
def _costs(lateral: float, ndim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor([1.0] + [lateral] * (ndim - 1), dtype=dtype, device=device).view(-1, *[1] * (ndim + 1))


def _cut(axes: range, ahead: int | None) -> tuple[slice, ...]:
    """All but the last entry along each axis, and all but the first along one."""
    return (slice(None), *(slice(1, None) if axis == ahead else slice(-1) for axis in axes))


def gradient(image: Tensor) -> Tensor:
    """Differences of (channels, *mesh) along each axis, from and to zero outside: (ndim, channels, *mesh + 1)."""
    axes = range(1, image.ndim)
    padded = pad(image, [1, 1] * len(axes))

    def shifted(back: int | None) -> Tensor:
        return padded[(slice(None), *(slice(-1) if axis == back else slice(1, None) for axis in axes))]

    return shifted(None) - torch.stack([shifted(axis) for axis in axes])
