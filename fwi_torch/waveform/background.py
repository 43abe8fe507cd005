"""The background's speed as an unknown.

A medium that is faster by some factor gives the same data as one that is smaller by it, under a smaller probe. So the
fit keeps the stated speed, its mesh and its regions, and shrinks the probe. The maps are stretched back at the end.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.core.acquisition import Probe
from fwi_torch.core.grid import Domain
from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.waveform.model import Model

STRETCH_SCALE = 0.01  # of the change in one step: 15 m/s, which turns the phase of a deep echo by about a radian
STRETCH_RANGE = (0.94, 1.06)  # from fat to muscle
MOVED = 0.002  # a step that changes the stretch by more has spent itself on that
LEAST_STRETCH = 0.001  # 1.5 m/s is within the fit's own error, and none spares the work
REFUTING = 5.0  # posterior deviations; from speckle alone the estimate scatters by two or three of them
ASTRAY = 0.005  # such a stretch turns a deep echo by half a radian
FEWEST_ELEMENTS = 14  # fewer hardly show an echo's curvature, which tells the speed


def widest_gap(probe: Probe) -> float:
    """Between neighbours, in m. Infinite unless enough elements lie in a row along x at z = 0."""
    if len(probe) < FEWEST_ELEMENTS or probe.positions[:, 1:].any():
        return math.inf
    gaps = probe.positions[:, 0].sort().values.diff().tolist()
    return max(gaps) if min(gaps) > 0 else math.inf


def is_confirmed(model: Model) -> bool:
    """Whether a search has left the stated speed standing. Later stages hold it, or it would soak up what they fit."""
    return bool(model.regions) and model.stretch == 1


def stretch_echoes(point: Linearisation) -> Tensor:
    """The change of the data (F, T, R) for a typical change of the stretch."""
    jacobian = point.jacobian
    moved = torch.stack([own.shrinking() for own in jacobian.fields])
    return STRETCH_SCALE * jacobian.scale * (jacobian.weights @ moved)


def with_stretch_change(model: Model, amount: float, deviation: float = 0.0) -> Model:
    """Apply an amount of `stretch_echoes`. The stated speed stands unless the data refute it, given that deviation."""
    stretch = min(
        max(model.stretch * (1 + STRETCH_SCALE * min(max(amount, -1.5), 1.5)), STRETCH_RANGE[0]), STRETCH_RANGE[1]
    )
    least = min(max(REFUTING * STRETCH_SCALE * deviation, LEAST_STRETCH), ASTRAY)
    return replace(model, stretch=stretch if abs(stretch - 1) >= least else 1.0)


def stretched(maps: Tensor, domain: Domain, stretch: float) -> Tensor:
    """Maps (..., *mesh) of the fit, on the same cells in true lengths. Their border goes on where they run out."""
    if stretch == 1:
        return maps
    for dim, (low, high) in zip(range(-domain.ndim, 0), domain.ranges, strict=True):
        cells = maps.shape[dim]
        index = torch.arange(cells, dtype=maps.dtype, device=maps.device)
        source = ((low + (high - low) * (index + 0.5) / cells) / stretch - low) / (high - low) * cells - 0.5
        maps = (maps.movedim(dim, -1) @ (1 - (source.clamp(0, cells - 1) - index[:, None]).abs()).relu()).movedim(
            -1, dim
        )
    return maps
