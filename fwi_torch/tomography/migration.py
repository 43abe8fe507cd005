"""Each plane wave's image of the echoes, focused through a map of speed."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.grid import Domain, Grid, Range
from fwi_torch.core.tensors import making_constants, phasor
from fwi_torch.linalg.spectral import gaussian_windows, mixed
from fwi_torch.parallel.memory import batch_size
from fwi_torch.physics.one_way import FULL_SINE, OneWayPropagator
from fwi_torch.recording.spectrum import fade
from fwi_torch.tomography.lens import lens_phases
from fwi_torch.tomography.plane_waves import SLANT, PlaneWaves

SHALLOWEST_ECHO = 0.8  # the least vertical wavenumber of an echo that is used, over twice the wave's
SLABS, THINNEST = 5, 4  # how often the record is cut shorter on the way down, and the fewest rows between two cuts
GUARD = 8.0  # pulse lengths that a cut keeps at each end, for the medium's own delays. The outer half is faded.
NODE_STEP = 1.0  # rad by which a kernel turns from one node to the next; cubic interpolation then errs by 2%
DRIFT = 0.02  # of the time to the map's foot, by which a sent wave may run ahead of a plane one or behind it
LEAST_SLOWNESS = 1e-4  # s/m, in depth, for a wave that a fast row would turn back
IMAGE_COPIES = 8.7  # the records, their products and the images take so many times the images' bytes, as measured


class _Slab(NamedTuple):
    """Rows that share a record of F frequencies, and the weights (nodes, F) of those.

    The propagator takes the nodes' frequencies, and then the record's.
    """

    rows: slice
    propagator: OneWayPropagator
    to_nodes: Tensor


class Migration:
    """I(x, z) = mean over ω of received(ω, x, z) · conj(sent(ω, x, z)), with both fields carried down through the map.

    The fields are computed only at the edges of the map's rows, which are wavelengths apart. Round each edge the
    image is then filled in as in a uniform medium, where every wavenumber's dependence on depth is known. That varies
    slowly with frequency, and so does the sent field once the plane wave's delay is taken out. So both are needed only
    at a few nodes of the band, and each row hears a short window of time. On the way down, the echoes of what lies
    above are cut from the record, which then needs fewer frequencies.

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
        steps = max(math.ceil(dz * (1 + DRIFT * rows) * (high - low) / (2 * NODE_STEP)), 4)
        self._nodes = waves.band[0] + self._width / steps * torch.arange(-1, steps + 2, device="cpu").to(offsets)
        self._sent_frequencies = self._nodes.clamp_min(waves.band[0] / 2)
        self._slabs: list[_Slab] = []
        for top in range(0, rows, thickness := max(math.ceil(rows / SLABS), THINNEST)):
            needed = self._width * SLANT * (rows - top + 0.5) * dz / waves.speed + 2 * GUARD
            count = min(count, next_fast_len(math.ceil(needed)))
            frequencies = waves.band[0] + self._width / count * torch.arange(count, device="cpu").to(offsets)
            own = slice(top, min(top + thickness, rows))
            cells = Grid(Domain(waves.x_range, (dz * own.start, dz * own.stop)), (own.stop - own.start, columns))
            to_nodes = _cubic((frequencies - self._nodes[:, None]) * steps / self._width) / count
            propagator = OneWayPropagator(cells, torch.cat([self._sent_frequencies, frequencies]))
            self._slabs.append(_Slab(own, propagator, to_nodes.to(like)))
        self._size = self._slabs[0].propagator.columns
        self._sines = (waves.angles.sin()[:, None] / waves.speed).to(like)  # in s/m
        self._across = self._sines * (self.x[::2] - self.x[::2].mean()).to(like)

    @property
    def memory(self) -> float:
        """Bytes of the kernels, a batch of waves' fields in the first slab, and all waves' records and images."""
        waves, slab = self._waves, self._slabs[0]
        records = (1.5 + 2.5 * min(self._batch(slab), len(waves.angles))) * len(slab.propagator.frequencies)
        images = IMAGE_COPIES * len(waves.angles) * len(self.z) * len(self.x)
        return self.kernel_memory + waves.sent.itemsize * (records * (slab.rows.stop + 1) * self._size + images)

    @property
    def kernel_memory(self) -> int:
        """The bytes that stay between two calls."""
        kernels = self._size * 2 * len(self._offsets) * len(self._nodes)
        tilts = len(self.x) // 2 * (len(self._nodes) + sum(len(slab.propagator.frequencies) for slab in self._slabs))
        return self._waves.sent.itemsize * len(self._waves.angles) * (kernels + tilts)

    def _batch(self, slab: _Slab) -> int:
        sent = self._waves.sent
        return batch_size(2 * len(slab.propagator.frequencies) * self._size * sent.itemsize, sent.device)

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
        vertical = (slowness.mean(1) ** 2 - self._sines**2).clamp_min(LEAST_SLOWNESS**2).sqrt()
        descents = pad(self._dz * vertical.cumsum(1), [1, 0]).T[..., None]  # (edges, T, 1): when each wave passes
        parts = []
        for slab, tilt in zip(self._slabs, self._tilts, strict=True):
            top, nodes = slab.rows.start, len(self._nodes)
            fields = self._shortened(fields, slab, descents[top].detach())
            propagate, products, leaving = slab.propagator._unchecked(slowness[slab.rows], is_uniform), [], []
            delays = phasor(self._rates(slab) * descents[top + (top > 0) : slab.rows.stop + 1])[..., None]
            for some in (slice(first, first + self._batch(slab)) for first in range(0, len(fields), self._batch(slab))):
                edges = propagate(fields[some])[1 if top else 0 :]
                timed = (edges * tilt[some]).mul_(delays[:, some])
                products.append(timed[:, :, :nodes] * mixed(slab.to_nodes, timed[:, :, nodes:], dim=2))
                leaving.append(edges[-1].clone())  # a view would keep all rows alive
            parts.append(self._filled_in(torch.cat(products, 1)))
            fields = torch.cat(leaving)
        # Filling in took the waves' own speed. The local one shifts the carrier, or each edge would leave a seam.
        excess = slowness.repeat_interleave(2, 1)[self._own_rows] - 1 / waves.speed
        turns = phasor(-2 * math.pi * sum(waves.band) * excess * self._offsets[:, None])
        return (torch.cat(parts, 1) * turns).conj_physical().flatten(1, 2)

    def _rates(self, slab: _Slab) -> Tensor:
        """In rad/s: the phases (nodes + F,) that take a delay from the sent field, and give it to the echoes."""
        rates = 2 * math.pi * (slab.propagator.frequencies - self._waves.band[0])
        return torch.cat([rates[: len(self._nodes)], -rates[len(self._nodes) :]]).to(self._across)

    @cached_property
    @making_constants()
    def _tilts(self) -> list[Tensor]:
        """Those phases for the plane waves' delays along the probe, (T, nodes + F, X) for each slab."""
        return [phasor(self._rates(slab)[:, None] * self._across[:, None]) for slab in self._slabs]

    @cached_property
    @making_constants()
    def _sent(self) -> Tensor:
        """At the nodes, (T, nodes, X)."""
        waves, like = self._waves, self._across
        width = self._width / min(len(self._nodes), len(waves.frequencies))
        means = gaussian_windows(self._nodes.clamp(*waves.band), waves.frequencies.double(), width / 2).to(like)
        rates = (2 * math.pi * (waves.frequencies - waves.band[0])).to(like)
        upright = mixed(means, waves.sent * phasor(rates[:, None] * self._across[:, None]), dim=1)
        return upright * self._tilts[0][:, : len(self._nodes)].conj()

    def _at_the_top(self, heard: Tensor, delay: Tensor) -> Tensor:
        """The sent field and then the conjugate heard one, (T, nodes + F, X), once they have passed the lens."""
        waves = self._waves
        late = phasor(2 * math.pi * waves.frequencies.to(delay)[:, None] * delay.relu())
        frequencies = torch.cat([self._sent_frequencies, waves.frequencies]).to(delay)
        lateral = 2 * math.pi * torch.fft.fftfreq(self._size, waves.pitch, dtype=delay.dtype, device=delay.device)
        turns = phasor(lens_phases(waves.lens, delay.relu() - delay, frequencies, lateral, waves.speed))
        spectra = torch.fft.fft(torch.cat([self._sent, (heard * late).conj()], 1), self._size)
        return torch.fft.ifft(spectra * turns)[..., : heard.shape[-1]]

    def _shortened(self, fields: Tensor, slab: _Slab, descent: Tensor) -> Tensor:
        """The fields (T, nodes + F, X) at a slab's frequencies. `descent` (T, 1) is the waves' time in s to its top.

        What is kept lasts from each wave's passing until the echoes of the map's foot have come back.
        """
        sent, heard = fields.tensor_split([len(self._nodes)], 1)
        before, count = heard.shape[1], slab.to_nodes.shape[1]
        if count == before:
            return fields
        # In samples, of which a pulse lasts one. A wave passes at another time at each column.
        starts = (GUARD - self._width * (self._across + descent) - count).round().long()
        index = torch.arange(count, device=fields.device)
        window = fade(torch.minimum(index + 0.5, count - index - 0.5).to(descent) / (GUARD / 2))
        traces = torch.fft.ifft(heard.mT)
        traces = torch.cat([traces, traces[..., :count]], -1).gather(-1, (starts % before)[..., None] + index)
        shifts = phasor(-2 * math.pi / count * (index[:, None] * index % count).to(descent))
        return torch.cat([sent, (torch.fft.fft(traces * window) * shifts[starts % count]).mT], 1)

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
