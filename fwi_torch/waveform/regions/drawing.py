"""Regions as maps on the mesh."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from fwi_torch.core.tensors import making_constants
from fwi_torch.linalg.spectral import dst_basis, resample, resampling_matrix, smooth, transform
from fwi_torch.physics.unknowns import stacked
from fwi_torch.waveform.regions.boundary import SPEED_JUMP
from fwi_torch.waveform.regions.interface import DEPTH, FADE, THICKNESS
from fwi_torch.waveform.regions.lesion import Lesion
from fwi_torch.waveform.regions.shapes import Kind, Region, interfaces_among, lesions_among
from fwi_torch.waveform.regions.spectrum import Spectrum

EVIDENT = 0.2  # of the starting map's peak; a region this strong takes over from it
SLOPE_MARGIN = 1.1  # DST modes per cell
DISTINCT = 0.22  # typical contrasts; a fainter region does not hide the blobs


def draw(regions: Sequence[Region], like: Tensor) -> Tensor:
    """The amplitudes (unknowns, *mesh) of the regions, resampled to the mesh of the map `like`."""
    maps = stacked(speed=torch.zeros_like(like))
    for region in regions:
        (speed, density), (inside, _) = amplitudes(region.kind, torch.cat([region.values, _plain(region)]), like)
        maps += stacked(speed=speed, loss=region.loss * inside, density=density)
    return maps


def refined(region: Region, mesh: Sequence[int]) -> Region:
    """The same region, with its cells halved until they are as fine as the mesh's."""
    kind, values = region.kind, region.values
    while any(own < cells for own, cells in zip(kind.mesh, mesh, strict=True)):
        kind, values = kind.halved(values)
    return region._replace(kind=kind, values=values)


def slopes(region: Region, like: Tensor, shape: Sequence[int]) -> Tensor:
    """The derivatives (P, *mesh) of the region's real amplitude, as far as a grid of this shape shows them."""
    mesh = region.kind.mesh
    box = tuple(slice(round(SLOPE_MARGIN * cells)) for cells in shape)
    spectrum = Spectrum(
        mesh, torch.arange(math.prod(mesh), device=like.device).view(mesh)[box].flatten(), like.dtype, 1
    )
    return resample(spectrum.image(spectrum.derivatives(region.kind, region.values)[0, :, 0]), like.shape)


def capsule(region: Region, like: Tensor) -> Tensor:
    """A lesion's capsule alone, with an amplitude of one."""
    assert isinstance(region.kind, Lesion)
    return _map(region._replace(values=region.kind.painted(region.values, 0, 1)), like)


def cover(regions: Sequence[Region], like: Tensor) -> Tensor:
    """1 inside the distinct lesions and layers, and 0 elsewhere. A faint region may stand in for a smooth change."""
    covered, jump = torch.zeros_like(like), 0.0
    for lesion in lesions_among(regions):
        assert isinstance(lesion.kind, Lesion)
        distinct = float(lesion.strength > DISTINCT)
        covered += _map(lesion._replace(values=lesion.kind.painted(lesion.values, distinct, distinct)), like)
    for interface in sorted(interfaces_among(regions), key=lambda region: float(region.values[0, DEPTH])):
        values = _plain(interface)
        above, jump = jump, jump + float(interface.values[0, SPEED_JUMP])
        values[0, SPEED_JUMP], values[0, FADE] = (abs(jump) > DISTINCT) - (abs(above) > DISTINCT), 0
        covered += _map(interface._replace(values=values), like)
    return covered


def extent(region: Region, like: Tensor) -> Tensor:
    """The region with an amplitude of one and no capsule of its own."""
    return _map(region._replace(values=_plain(region)), like)


def _plain(region: Region) -> Tensor:
    values = region.values.clone()
    if isinstance(region.kind, Lesion):
        return region.kind.painted(values, 1, 0.5)
    values[:, :THICKNESS] = 0
    values[:, SPEED_JUMP] = 1
    return values


def untouched(drawn: Tensor, start: Tensor, reach: float) -> Tensor:
    """1 where no region lies within about `reach` cells, fading to 0 beside one."""
    covered = (drawn.abs() > EVIDENT * start.abs().max()).to(drawn.dtype)
    return (1 - 12 * smooth(covered, [reach / 2] * drawn.ndim)).clamp_min(0)


def amplitudes(kind: Kind, values: Tensor, like: Tensor) -> Tensor:
    """The maps of speed and density (B, 2, *mesh) for parameters (B, P)."""
    coefficients = _all_modes(kind.mesh, like.dtype, like.device)(kind, values).unflatten(-1, kind.mesh)
    return transform(
        coefficients, [_onto(*sizes, like.dtype, like.device) for sizes in zip(kind.mesh, like.shape, strict=True)]
    )


def _map(region: Region, like: Tensor) -> Tensor:
    return amplitudes(region.kind, region.values, like)[0, SPEED_JUMP]


@lru_cache(maxsize=3)
@making_constants()
def _all_modes(mesh: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Spectrum:
    return Spectrum(mesh, torch.arange(math.prod(mesh), device=device), dtype)


@lru_cache(maxsize=16)
@making_constants()
def _onto(modes: int, cells: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(cells, modes): from the DST along one axis to a map's values."""
    # Fading the shortest modes out tames the ringing at edges. The data see only far longer ones.
    shares = torch.arange(1, modes + 1, dtype=dtype, device=device) / (0.95 * (modes + 1))
    sines = dst_basis(modes, dtype, device) * torch.exp(-(shares**6))
    return sines if cells == modes else resampling_matrix(modes, cells, dtype, device) @ sines
