"""Regions as maps on the mesh."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fwi_torch.regions.shapes import Lesion, Region
from fwi_torch.regions.spectrum import Spectrum
from fwi_torch.spectral import sine_wavenumbers, smooth

EVIDENT = 0.2  # of the starting map's peak; a region this strong takes over from it


def draw(regions: Sequence[Region], like: Tensor) -> Tensor:
    """The real and imaginary amplitude (2, *mesh) of the regions, on the mesh of the map `like`."""
    maps = like.new_zeros(2, *like.shape)
    for region in regions:
        maps[0] += _map(region, like)
        if region.loss:
            maps[1] += region.loss * extent(region, like)
    return maps


def extent(region: Region, like: Tensor) -> Tensor:
    """The region with an amplitude of one and no wall of its own."""
    values = region.values.clone()
    values[0, 0] = 1
    if isinstance(region.kind, Lesion):
        values[0, 1] = 0
    return _map(region._replace(values=values), like)


def untouched(drawn: Tensor, start: Tensor, reach: float) -> Tensor:
    """1 where no region lies within about `reach` cells, fading to 0 beside one."""
    covered = (drawn.abs() > EVIDENT * start.abs().max()).to(drawn.dtype)
    return (1 - 12 * smooth(covered, [reach / 2] * drawn.ndim)).clamp_min(0)


def _map(region: Region, like: Tensor) -> Tensor:
    spectrum = Spectrum(like.shape, torch.arange(like.numel(), device=like.device), like.dtype)
    # Fading the shortest sines out tames the ringing at edges. The data see only far longer ones.
    window = torch.exp(-((sine_wavenumbers(like.shape, like) / (0.95 * math.pi)) ** 6).sum(0))
    return spectrum.image(spectrum(region.kind, region.values)[0] * window)
