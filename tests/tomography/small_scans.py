"""A small nodule's echoes. Every element fires alone, once, and any other transmits are made from that."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from scipy.io import savemat
from scipy.signal import hilbert

import fwi_torch as fwi
from fwi_torch.core.regrid import regrid
from fwi_torch.io.options import Options
from fwi_torch.io.recording_setup import measure
from fwi_torch.recording.echoes import Echoes
from fwi_torch.simulation.echoes import simulate_echoes

TISSUE, NODULE = 1555.0, 1600.0
CENTRE, RADIUS = (0.5e-3, 8e-3), 2.8e-3
INSIDE = fwi.Outline.ellipse(CENTRE, 0.7 * RADIUS)
QUICK = fwi.Method(admm_iterations=75)
ANGLES = np.radians(np.arange(-20, 21, 4))


def true_speed(grid, scale=1.0):
    z, x = torch.meshgrid(*(axis / scale for axis in grid.axes.values()), indexing="ij")
    speed = torch.where(torch.hypot(x - CENTRE[0], z - CENTRE[1]) < RADIUS, NODULE, TISSUE)
    return speed.where(z > 0.5e-3, 1540.0)


@cache
def single_elements(elements=56, pitch=0.3e-3, points=False):
    grid = fwi.Grid.covering(fwi.Domain(x=(-10e-3, 10e-3), z=(0.0, 17e-3)), 0.15e-3)
    speed = true_speed(grid)
    reflectivity = torch.randn(grid.shape, generator=torch.Generator().manual_seed(5))
    if points:
        reflectivity = torch.zeros(grid.shape)
        reflectivity[[40, 70, 90], [50, 70, 85]] = 1
    acquisition = fwi.Acquisition.single_elements(fwi.Probe.linear(elements, pitch, 0.9 * pitch), [1e6])
    medium = fwi.Medium(grid, speed, torch.zeros_like(speed))
    recording = simulate_echoes(medium, reflectivity, acquisition, (2.4e6, 4.6e6), noise=0.02)
    return replace(recording, sound_speed=1540.0)


@cache
def uniform(speed, attenuation=0.0, lesion=None, seed=6):
    """Plane waves that are steered for 1540 m/s. `lesion` is the attenuation of a disc that is also 45 m/s faster."""
    grid = fwi.Grid.covering(fwi.Domain(x=(-10e-3, 10e-3), z=(0.0, 20e-3)), 0.15e-3)
    inside = (true_speed(grid) == NODULE) & (lesion is not None)
    medium = fwi.Medium(grid, speed + 45.0 * inside, torch.where(inside, lesion or 0.0, attenuation))
    acquisition = fwi.Acquisition.plane_waves(fwi.Probe.linear(56, 0.3e-3, 0.27e-3), [1e6], ANGLES, 1540)
    reflectivity = torch.randn(grid.shape, generator=torch.Generator().manual_seed(seed))
    return replace(simulate_echoes(medium, reflectivity, acquisition, (2.4e6, 4.6e6), noise=0.01), sound_speed=1540.0)


def under_lens(recording, thickness, speed=1000.0):
    """Single elements through a lens, whose delay straight down the scanner has taken off."""
    count = recording.samples.shape[-1]
    k = 2 * np.pi * np.fft.rfftfreq(count, 1 / recording.sampling_frequency) / speed
    lateral = 2 * np.pi * np.fft.fftfreq(96, 0.3e-3)[:, None]
    through = np.exp(1j * thickness * (k - np.sqrt((k**2 - lateral**2).clip(0))))
    spectra = np.fft.fft2(np.fft.rfft(recording.samples), (96, 96), axes=(0, 1)) * through[:, None] * through
    samples = np.fft.irfft(np.fft.ifft2(spectra, axes=(0, 1))[:56, :56], count)
    return replace(recording, samples=samples.astype(np.float32))


def sent(recording, delays, apodization=None):
    """The recording that other transmits (T, E) would give."""
    apodization = np.ones_like(delays) if apodization is None else apodization
    delays, rate = delays - delays.min(1, keepdims=True), recording.sampling_frequency
    count = recording.samples.shape[-1] + round(delays.max() * rate)
    weights = apodization * np.exp(-2j * np.pi * np.fft.rfftfreq(count, 1 / rate)[:, None, None] * delays)
    spectra = weights @ np.fft.rfft(recording.samples, count).transpose(2, 0, 1)
    samples = np.fft.irfft(spectra.transpose(1, 2, 0), count).astype(np.float32)
    start_times = np.full(len(delays), recording.start_times[0])
    return replace(recording, samples=samples, start_times=start_times, delays=delays, apodization=apodization)


def plane_waves(angles=ANGLES, **probe):
    recording = single_elements(**probe)
    return sent(recording, np.outer(np.sin(angles), recording.positions[:, 0]) / 1540)


def curved_waves(depth):
    """Focused at a depth in m, or diverging from behind the probe if it is negative."""
    recording = single_elements()
    x = recording.positions[:, 0]
    offsets = x - np.linspace(-7.5e-3, 7.5e-3, 28)[:, None]
    return sent(recording, -np.sign(depth) * np.hypot(offsets, depth) / 1540, 1.0 * (np.abs(offsets) < 3.5e-3))


def as_iq(recording, mixer=3.5e6):
    samples = (hilbert(recording.samples) * np.exp(-2j * np.pi * mixer * recording.elapsed))[..., ::3]
    rate = recording.sampling_frequency / 3
    return replace(
        recording, samples=samples.astype(np.complex64), sampling_frequency=rate, demodulation_frequency=mixer
    )


def measured(recording):
    return measure(Echoes.of(recording), Options.parse(None))


@cache
def nodule():
    return measured(plane_waves())


@cache
def nodule_result():
    return fwi.invert(nodule(), QUICK)


def errors(result, scale=1.0):
    """Of the nodule's mean, and the RMS under the middle of the probe, in m/s."""
    seen = fwi.Grid(fwi.Domain(x=(-5e-3 * scale, 5e-3 * scale), z=(2e-3 * scale, 14e-3 * scale)), (8, 7))
    fine = fwi.Grid(seen.domain, (80, 70))
    error = regrid(result.speed, result.grid, seen) - regrid(true_speed(fine, scale), fine, seen)
    inside = fwi.Outline.ellipse(np.multiply(CENTRE, scale), 0.7 * RADIUS * scale)
    return abs(result.mean_speed(inside).speed - NODULE), float(error.square().mean().sqrt())


def save_as_must(path, recording):
    param = {"fs": recording.sampling_frequency, "fc": 3.5e6, "pitch": 0.3e-3, "width": 0.27e-3, "c": 1540.0}
    param |= {"t0": recording.start_times[0], "TXdelay": recording.delays}
    savemat(path, {"RF": recording.samples.T, "param": param})
    return path
