"""Times of flight in a uniform medium, in the x-z plane."""

from __future__ import annotations

import numpy as np

from fwi_torch.recording.recording import Recording

SHADOW = 0.1  # the weight of a point that only a beam's edge waves reach


def distances(recording: Recording, points: np.ndarray) -> np.ndarray:
    """From each element to each point (P, 2) as x, z: (E, P) in m."""
    x, z = recording.positions.T.astype(np.float32)[..., None] - points.T.astype(np.float32)[:, None]
    return np.sqrt(x * x + z * z)


def wave_arrival(
    recording: Recording, transmit: int, flight_times: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """When a transmit's main wave reaches each point, in s, and its signed weight there; both (P,).

    `flight_times` (E, P) are from the elements. The wave comes from where the arrival time is stationary along the
    aperture: the earliest element for a plane or diverging wave and before a focus, the latest one beyond a focus.
    """
    firing = np.flatnonzero(recording.apodization[transmit])
    signs = np.sign(recording.apodization[transmit, firing]).astype(np.float32)
    times = flight_times[firing] + recording.delays[transmit, firing, None].astype(np.float32)
    earliest, latest = times.min(0), times.max(0)
    ends = times[[0, -1]]
    in_beam = (earliest < ends.min(0)) | (latest - earliest < period)
    beyond_focus = ~in_beam & (latest > ends.max(0))
    weights = np.where(in_beam | beyond_focus, np.float32(1), np.float32(SHADOW)) * signs[len(signs) // 2]
    return np.where(beyond_focus, latest, earliest), weights


def direct_arrival(recording: Recording, transmit: int, speed: float) -> np.ndarray:
    """When the direct wave first reaches each receiver, (R,) in s."""
    firing = recording.apodization[transmit] != 0
    flight_times = distances(recording, recording.positions)[firing] / speed
    return (recording.delays[transmit, firing, None] + flight_times).min(0)


def central_firing_times(recording: Recording) -> np.ndarray:
    """When the middle of each transmit's aperture fires, (T,) in s."""
    firing = np.cumsum(recording.apodization != 0, axis=1)
    middle = (2 * firing >= firing[:, -1:]).argmax(1)
    return recording.delays[np.arange(len(middle)), middle]
