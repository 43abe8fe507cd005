"""Delay-and-sum, at one speed of sound or several."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.gate import after_direct_wave
from fwi_torch.recording.recording import Recording
from fwi_torch.recording.spectrum import fade, fft_bins
from fwi_torch.recording.travel import distances, wave_arrival

SAMPLES_PER_PERIOD = 32  # so fine that the nearest sample will do
WIDEST_SLOPE = 0.7  # sideways over down, at which a receiver's weight reaches zero
CHUNK = 2**16  # receivers times points, to stay in the cache


def spread_transmits(echoes: Echoes, most: int) -> np.ndarray:
    """The indices of up to `most` usable transmits, evenly spread."""
    usable = np.flatnonzero(echoes.usable.any(1))
    if most == 1:
        return usable[[len(usable) // 2]]
    return usable[np.unique(np.linspace(0, len(usable) - 1, most).round().astype(int))]


def delay_and_sum(
    echoes: Echoes, transmits: np.ndarray, points: np.ndarray, speeds: Sequence[float]
) -> Iterator[np.ndarray]:
    """Each transmit's complex image (S, P) at `points` (S, P, 2), as x, z in m: one set per speed in m/s.

    The scale is arbitrary. Every speed uses the middle set's receive apertures, so that their images compare.
    """
    recording = echoes.recording
    scale = max(np.abs(recording.samples[transmit]).max() for transmit in transmits)
    step = max(CHUNK // len(recording.probe), 1)
    chunks = [slice(start, start + step) for start in range(0, points.shape[1], step)]
    apertures = [receive_weights(recording, points[len(points) // 2, chunk]) for chunk in chunks]
    for transmit in transmits:
        traces = recording.samples[transmit] / scale * after_direct_wave(echoes, transmit, speeds[len(speeds) // 2])
        signals, rate = analytic_signals(echoes, traces)
        rows = np.arange(len(signals))[:, None] * signals.shape[1]
        image = np.zeros(points.shape[:2], np.complex64)
        for i, speed in enumerate(speeds):
            for chunk, aperture in zip(chunks, apertures, strict=True):
                flight_times = distances(recording, points[i, chunk]) / float(speed)
                arrival, weights = wave_arrival(recording, transmit, flight_times, 1 / echoes.center_frequency)
                flight_times += arrival - float(recording.start_times[transmit])
                nearest = (flight_times * rate + 0.5).clip(0, signals.shape[1] - 1).astype(np.intp)
                image[i, chunk] = weights * (signals.take(nearest + rows) * aperture).sum(0)
        yield image


def phase_agreement(echoes: Echoes, transmit: int, point: np.ndarray, speed: float) -> float:
    """|Σ a| / Σ |a| over what each receiver adds to a `point` (x, z) in m. It is 1 for a small scatterer in focus."""
    recording = echoes.recording
    traces = recording.samples[transmit] * after_direct_wave(echoes, transmit, speed)
    signals, rate = analytic_signals(echoes, traces / (np.abs(traces).max() or 1))
    flight_times = distances(recording, point[None]) / speed
    times = flight_times + wave_arrival(recording, transmit, flight_times, 1 / echoes.center_frequency)[0]
    nearest = ((times - recording.start_times[transmit]) * rate + 0.5).clip(0, signals.shape[1] - 1).astype(np.intp)
    terms = np.take_along_axis(signals, nearest, 1) * receive_weights(recording, point[None])
    return float(np.abs(terms.sum()) / (np.abs(terms).sum() or 1))


def receive_weights(recording: Recording, points: np.ndarray) -> np.ndarray:
    """(R, P): 1 for receivers above a point, fading with the angle."""
    sideways, down = np.abs(recording.positions.T[..., None] - points.T[:, None])
    slope = sideways / np.maximum(down, 1e-12)
    # A point beside the probe, as in a sector image, still gets its nearest receivers.
    return fade(2 - 2 * (slope - slope.min(0)) / WIDEST_SLOPE).astype(np.float32)


def analytic_signals(echoes: Echoes, traces: np.ndarray) -> tuple[np.ndarray, float]:
    """The traces' band at its true frequencies, finely sampled and zero at both ends, and that rate in Hz."""
    recording, (low, high) = echoes.recording, echoes.band
    margin, (lowest, highest) = (high - low) / 2, recording.nyquist_zone
    length = fft.next_fast_len(traces.shape[1] + math.ceil(2 * echoes.pulse_length * recording.sampling_frequency))
    frequencies, bins = fft_bins(recording, length, (max(low - margin, lowest), min(high + margin, highest)))
    spectra = fft.fft(traces, length)[:, bins] * fade(np.minimum(frequencies - low, high - frequencies) / margin + 1)
    duration = length / recording.sampling_frequency
    fine = fft.next_fast_len(math.ceil(SAMPLES_PER_PERIOD * echoes.center_frequency * duration))
    carrier = np.exp(2j * np.pi * frequencies[0] * duration / fine * np.arange(fine)).astype(np.complex64)
    signals = fft.ifft(spectra.astype(np.complex64), fine) * carrier
    signals[:, [0, -1]] = 0
    return signals, fine / duration
