"""From time to frequency, and the band that the echoes occupy."""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from fwi_torch.core.grid import Range
from fwi_torch.recording.recording import Recording

BAND_LEVEL = 10 ** (-6 / 10)  # of the peak's power
NOTCH_LEVEL = 10 ** (-20 / 10)  # a dip that stays above this does not end the band
SMOOTHING = 0.03  # of the peak's frequency
EDGE_SHARE = 0.125  # of the record, faded at each end

Array = TypeVar("Array", np.ndarray, Tensor)


def fade(distance: Array) -> Array:
    """A raised cosine: 0 up to a distance of 0, and 1 from a distance of 1 on."""
    angle = math.pi / 2 * distance.clip(0, 1)
    if isinstance(angle, Tensor):
        return angle.sin() ** 2  # type: ignore[return-value]
    return np.sin(angle) ** 2


def fourier_transform(recording: Recording, transmit: int, traces: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """∫ rf(t) exp(-j 2π f t) dt of one transmit's traces (R, N), of shape (F, R).

    The sum is taken at the true frequencies, which undoes band-pass sampling and demodulation alike.
    """
    kernel = np.exp(-2j * np.pi * np.outer(frequencies - recording.demodulation_frequency, recording.elapsed))
    start = np.exp(-2j * np.pi * frequencies * recording.start_times[transmit])
    # IQ has the amplitude of the RF, which shares it between its positive and negative frequencies.
    step = (0.5 if recording.is_iq else 1.0) / recording.sampling_frequency
    return step * start[:, None] * (kernel @ traces.T)


def fft_bins(recording: Recording, length: int, band: Range) -> tuple[np.ndarray, np.ndarray]:
    """The true frequencies strictly within `band` that an FFT of `length` holds, and their indices in it."""
    step = recording.sampling_frequency / length
    low, high = ((edge - recording.demodulation_frequency) / step for edge in band)
    bins = np.arange(math.floor(low) + 1, math.ceil(high))
    return recording.demodulation_frequency + bins * step, bins % length


def power_spectrum(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, and the traces' smoothed mean power there as a share of its peak."""
    count = recording.samples.shape[-1]
    frequencies, bins = fft_bins(recording, count, recording.nyquist_zone)
    # Fading the ends keeps the transmit's own crosstalk, often clipped, from passing for the echoes' spectrum.
    window = fade(np.minimum(np.arange(count) + 1, count - np.arange(count)) / (EDGE_SHARE * count))
    sizes = (np.abs(fft.fft(traces * window.astype(np.float32))[:, bins]) for traces in recording.samples)
    power = np.sum([np.square(own, dtype=np.float64).sum(0) for own in sizes], axis=0)
    width = SMOOTHING * frequencies[power.argmax()] / (recording.sampling_frequency / count)
    power = gaussian_filter1d(power, min(width, len(power) * SMOOTHING))
    return frequencies, power / power.max()


def detect_band(recording: Recording, around: Range | None = None) -> Range:
    """The -6 dB band, in Hz, of the spectrum's highest peak, or of the highest within `around`."""
    frequencies, power = power_spectrum(recording)
    outside = np.zeros(len(power)) if around is None else np.abs(frequencies - np.clip(frequencies, *around))
    peak = np.where(outside == outside.min(), power, -1).argmax()
    lobes = np.cumsum(power < NOTCH_LEVEL * power[peak])
    within = frequencies[(lobes == lobes[peak]) & (power >= BAND_LEVEL * power[peak])]
    half_step = (frequencies[1] - frequencies[0]) / 2
    return max(float(within[0] - half_step), float(frequencies[0])), min(
        float(within[-1] + half_step), float(frequencies[-1])
    )
