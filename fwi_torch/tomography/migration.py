"""Each plane wave's image of the echoes, focused through a map of speed."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fwi_torch.grid import Domain, Grid
from fwi_torch.physics.one_way import FULL_SINE, OneWayPropagator
from fwi_torch.resources import batch_size
from fwi_torch.tensors import phasor
from fwi_torch.tomography.plane_waves import PlaneWaves

SHALLOWEST_ECHO = 0.8  # the least vertical wavenumber of an echo that is used, over twice the wave's


class Migration:
    """I(x, z) = Σ_ω received(ω, x, z) · conj(sent(ω, x, z)), with both fields carried down through the map.

    The fields are computed only at the edges of the map's rows, which are wavelengths apart. Round each edge the
    image is then filled in as in a uniform medium, where every wavenumber's dependence on depth is known.

    Args:
        waves: On the device to work on.
        grid: Of the maps. It starts at the waves' surface, and spans their columns.
        rows: How many of its rows to image.

    Attributes:
        z: The images' rows in m, as float64 on the CPU.
        x: Their columns, half a pitch apart, since the product of two fields has twice their bandwidth.
        depth_band: The vertical wavenumbers in rad/m that the images' rows stand for.
    """

    def __init__(self, waves: PlaneWaves, grid: Grid, rows: int) -> None:
        self._waves, self._rows, like = waves, rows, waves.sent.real
        dz, columns = grid.spacing[0], waves.sent.shape[-1]
        domain = Domain(waves.x_range, (waves.surface, waves.surface + rows * dz))
        self._propagator = OneWayPropagator(Grid(domain, (rows, columns)), waves.frequencies)
        self._wavenumbers = (2 * math.pi * waves.frequencies / waves.speed).to(like)
        low, high = (4 * math.pi * frequency / waves.speed for frequency in waves.band)
        finer = math.ceil(dz * (high - SHALLOWEST_ECHO * low) / (2 * math.pi))
        self.depth_band = high - 2 * math.pi * finer / dz, high
        offsets = (torch.arange(finer, dtype=torch.float64, device="cpu") - (finer - 1) / 2) * dz / finer
        edges = torch.arange(rows + 1, device="cpu")[:, None]
        self.z = (waves.surface + dz * edges + offsets).flatten()
        self.x = waves.first_column + waves.pitch / 2 * torch.arange(2 * columns, dtype=torch.float64, device="cpu")
        self._offsets = offsets.to(like)
        self._own_rows = (edges - (offsets < 0).long()).clamp(0, rows - 1).to(like.device)
        position = ((self.x[::2] - grid.axes["x"][0]) / grid.spacing[1]).clamp(0, grid.shape[1] - 1)
        self._to_columns = (1 - (position - torch.arange(grid.shape[1], device="cpu")[:, None]).abs()).relu().to(like)

    @property
    def memory(self) -> int:
        """Bytes of the propagator's tables, one wave's fields and products, and the images."""
        table = len(self._wavenumbers) * self._propagator.columns * (self._rows + 1 + 2 * len(self._offsets))
        return 8 * (12 * table + 4 * len(self._waves.angles) * len(self.z) * len(self.x))

    def __call__(self, speed: Tensor, delay: float = 0.0) -> Tensor:
        """The complex images (T, z, x), for a map in m/s and echoes that come `delay` s late."""
        waves, slowness = self._waves, (1 / speed[: self._rows]) @ self._to_columns
        propagate = self._propagator.through(1 / slowness)
        returning = (waves.heard * phasor(self._wavenumbers * waves.speed * delay)[:, None]).conj()
        images = waves.sent.new_empty(len(waves.angles), self._rows + 1, len(self._offsets), len(self.x))
        batch = batch_size(4 * waves.sent.shape[1:].numel() * waves.sent.itemsize, speed.device)
        for start in range(0, len(images), batch):
            part = slice(start, start + batch)
            sent, heard = propagate(torch.stack([waves.sent[part], returning[part]]))
            images[part] = self._filled_in(sent * heard, waves.angles[part].to(slowness))
        # Filling in took the waves' own speed. The local one shifts the carrier, or each edge would leave a seam.
        excess = slowness.repeat_interleave(2, 1)[self._own_rows] * waves.speed - 1
        return (images.conj() * phasor(2 * self._wavenumbers.mean() * excess * self._offsets[:, None])).flatten(1, 2)

    def _filled_in(self, products: Tensor, angles: Tensor) -> Tensor:
        """From the fields' products (B, F, edges, X) to the images' conjugates (B, edges, offsets, 2 X)."""
        size, pitch, k = self._propagator.columns, self._waves.pitch, self._wavenumbers
        lateral = 2 * math.pi * torch.fft.fftfreq(2 * size, pitch / 2, dtype=k.dtype, device=k.device)
        # The product's spectrum is aliased. The pitch samples the received wavenumber of one alias in two.
        received = (lateral.view(2, size).T[..., None] + k * angles.sin()[:, None, None, None]).abs()
        heard = (received < math.pi / pitch) & (received < FULL_SINE * k)
        vertical = k * angles.cos()[:, None, None, None] + (k**2 - received**2).relu().sqrt()
        kernel = phasor(-vertical[..., None, :] * self._offsets[:, None], heard[..., None, :].to(k))
        spectra = kernel.flatten(2, 3) @ torch.fft.fft(products, size).permute(0, 3, 1, 2).contiguous()
        spectra = spectra.unflatten(2, (2, -1)).permute(0, 4, 3, 2, 1).flatten(3)
        return torch.fft.ifft(spectra)[..., : len(self.x)]
