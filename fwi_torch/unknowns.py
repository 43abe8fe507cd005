"""The unknowns of the waveform fit by name. A medium stacks one map of each, so that one product serves them all.

Each is a part of the contrast times -c0/2. To first order, `SPEED` is then the deviation from the background in m/s.
"""

from __future__ import annotations

import torch
from torch import Tensor

NAMES = ("speed", "loss")
SPEED, LOSS = range(len(NAMES))


def stacked(**maps: Tensor) -> Tensor:
    """The medium (unknowns, *mesh) of maps by name. The others are zero."""
    given = next(iter(maps.values()))
    return replaced(given.new_zeros(len(NAMES), *given.shape), **maps)


def replaced(medium: Tensor, **maps: Tensor) -> Tensor:
    """A medium with some of its maps replaced."""
    return torch.stack(list((dict(zip(NAMES, medium, strict=True)) | maps).values()))


def completed(first: Tensor, rest: Tensor | None = None) -> Tensor:
    """The medium whose first maps are given. The others are those of `rest`, or zero."""
    rest = first.new_zeros(len(NAMES), *first.shape[1:]) if rest is None else rest
    return torch.cat([first, rest[len(first) :]])


def contrast_of(medium: Tensor, unit: float) -> Tensor:
    """The complex contrast (*mesh), where one unit of a map is a contrast of `unit`."""
    return unit * torch.complex(medium[SPEED], medium[LOSS])
