"""Each plane wave's image of the echoes, focused through a map of speed."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from fwi_torch.core.grid import Domain, Grid, Range
from fwi_torch.core.tensors import making_constants, phasor
from fwi_torch.linalg.spectral import mixed
from fwi_torch.parallel.memory import batch_size
from fwi_torch.physics.one_way import FULL_SINE, OneWayPropagator
from fwi_torch.recording.spectrum import fade
from fwi_torch.tomography.lens import lens_phases
from fwi_torch.tomography.plane_waves import SLANT, PlaneWaves

SHALLOWEST_ECHO = 0.8  # the least vertical wavenumber of an echo that is used, over twice the wave's
SLABS, THINNEST = 5, 4  # how often the record is cut shorter on the way down, and the fewest rows between two cuts
GUARD = 8.0  # pulse lengths that a cut keeps at each end, for the medium's own delays. The outer half is faded.
NODE_STEP = 1.0  # rad by which a kernel turns from one node to the next; cubic interpolation then errs by 2%
IMAGE_COPIES = 8.7  # the records, their products and the images take so many times the images' bytes, as measured


class _Slab(NamedTuple):
    """Rows that share a record's length: their propagator, and the weights (nodes, F) of its frequencies."""

    rows: slice
    propagator: OneWayPropagator
    to_nodes: Tensor


