"""Pulse inversion. A linear echo flips with its transmit, and a second harmonic does not."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.ndimage import uniform_filter1d

from fwi_torch.errors import FwiWarning

MOST_PAIRS = 8  # that are compared
OFFSET_SAMPLES = 32  # what stays for so long is the converter's offset, which an undone time gain has bent


def heard_apodization(samples: np.ndarray, delays: np.ndarray, apodization: np.ndarray) -> np.ndarray:
    """The weights (T, E) that explain the samples (T, R, N), given the delays (T, E) in s.

    Where a transmit and its inverse return the same echo, both count as positive, since their signs would cancel it.
    """
    if not (apodization < 0).any() or not (pairs := _inverse_pairs(delays, apodization)):
        return apodization
    some = pairs[:: len(pairs) // MOST_PAIRS + 1]
    if sum(_likeness(samples[first], samples[second]) for first, second in some) <= 0:
        return apodization
    warn_of_harmonics("transmits of opposite polarity return the same echoes")
    return np.abs(apodization)


def warn_of_harmonics(evidence: str) -> None:
    """Say that the echoes are harmonics, and what that costs."""
    warnings.warn(
        f"{evidence}, so they are read as harmonics, and modelled as if sent at the frequency that is heard; "
        "a scan at the fundamental gives surer speeds",
        FwiWarning,
        stacklevel=2,
    )


def _inverse_pairs(delays: np.ndarray, apodization: np.ndarray) -> list[tuple[int, int]]:
    """Transmits that differ only in their sign and size. Repeats, as for another aperture, pair up in their order."""
    waves: dict[bytes, tuple[list[int], list[int]]] = {}
    for transmit in np.flatnonzero(apodization.any(1)).tolist():
        firing = apodization[transmit] != 0
        signs = np.sign(apodization[transmit, firing])
        wave = firing.tobytes() + (signs == signs[0]).tobytes() + np.float32(delays[transmit, firing]).tobytes()
        waves.setdefault(wave, ([], []))[int(signs[0] < 0)].append(transmit)
    return [pair for positive, negative in waves.values() for pair in zip(positive, negative, strict=False)]


def _likeness(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation of two records (R, N). Each time counts alike, or the ring-down would decide."""
    records = np.nan_to_num(np.array([first, second], np.result_type(first, np.float64)), posinf=0, neginf=0)
    if not np.iscomplexobj(records):
        records -= uniform_filter1d(records, OFFSET_SAMPLES)
    shared, power = (records[0] * records[1].conj()).real.sum(0), np.square(np.abs(records)).sum((0, 1)) / 2
    return float(np.mean(shared / (power + 1e-12 * power.max() + np.finfo(float).tiny)))
