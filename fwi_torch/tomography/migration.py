"""Each plane wave's image of the echoes, focused through a map of speed."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.tensors import phasor
from fwi_torch.parallel.memory import batch_size
from fwi_torch.physics.one_way import FULL_SINE, OneWayPropagator
from fwi_torch.tomography.lens import lens_phases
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
        """Bytes of the propagator's tables, a batch of waves' fields and products, the kernels and the images."""
        count, plane = len(self._waves.angles), len(self._wavenumbers) * self._propagator.columns
        fields = (6 + 6 * min(self._batch, count)) * plane * (self._rows + 1)
        return 8 * (fields + count * (2 * plane * len(self._offsets) + 8 * len(self.z) * len(self.x)))

    @property
    def _batch(self) -> int:
        sent = self._waves.sent
        return batch_size(4 * sent.shape[1:].numel() * sent.itemsize, sent.device)

    def __call__(self, speed: Tensor, delay: float = 0.0) -> Tensor:
        """The complex images (T, z, x), for a map in m/s and echoes that come `delay` s late, as `lens.py` has it."""
        waves, slowness = self._waves, (1 / speed[: self._rows]) @ self._to_columns
        propagate = self._propagator.through(1 / slowness)
        returning = (waves.heard * phasor(self._wavenumbers * waves.speed * max(delay, 0.0))[:, None]).conj()
        surface = self._through_lens(torch.stack([waves.sent, returning]), delay)
        images = waves.sent.new_empty(len(waves.angles), self._rows + 1, len(self._offsets), len(self.x))
        for start in range(0, len(images), self._batch):
            part = slice(start, start + self._batch)
            sent, heard = propagate(surface[:, part])
            images[part] = self._filled_in(sent * heard, self._kernels[part])
        # Filling in took the waves' own speed. The local one shifts the carrier, or each edge would leave a seam.
        excess = slowness.repeat_interleave(2, 1)[self._own_rows] * waves.speed - 1
        return (images.conj() * phasor(2 * self._wavenumbers.mean() * excess * self._offsets[:, None])).flatten(1, 2)

    def _through_lens(self, fields: Tensor, delay: float) -> Tensor:
        """From the elements' fields (..., F, X) to those at the top of the map."""
        waves, size = self._waves, self._propagator.columns
        if not fields.numel() or (waves.lens is None and delay >= 0):
            return fields
        lateral = 2 * math.pi * torch.fft.fftfreq(size, waves.pitch, dtype=torch.float64, device="cpu")
        turns = phasor(lens_phases(waves.lens, delay, waves.frequencies, lateral, waves.speed)).to(fields)
        return torch.fft.ifft(torch.fft.fft(fields, size) * turns)[..., : fields.shape[-1]]

    def _filled_in(self, products: Tensor, kernels: Tensor) -> Tensor:
        """From the fields' products (B, F, edges, X) to the images' conjugates (B, edges, offsets, 2 X)."""
        spectra = kernels @ torch.fft.fft(products, self._propagator.columns).permute(0, 3, 1, 2).contiguous()
        spectra = spectra.unflatten(2, (2, -1)).permute(0, 4, 3, 2, 1).flatten(3)
        return torch.fft.ifft(spectra)[..., : len(self.x)]

    @cached_property
    def _kernels(self) -> Tensor:
        """(T, columns, 2 offsets, F): how each wavenumber of the products goes on above and below an edge."""
        size, pitch, k = self._propagator.columns, self._waves.pitch, self._wavenumbers
        lateral = 2 * math.pi * torch.fft.fftfreq(2 * size, pitch / 2, dtype=k.dtype, device=k.device)
        kernels = self._waves.sent.new_empty(len(self._waves.angles), size, 2 * len(self._offsets), len(k))
        for kernel, angle in zip(kernels, self._waves.angles.tolist(), strict=True):
            # The product's spectrum is aliased. The pitch samples the received wavenumber of one alias in two.
            received = (lateral.view(2, size).T[..., None] + k * math.sin(angle)).abs()
            heard = (received < math.pi / pitch) & (received < FULL_SINE * k)
            vertical = k * math.cos(angle) + (k**2 - received**2).relu().sqrt()
            kernel.copy_(phasor(-vertical[:, :, None] * self._offsets[:, None], heard[:, :, None].to(k)).flatten(1, 2))
        return kernels