class Migration:
    """I(x, z) = mean over ω of received(ω, x, z) · conj(sent(ω, x, z)), with both fields carried down through the map.

    The fields are computed only at the edges of the map's rows, which are wavelengths apart. Round each edge the
    image is then filled in as in a uniform medium, where every wavenumber's dependence on depth is known. That varies
    slowly with frequency, so it is done at a few nodes of the band. On the way down, the echoes of what lies above
    are cut from the record, which then needs fewer frequencies.

    Args:
        waves: On the device and in the precision to work in.
        grid: Of the maps. It starts at the waves' surface, and spans their columns.
        band: In Hz, for which to space the images' rows. None is the waves' own.

    Attributes:
        z: The images' rows in m, as float64 on the CPU.
        x: Their columns, half a pitch apart, since the product of two fields has twice their bandwidth.
        depth_band: The vertical wavenumbers in rad/m that the images' rows stand for.
    """

    def __init__(self, waves: PlaneWaves, grid: Grid, band: Range | None = None) -> None:
        self._waves, like, rows = waves, waves.sent.real, grid.shape[0]
        self._dz, columns = (dz := grid.spacing[0]), waves.sent.shape[-1]
        low, high = (4 * math.pi * frequency / waves.speed for frequency in band or waves.band)
        finer = math.ceil(dz * (high - SHALLOWEST_ECHO * low) / (2 * math.pi))
        self.depth_band = high - 2 * math.pi * finer / dz, high
        offsets = (torch.arange(finer, dtype=torch.float64, device="cpu") - (finer - 1) / 2) * dz / finer
        edges = torch.arange(rows + 1, device="cpu")[:, None]
        self.z = (waves.surface + dz * edges + offsets).flatten()
        self.x = waves.first_column + waves.pitch / 2 * torch.arange(2 * columns, dtype=torch.float64, device="cpu")
        self._offsets = offsets.to(like)
        self._own_rows = (edges - (offsets < 0).long()).clamp(0, rows - 1).to(like.device)
        position = ((self.x[::2] - grid.axes["x"][0]) / grid.spacing[1]).clamp(0, grid.shape[1] - 1)
        linear = (1 - (position - torch.arange(grid.shape[1], device="cpu")[:, None]).abs()).relu()
        # Interpolation alone would blur a lesion's sides, for which the fit would make up by a higher speed.
        bends = torch.cat([linear[:1], linear, linear[-1:]]).diff(2, dim=0)
        self._to_columns = (linear - bends / 8).to(like)

        count = len(waves.frequencies)
        self._width = (waves.band[1] - waves.band[0]) * count / max(count - 1, 1)
        steps = max(math.ceil(dz * (high - low) / (2 * NODE_STEP)), 4)
        self._nodes = waves.band[0] + self._width / steps * torch.arange(-1, steps + 2, device="cpu").to(offsets)
        self._slabs: list[_Slab] = []
        for top in range(0, rows, thickness := max(math.ceil(rows / SLABS), THINNEST)):
            needed = self._width * SLANT * (rows - top + 0.5) * dz / waves.speed + 2 * GUARD
            count = min(count, next_fast_len(math.ceil(needed)))
            frequencies = waves.band[0] + self._width / count * torch.arange(count, device="cpu").to(offsets)
            own = slice(top, min(top + thickness, rows))
            cells = Grid(Domain(waves.x_range, (dz * own.start, dz * own.stop)), (own.stop - own.start, columns))
            to_nodes = _cubic((frequencies - self._nodes[:, None]) * steps / self._width) / count
            self._slabs.append(_Slab(own, OneWayPropagator(cells, frequencies), to_nodes.to(like)))
        self._size = self._slabs[0].propagator.columns
        self._across = (waves.angles.sin()[:, None] * (self.x[::2] - self.x[::2].mean()) / waves.speed).to(like)
        self._cosines = waves.angles.cos()[:, None].to(like)

    @property
    def memory(self) -> float:
        """Bytes of the kernels, a batch of waves' fields in the first slab, and all waves' records and images."""
        waves, slab = self._waves, self._slabs[0]
        fields = (0.5 + 3 * min(self._batch(slab), len(waves.angles))) * len(waves.frequencies) * (slab.rows.stop + 1)
        images = IMAGE_COPIES * len(waves.angles) * len(self.z) * len(self.x)
        return self.kernel_memory + waves.sent.itemsize * (fields * self._size + images)

    @property
    def kernel_memory(self) -> int:
        """The bytes that stay between two calls."""
        waves = self._waves
        return waves.sent.itemsize * len(waves.angles) * self._size * 2 * len(self._offsets) * len(self._nodes)

    def _batch(self, slab: _Slab) -> int:
        sent = self._waves.sent
        return batch_size(4 * slab.to_nodes.shape[1] * self._size * sent.itemsize, sent.device)

    def __call__(self, slowness: Tensor, delay: Tensor | float = 0.0, heard: Tensor | None = None) -> Tensor:
        """The complex images (T, z, x). They are differentiable in all three arguments.

        Args:
            slowness: The map (Z, X) in s/m, or one value () for a uniform medium, which costs half as much.
            delay: By how much the echoes come late, in s, as `lens.py` has it.
            heard: Echoes (T, F, X) in place of the waves' own.
        """
        waves, is_uniform, shape = self._waves, not slowness.ndim, (self._slabs[-1].rows.stop, len(self.x) // 2)
        slowness = slowness.expand(shape) if is_uniform else slowness @ self._to_columns
        if not len(waves.angles):  # a rank may have no share
            return waves.sent.new_empty(0, len(self.z), len(self.x))
        fields = self._at_the_top(waves.heard if heard is None else heard, slowness.new_zeros(()) + delay)
        parts = []
        for slab in self._slabs:
            fields = self._shortened(fields, slab, self._dz * slowness[: slab.rows.start].mean(1).sum())
            propagate, products, leaving = slab.propagator._unchecked(slowness[slab.rows], is_uniform), [], []
            for some in fields.split(self._batch(slab), 1):
                edges = propagate(some)[1 if slab.rows.start else 0 :]
                products.append(mixed(slab.to_nodes, edges[:, 0] * edges[:, 1], dim=2))
                leaving.append(edges[-1].clone())  # a view would keep all rows alive
            parts.append(self._filled_in(torch.cat(products, 1)))
            fields = torch.cat(leaving, 1)
        # Filling in took the waves' own speed. The local one shifts the carrier, or each edge would leave a seam.
        excess = slowness.repeat_interleave(2, 1)[self._own_rows] - 1 / waves.speed
        turns = phasor(-2 * math.pi * sum(waves.band) * excess * self._offsets[:, None])
        return (torch.cat(parts, 1) * turns).conj_physical().flatten(1, 2)

    def _at_the_top(self, heard: Tensor, delay: Tensor) -> Tensor:
        """The sent and the conjugate heard fields (2, T, F, X), once they have passed the lens."""
        waves, frequencies = self._waves, self._waves.frequencies.to(delay)
        late = phasor(2 * math.pi * frequencies[:, None] * delay.relu())
        lateral = 2 * math.pi * torch.fft.fftfreq(self._size, waves.pitch, dtype=delay.dtype, device=delay.device)
        turns = phasor(lens_phases(waves.lens, delay.relu() - delay, frequencies, lateral, waves.speed))
        spectra = torch.fft.fft(torch.stack([waves.sent, (heard * late).conj()]), self._size)
        return torch.fft.ifft(spectra * turns)[..., : heard.shape[-1]]

    def _shortened(self, fields: Tensor, slab: _Slab, descent: Tensor) -> Tensor:
        """The fields (2, T, F, X) at a slab's frequencies. `descent` is the time in s straight down to its top.

        What is kept lasts from each wave's passing until the echoes of the map's foot have come back.
        """
        before, count = fields.shape[2], slab.to_nodes.shape[1]
        if count == before:
            return fields
        # In samples, of which a pulse lasts one. A wave passes at another time at each column.
        passing = self._width * (self._across + self._cosines * descent.detach())
        starts = torch.stack([passing - GUARD, GUARD - passing - count]).round().long()
        index = torch.arange(count, device=fields.device)
        window = fade(torch.minimum(index + 0.5, count - index - 0.5).to(descent) / (GUARD / 2))
        traces = torch.fft.ifft(fields.mT)
        traces = torch.cat([traces, traces[..., :count]], -1).gather(-1, (starts % before)[..., None] + index)
        shifts = phasor(-2 * math.pi / count * (index[:, None] * index % count).to(descent))
        return (torch.fft.fft(traces * window) * shifts[starts % count]).mT

    def _filled_in(self, products: Tensor) -> Tensor:
        """From the fields' products (edges, T, nodes, X) to the images' conjugates (T, edges, offsets, 2 X)."""
        spectra = self._kernels @ torch.fft.fft(products, self._size).permute(1, 3, 2, 0).contiguous()
        spectra = spectra.unflatten(2, (2, -1)).permute(0, 4, 3, 2, 1).flatten(3)
        return torch.fft.ifft(spectra)[..., : len(self.x)]

    @cached_property
    @making_constants()
    def _kernels(self) -> Tensor:
        """(T, columns, 2 offsets, nodes): how each wavenumber of the products goes on above and below an edge."""
        pitch, k = self._waves.pitch, (2 * math.pi / self._waves.speed * self._nodes).to(self._offsets)
        lateral = 2 * math.pi * torch.fft.fftfreq(2 * self._size, pitch / 2, dtype=k.dtype, device=k.device)
        angles = self._waves.angles.to(k)[:, None, None, None]
        # The product's spectrum is aliased. The pitch samples the received wavenumber of one alias in two.
        received = (lateral.view(2, -1).T[..., None] + k * angles.sin()).abs()
        heard = ((received < math.pi / pitch) & (received < FULL_SINE * k)).to(k)
        vertical = k * angles.cos() + (k**2 - received**2).relu().sqrt()
        return phasor(-vertical[..., None, :] * self._offsets[:, None], heard[..., None, :]).flatten(2, 3)


def _cubic(distance: Tensor) -> Tensor:
    """The weights of Catmull-Rom interpolation, at distances in steps."""
    d = distance.abs()
    return torch.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, (2 - d).relu() ** 2 * (1 - d) / 2)
