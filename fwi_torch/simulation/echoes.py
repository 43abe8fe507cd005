"""A clinical probe's traces, from single scattering of one-way waves on a given grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Grid, Range
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError
from fwi_torch.parallel.memory import batch_size, require_memory
from fwi_torch.parallel.sharding import Shards
from fwi_torch.phantoms.speckle import white_noise
from fwi_torch.physics.one_way import OneWayPropagator
from fwi_torch.recording.recording import Lens, Recording
from fwi_torch.simulation.in_batches import Batches, InBatches

OVERSAMPLING = 4  # samples per period of the centre frequency
PULSE_FLOOR = 0.03  # of the pulse's peak; weaker frequencies are left out
SLANT = 2.5  # the longest recorded echo path, in depths
SHORTEST_WAVELENGTH = 1.2  # cells; the columns then still sample a wave at 25°
FIELD_COPIES, TABLE_COPIES = 4, 12  # alive at once in the forward pass
TRACE_COPIES = 5  # after it, while the noise is added


@dataclass(frozen=True)
class Record:
    """The traces' time axis and their pulse.

    Attributes:
        band: Where the pulse's Gaussian spectrum is 6 dB down, in Hz.
        start: The first sample's time, in s.
        count: Of the samples.
    """

    band: Range
    start: float
    count: int

    @classmethod
    def reaching(cls, depth: float, slowest: float, acquisition: Acquisition, band: Range) -> Record:
        """From before the first firing until the slanted echoes from `depth` (m) are back at `slowest` (m/s)."""
        start = float(acquisition.delays.min()) - 4 / (band[1] - band[0])
        duration = float(acquisition.delays.max()) - start + SLANT * depth / slowest
        return cls(band, start, next_fast_len(math.ceil(duration * OVERSAMPLING * sum(band) / 2), real=True))

    @property
    def centre(self) -> float:
        return sum(self.band) / 2

    @property
    def rate(self) -> float:
        return OVERSAMPLING * self.centre

    def pulse(self) -> tuple[Tensor, Tensor]:
        """The frequencies of the traces' real Fourier transform in Hz, and the pulse's spectrum there."""
        frequencies = torch.fft.rfftfreq(self.count, 1 / self.rate, dtype=torch.float64, device="cpu")
        offsets = (frequencies - self.centre) / (self.band[1] - self.centre)
        return frequencies, 0.5 ** offsets.square() * (frequencies > 0)


def simulate_echoes(
    medium: Medium,
    reflectivity: Tensor,
    acquisition: Acquisition,
    band: Range,
    *,
    noise: float = 0.0,
    seed: int = 0,
    device: torch.device | None = None,
    progress: Callable[[float], None] | None = None,
    lens: Lens | None = None,
) -> Recording:
    """The traces of `echo_traces`, scaled to an RMS of one, with white noise of the deviation `noise` from `seed`."""
    grid, slowest = medium.grid, float(medium.speed.min())
    if slowest / band[1] < SHORTEST_WAVELENGTH * max(grid.spacing):
        highest = slowest / (SHORTEST_WAVELENGTH * max(grid.spacing))
        raise InputError(f"the band reaches {band[1]:g} Hz, but the scatterers' cells hold {highest:.2g} Hz; lower it")
    record = Record.reaching(grid.domain.lengths[0], slowest, acquisition, band)
    medium = replace(medium, speed=medium.speed.to(device, torch.float32))
    traces = echo_traces(medium, reflectivity, acquisition, record, lens, progress).cpu()
    white = white_noise(traces.shape, torch.Generator().manual_seed(seed))
    return Recording(
        (traces / traces.square().mean().sqrt() + noise * white).numpy(),
        record.rate,
        torch.full((len(traces),), record.start, dtype=torch.float64, device="cpu").numpy(),
        acquisition.probe,
        acquisition.delays.numpy(),
        acquisition.apodization.numpy(),
        center_frequency=record.centre,
        lens=lens,
    )


def echo_traces(
    medium: Medium,
    reflectivity: Tensor,
    acquisition: Acquisition,
    record: Record,
    lens: Lens | None = None,
    progress: Callable[[float], None] | None = None,
) -> Tensor:
    """The traces (T, R, N) of D(ω) = P(ω) · Eᵀ Uᵀ r U E w(ω), where U carries the fields E w down to the scatterers r.

    They are differentiable in the speed, the attenuation and the reflectivity, and follow the speed's device and
    precision. Under `torch.distributed` each rank takes a share of the frequencies.

    Args:
        medium: Its top is the plane of the elements, or the lens's face, and it spans their aperture.
        reflectivity: Of a point scatterer at the foot of each cell, on the medium's grid.
        acquisition: The probe and the transmits. Its frequencies are not used.
        record: The time axis and the pulse.
        lens: Part of E. Its delay straight down is off the clock, as a scanner takes it off.
        progress: Called with the share that is done.
    """
    grid, like, shards = medium.grid, medium.speed, Shards.current()
    frequencies, pulse = record.pulse()
    bins = (pulse > PULSE_FLOOR).nonzero()[:, 0]
    bins = bins[shards.part(len(bins))]
    elements = _elements(acquisition.probe, grid).to(like.device, like.dtype.to_complex())
    delays = acquisition.delays - record.start

    def spectra(some: Tensor, speed: Tensor, attenuation: Tensor, scatterers: Tensor) -> Tensor:
        weights = Acquisition(acquisition.probe, frequencies[some], delays, acquisition.apodization).weights()
        downward = OneWayPropagator(grid, frequencies[some]).through(speed, attenuation)

        def propagate(surface: Tensor) -> Tensor:
            return downward(_through_lens(surface, lens, frequencies[some], grid.spacing[1]) if lens else surface)

        fields, adjoint = torch.func.vjp(propagate, weights.to(elements).transpose(0, 1) @ elements)[:2]
        heard = adjoint((fields * torch.nn.functional.pad(scatterers, [0, 0, 1, 0])).conj())[0].conj() @ elements.T
        return heard.mT * pulse[some].to(heard)

    # Only frequencies whose absorbers are equally wide share a batch, so that the traces do not depend on its size.
    alike = groupby(bins.tolist(), lambda index: OneWayPropagator(grid, frequencies[index, None]).columns)
    size = _batch_size(grid, acquisition, like.device)
    indices = [some for _, own in alike for some in bins.new_tensor(list(own)).split(size)]
    batches = Batches(spectra, indices, (*acquisition.shape[1:], len(frequencies)), shards, progress)
    return torch.fft.irfft(
        InBatches.apply(batches, like, medium.attenuation.to(like), reflectivity.to(like)), record.count
    )


def require_echo_memory(grid: Grid, acquisition: Acquisition, record: Record, device: torch.device) -> None:
    """Refuse, before a map is drawn on the grid, a scan whose fields and traces do not fit in single precision."""
    _, transmits, elements = acquisition.shape
    cells = (grid.shape[0] + 1) * OneWayPropagator(grid, [record.centre]).columns
    fields = 8 * cells * _batch_size(grid, acquisition, device) * (FIELD_COPIES * transmits + TABLE_COPIES)
    traces = 4 * transmits * elements * record.count
    needed = max(fields + traces, TRACE_COPIES * traces)
    with Shards.current().together():
        require_memory(needed, device, "shrink the medium, lower the band, or use fewer transmits")


def _batch_size(grid: Grid, acquisition: Acquisition, device: torch.device) -> int:
    """How many frequencies to propagate at once."""
    return batch_size(8 * len(acquisition.delays) * grid.size, device)


def _elements(probe: Probe, grid: Grid) -> Tensor:
    """The share (E, X) of each column that each element covers."""
    step = grid.spacing[1]
    distance = (grid.axes["x"] - probe.positions[:, :1].cpu()).abs()
    return ((max(probe.width, step) / 2 - distance) / step + 0.5).clamp(0, 1)


def _through_lens(fields: Tensor, lens: Lens, frequencies: Tensor, step: float) -> Tensor:
    """Fields (..., F, X) on columns `step` apart after a layer: exp(-j d (kz - k)) in each lateral wavenumber."""
    columns = fields.shape[-1]
    padded = next_fast_len(2 * columns)
    k = 2 * math.pi * frequencies[:, None] / lens.speed
    lateral = 2 * math.pi * torch.fft.fftfreq(padded, step, dtype=k.dtype, device=k.device)
    vertical = (k**2 - lateral**2 + 0j).sqrt().conj()  # the root that makes evanescent waves decay
    transfer = torch.exp(-1j * lens.thickness * (vertical - k)).to(fields)
    return torch.fft.ifft(torch.fft.fft(fields, padded) * transfer)[..., :columns]
