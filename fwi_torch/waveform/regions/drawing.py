"""Regions as maps on the mesh."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from fwi_torch.core.tensors import making_constants
from fwi_torch.linalg.spectral import dst_wavenumbers, resample, smooth
from fwi_torch.physics.unknowns import SPEED, stacked
from fwi_torch.waveform.regions.shapes import Kind, Lesion, Region, constant
from fwi_torch.waveform.regions.spectrum import Spectrum

EVIDENT = 0.2  # of the starting map's peak; a region this strong takes over from it
AVERAGED_FROM = 1.5  # cells along each side of an averaged one, at least
SLOPE_MARGIN = 1.1  # sines per cell
DISTINCT = 0.22  # typical contrasts; a fainter region does not hide the blobs


def draw(regions: Sequence[Region], like: Tensor) -> Tensor:
    """The amplitudes (unknowns, *mesh) of the regions, resampled to the mesh of the map `like`."""
    maps = stacked(speed=torch.zeros_like(like))
    for region in regions:
        if not (region.loss or region.density):
            maps[SPEED] += _map(region, like)
            continue
        speed, inside = speeds(region.kind, torch.cat([region.values, _plain(region)]), like)
        maps += stacked(speed=speed, loss=region.loss * inside, density=region.density * inside)
    return maps


def refined(region: Region, mesh: Sequence[int]) -> Region:
    """The same region, with its cells halved until they are as fine as the mesh's."""
    kind, values = region.kind, region.values
    while any(own < cells for own, cells in zip(kind.mesh, mesh, strict=True)):
        kind, values = kind.halved(values)
    return region._replace(kind=kind, values=values)


def averaged(regions: Sequence[Region], like: Tensor) -> Tensor:
    """As `draw` in 2D, but each cell holds the regions' mean over it, so edges neither ring nor blur."""
    doubled = like.new_empty([2 * cells for cells in like.shape])
    least = [round(AVERAGED_FROM * cells) for cells in like.shape]
    return torch.nn.functional.avg_pool2d(draw([refined(region, least) for region in regions], doubled), 2)


def slopes(region: Region, like: Tensor, shape: Sequence[int]) -> Tensor:
    """The derivatives (P, *mesh) of the region's real amplitude, as far as a grid of this shape shows them."""
    mesh = region.kind.mesh
    box = tuple(slice(round(SLOPE_MARGIN * cells)) for cells in shape)
    spectrum = Spectrum(mesh, torch.arange(math.prod(mesh), device=like.device).view(mesh)[box].flatten(), like.dtype)
    return resample(spectrum.image(spectrum.derivatives(region.kind, region.values)[0]), like.shape)


def wall(region: Region, like: Tensor) -> Tensor:
    """A lesion's wall alone, with an amplitude of one."""
    assert isinstance(region.kind, Lesion)
    return _map(region._replace(values=region.kind.painted(region.values, 0, 1)), like)


def cover(regions: Sequence[Region], like: Tensor) -> Tensor:
    """1 inside the distinct lesions and layers, and 0 elsewhere. A faint region may stand in for a smooth change."""
    covered, jump = torch.zeros_like(like), 0.0
    for region in sorted(regions, key=lambda region: float(region.values[0, 3])):  # the interfaces from the top down
        kind, values = region.kind, region.values.clone()
        if isinstance(kind, Lesion):
            distinct = float(values[0, :2].abs().max()) > DISTINCT
            values = kind.painted(values, distinct, distinct)
        else:
            above, jump = jump, jump + float(values[0, 0])
            values[0, 0], values[0, 2] = (abs(jump) > DISTINCT) - (abs(above) > DISTINCT), 0
        covered += _map(region._replace(values=values), like)
    return covered


def extent(region: Region, like: Tensor) -> Tensor:
    """The region with an amplitude of one and no wall of its own."""
    return speeds(region.kind, _plain(region), like)[0]


def _plain(region: Region) -> Tensor:
    amplitudes = constant((1, 0) if isinstance(region.kind, Lesion) else (1,), region.values.device)
    return torch.cat([amplitudes[None], region.values[:, len(amplitudes) :]], 1)


def untouched(drawn: Tensor, start: Tensor, reach: float) -> Tensor:
    """1 where no region lies within about `reach` cells, fading to 0 beside one."""
    covered = (drawn.abs() > EVIDENT * start.abs().max()).to(drawn.dtype)
    return (1 - 12 * smooth(covered, [reach / 2] * drawn.ndim)).clamp_min(0)


def speeds(kind: Kind, values: Tensor, like: Tensor) -> Tensor:
    """The amplitudes of speed (B, *mesh) for parameters (B, P)."""
    spectrum, window = _all_sines(kind.mesh, like.dtype, like.device)
    return resample(spectrum.image(spectrum(kind, values) * window), like.shape)


def _map(region: Region, like: Tensor) -> Tensor:
    return speeds(region.kind, region.values, like)[0]


@lru_cache(maxsize=3)
@making_constants()
def _all_sines(mesh: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> tuple[Spectrum, Tensor]:
    spectrum = Spectrum(mesh, torch.arange(math.prod(mesh), device=device), dtype)
    wavenumbers = dst_wavenumbers(mesh, spectrum.wavenumbers[0])
    # Fading the shortest sines out tames the ringing at edges. The data see only far longer ones.
    return spectrum, torch.exp(-((wavenumbers / (0.95 * math.pi)) ** 6).sum(0))
