"""Moving traces in time by fractions of a sample."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft


def delayed(samples: np.ndarray, delays: np.ndarray | float, rate: float, centre: float = 0.0) -> np.ndarray:
    """Traces (..., N) that come `delays` (...) s later.

    `centre` in Hz is the mixer's frequency for IQ, and for RF any frequency in the Nyquist zone that it stands for.
    """
    count, delays = samples.shape[-1], np.asarray(delays)[..., None]
    length = fft.next_fast_len(count + min(math.ceil(np.abs(delays).max() * rate), count) + 16)
    if np.iscomplexobj(samples):
        turns = np.exp(-2j * np.pi * (centre + fft.fftfreq(length, 1 / rate)) * delays).astype(np.complex64)
        return fft.ifft(fft.fft(samples, length) * turns)[..., :count]
    # An odd zone is mirrored, so its bins stand for negative frequencies.
    zone = int(centre // (rate / 2))
    frequencies = fft.rfftfreq(length, 1 / rate) + rate * (-(zone + 1) // 2 if zone % 2 else zone // 2)
    turns = np.exp(-2j * np.pi * frequencies * delays).astype(np.complex64)
    return fft.irfft(fft.rfft(samples, length) * turns, length)[..., :count]
