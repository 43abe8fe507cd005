"""Regions as maps on the mesh."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from fwi_torch.regions.shapes import Lesion, Region
from fwi_torch.regions.spectrum import Spectrum
from fwi_torch.spectral import resample, sine_wavenumbers, smooth
from fwi_torch.tensors import making_constants

EVIDENT = 0.2  # of the starting map's peak; a region this strong takes over from it


def draw(regions: Sequence[Region], like: Tensor) -> Tensor:
    """The real and imaginary amplitude (2, *mesh) of the regions, on the mesh of the map `like`."""
    maps = like.new_zeros(2, *like.shape)
    for region in regions:
        maps[0] += _map(region, like)
        if region.loss:
            maps[1] += region.loss * extent(region, like)
    return maps


def sharpening(regions: Sequence[Region], like: Tensor) -> Tensor:
    """What cells half as wide show of the regions beyond their drawing on the mesh of `like`, (2, *(2 * mesh))."""
    blurred = resample(draw(regions, like), [2 * cells for cells in like.shape])
    halved = [Region(*region.kind.halved(region.values))._replace(loss=region.loss) for region in regions]
    return draw(halved, blurred[0]) - blurred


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
    spectrum, window = _all_sines(tuple(like.shape), like.dtype, like.device)
    return spectrum.image(spectrum(region.kind, region.values)[0] * window)


@lru_cache(maxsize=3)
@making_constants()
def _all_sines(mesh: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> tuple[Spectrum, Tensor]:
    spectrum = Spectrum(mesh, torch.arange(math.prod(mesh), device=device), dtype)
    wavenumbers = sine_wavenumbers(mesh, spectrum.wavenumbers[0])
    # Fading the shortest sines out tames the ringing at edges. The data see only far longer ones.
    return spectrum, torch.exp(-((wavenumbers / (0.95 * math.pi)) ** 6).sum(0))
