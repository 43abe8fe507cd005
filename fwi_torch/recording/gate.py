"""The part of each trace that belongs to the domain, and the domain that a recording covers."""

from __future__ import annotations

import numpy as np

from fwi_torch.core.grid import Domain, Range
from fwi_torch.errors import InputError
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.spectrum import fade
from fwi_torch.recording.travel import central_firing_times, direct_arrival, distances, wave_arrival

POINTS_PER_SIDE = 33  # of the domain, at which its echo times are taken


def aperture_range(echoes: Echoes) -> Range:
    """The probe's extent along x, in m."""
    x, margin = echoes.recording.positions[:, 0], echoes.recording.probe.width / 2
    return float(x.min() - margin), float(x.max() + margin)


def depth_range(echoes: Echoes, speed: float, gate: Range | None = None) -> Range:
    """The depths, in m, whose echoes from straight below arrive after the direct wave and within record and gate."""
    recording, transmits = echoes.recording, echoes.usable.any(1)
    first, last = recording.start_times, recording.start_times + recording.elapsed[-1]
    if gate is not None:
        first, last = np.maximum(first, gate[0]), np.minimum(last, gate[1])
    fired = central_firing_times(recording)
    earliest = max(np.median((first - fired)[transmits]), echoes.ring_down + 2 * echoes.pulse_length)
    latest = np.median((last - fired)[transmits])
    if latest - earliest < echoes.pulse_length:
        key = "data.start_time and data.sampling_frequency" if gate is None else "data.gate, in s"
        raise InputError(f"no echo is left between the direct wave and {latest:g} s after the firing; check {key}")
    surface = recording.positions[:, 1].max()
    return float(surface + speed * earliest / 2), float(surface + speed * latest / 2)


def fixed_window(echoes: Echoes, transmit: int, gate: Range) -> np.ndarray:
    """Weights (N,) that are 1 within the gate (s) and fade to 0 over a pulse length outside it."""
    times = echoes.recording.start_times[transmit] + echoes.recording.elapsed
    return fade(np.minimum(times - gate[0], gate[1] - times) / echoes.pulse_length + 1)


def flight_times_in(domain: Domain, echoes: Echoes, speed: float) -> np.ndarray:
    """From each element to points all over the domain, (E, P) in s."""
    x, z = (np.linspace(*edges, POINTS_PER_SIDE) for edges in (domain.x, domain.z))
    return distances(echoes.recording, np.stack(np.meshgrid(x, z), -1).reshape(-1, 2)) / speed


def domain_window(echoes: Echoes, transmit: int, flight_times: np.ndarray, speed: float) -> np.ndarray:
    """Weights (R, N) that keep each trace from the domain's first echo to its last, without the direct wave.

    `flight_times` are those of `flight_times_in`. An echo from beside the domain that arrives within those times cannot
    be told apart, and stays.
    """
    recording = echoes.recording
    echo_times = flight_times + wave_arrival(recording, transmit, flight_times, 1 / echoes.center_frequency)[0]
    times = (recording.start_times[transmit] + recording.elapsed).astype(echo_times.dtype)
    # One pulse length is kept whole on either side, and a second one fades.
    inside = np.minimum(times - echo_times.min(1)[:, None], echo_times.max(1)[:, None] - times)
    return fade(inside / echoes.pulse_length + 2) * after_direct_wave(echoes, transmit, speed)


def after_direct_wave(echoes: Echoes, transmit: int, speed: float) -> np.ndarray:
    """Weights (R, N) that are 0 until the direct wave has died down, and 1 from a pulse length later."""
    recording = echoes.recording
    quiet = direct_arrival(recording, transmit, speed) + echoes.ring_down - recording.start_times[transmit]
    early = np.searchsorted(recording.elapsed, quiet.max() + echoes.pulse_length)
    weights = np.ones((len(quiet), len(recording.elapsed)))
    weights[:, :early] = fade((recording.elapsed[:early] - quiet[:, None]) / echoes.pulse_length)
    return weights
