"""A clinical probe's traces, from single scattering of one-way waves."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from fwi_torch.core.acquisition import Acquisition
from fwi_torch.core.grid import Range
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError
from fwi_torch.parallel.memory import batch_size
from fwi_torch.parallel.sharding import Shards
from fwi_torch.physics.one_way import OneWayPropagator
from fwi_torch.recording.recording import Recording

OVERSAMPLING = 4  # samples per period of the centre frequency
PULSE_FLOOR = 0.03  # of the pulse's peak; weaker frequencies are left out
SLANT = 2.5  # the longest recorded echo path, in depths
SHORTEST_WAVELENGTH = 1.2  # cells; the columns then still sample a wave at 25°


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
) -> Recording:
    """D(ω) = P(ω) · Eᵀ Uᵀ r U E w(ω), where U carries the elements' fields E w down to the scatterers r.

    It holds refraction, diffraction and attenuation. It leaves out multiple scattering, the echoes of interfaces,
    and waves steeper than 50°. Under `torch.distributed` each rank takes a share of the frequencies.

    Args:
        medium: Without speckle. Its top is the plane of the elements, and it spans their aperture.
        reflectivity: Of a point scatterer at the foot of each cell, on the medium's grid.
        acquisition: The probe and the transmits. Its frequencies are not used.
        band: Where the echoes' Gaussian spectrum is 6 dB down, in Hz.
        noise: White, as a share of the traces' RMS.
        seed: Of the noise.
        device: Where to work.
        progress: Called with the share that is done.
    """
    grid, slowest, centre = medium.grid, float(medium.speed.min()), sum(band) / 2
    if slowest / band[1] < SHORTEST_WAVELENGTH * max(grid.spacing):
        highest = slowest / (SHORTEST_WAVELENGTH * max(grid.spacing))
        raise InputError(f"the band reaches {band[1]:g} Hz, but the scatterers' cells hold {highest:.2g} Hz; lower it")
    rate, width = OVERSAMPLING * centre, (band[1] - band[0]) / 2
    start = float(acquisition.delays.min()) - 2 / width
    duration = float(acquisition.delays.max()) - start + SLANT * grid.domain.lengths[0] / slowest
    count = next_fast_len(math.ceil(duration * rate), real=True)
    frequencies = torch.fft.rfftfreq(count, 1 / rate, dtype=torch.float64, device="cpu")
    pulse = 0.5 ** ((frequencies - centre) / width).square() * (frequencies > 0)

    shards, speed = Shards.current(), medium.speed.to(device)
    bins = (pulse > PULSE_FLOOR).nonzero()[:, 0]
    bins = bins[shards.part(len(bins))]
    elements = _elements(acquisition, medium).to(speed.device, torch.complex64)
    scatterers = torch.nn.functional.pad(reflectivity.to(speed), [0, 0, 1, 0])
    spectra = elements.new_zeros(*acquisition.shape[1:], len(frequencies))
    batches = bins.split(batch_size(8 * len(spectra) * grid.size, speed.device)) if len(bins) else ()
    for index, some in enumerate(batches):
        sent = Acquisition(acquisition.probe, frequencies[some], acquisition.delays - start, acquisition.apodization)
        propagate = OneWayPropagator(grid, frequencies[some]).through(speed, medium.attenuation)
        fields, adjoint = torch.func.vjp(propagate, sent.weights().to(elements).transpose(0, 1) @ elements)[:2]
        heard = adjoint((fields * scatterers).conj())[0].conj() @ elements.T
        spectra[..., some] = heard.mT * pulse[some].to(heard)
        if progress:
            progress((index + 1) / len(batches))
    traces = torch.fft.irfft(shards.sum(spectra).cpu(), count)
    white = torch.randn(traces.shape, generator=torch.Generator().manual_seed(seed), device="cpu")
    return Recording(
        (traces / traces.square().mean().sqrt() + noise * white).numpy(),
        rate,
        torch.full((len(traces),), start, dtype=torch.float64, device="cpu").numpy(),
        acquisition.probe,
        acquisition.delays.numpy(),
        acquisition.apodization.numpy(),
        center_frequency=centre,
    )


def _elements(acquisition: Acquisition, medium: Medium) -> Tensor:
    """The share (E, X) of each column that each element covers."""
    step, probe = medium.grid.spacing[1], acquisition.probe
    distance = (medium.grid.axes["x"] - probe.positions[:, :1]).abs()
    return ((max(probe.width, step) / 2 - distance) / step + 0.5).clamp(0, 1)
