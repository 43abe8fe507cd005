"""Whether the samples' axes can be what they were read as."""

from __future__ import annotations

import math
import warnings

import numpy as np

from fwi_torch.errors import FwiWarning, InputError

FEWEST_SAMPLES = 16
USUAL_RECEIVERS = 256  # with more, and fewer samples than that, the axes are likely swapped
OSCILLATING = 0.02  # of white noise's power at frequency zero; echoes have less along time
PLAINLY = 100.0  # times as much of that power along one axis as along the other

SWAP = "swap time and receiver in data.axes. k-Wave in MATLAB saves [receiver, time]"


def check_axes(samples: np.ndarray, is_self_described: bool, is_counted: bool) -> None:
    """Refuse samples (T, R, N) whose time and receivers are swapped, and warn where they only may be.

    `is_self_described` says that the format fixes the axes, so that only an absurd shape is doubted. `is_counted` says
    that the header lists R elements, so that no shape is.
    """
    _, receivers, count = samples.shape
    if count < FEWEST_SAMPLES or receivers < 2 or not samples.size:
        raise InputError(f"the samples read as {samples.shape} (transmits, receivers, times); check data.axes")
    read_as = f"the samples read as {receivers} receivers of {count} times each"
    is_absurd = receivers > max(count, USUAL_RECEIVERS) and not is_counted
    if is_self_described and not is_absurd:
        return
    axis, may_be_pairs = _oscillating_axis(samples[len(samples) // 2]), len(samples) == 1 and _counts_pairs(receivers)
    if is_absurd and (axis != 1 or may_be_pairs):
        pairs = ". If each trace is one pair of elements, save the lists tx and rx beside them"
        many = ". If the probe has so many elements, list them in data.element_positions"
        raise InputError(f"{read_as}; {SWAP}{pairs * may_be_pairs}{many * (axis != 0)}")
    if axis == 0:
        message = f"{read_as}, but they oscillate across the receivers and not in time; {SWAP}"
        if receivers > count:
            raise InputError(message)
        warnings.warn(message, FwiWarning, stacklevel=2)
    elif axis is None and receivers > count and not is_counted:
        warnings.warn(f"{read_as}; if the probe has {count} elements, {SWAP}", FwiWarning, stacklevel=2)


def _counts_pairs(traces: int) -> bool:
    """Whether a full matrix has so many traces, or half of one."""
    return any(math.isqrt(square) ** 2 == square for square in (traces, 8 * traces + 1))


def _oscillating_axis(record: np.ndarray) -> int | None:
    """The one axis of RF (R, N) that has nothing at frequency zero. Across an array, echoes from ahead lie there."""
    if np.iscomplexobj(record) or min(record.shape) < FEWEST_SAMPLES or not record.any():
        return None
    values = np.nan_to_num(record.astype(np.float64), posinf=0, neginf=0)
    values -= np.median(values)
    across, along = (np.hanning(length) for length in record.shape)
    if not (power := np.square(values * np.outer(across, along)).sum()):
        return None
    steady = np.square(across @ values * along).sum() / power, np.square(values @ along * across).sum() / power
    axis = int(np.argmin(steady))
    return axis if steady[axis] < min(OSCILLATING, steady[1 - axis] / PLAINLY) else None
