"""The unknowns of the waveform fit by name. A medium stacks one map of each, so that one product serves them all.

`SPEED` and `LOSS` are the parts of the contrast times -c0/2, so to first order `SPEED` is the deviation from the
background in m/s. `DENSITY` is c0 times the density's logarithm, beyond what goes with the speed.
"""

from __future__ import annotations

import torch
from torch import Tensor

NAMES = ("speed", "loss", "density")
SPEED, LOSS, DENSITY = range(len(NAMES))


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


def with_density(medium: Tensor, ratio: float) -> Tensor:
    """The same medium, with the density that follows its speed by `ratio` in its own map."""
    return replaced(medium, density=medium[DENSITY].add(medium[SPEED], alpha=ratio))


def contrast_of(medium: Tensor, unit: float) -> Tensor:
    """The complex contrast (*mesh), where one unit of a map is a contrast of `unit`."""
    return unit * torch.complex(medium[SPEED], medium[LOSS])


def log_density_of(medium: Tensor, unit: float, ratio: float | None) -> Tensor | None:
    """ln(ρ/ρ0), of shape (*mesh), where δρ/ρ follows δc/c by `ratio`. None for a ratio of None."""
    return None if ratio is None else -unit / 2 * (ratio * medium[SPEED] + medium[DENSITY])
