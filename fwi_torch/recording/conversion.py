"""From a recording's echoes to the measurement that an inversion takes."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from fwi_torch.core.grid import Domain, Range
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Background
from fwi_torch.core.units import check_units
from fwi_torch.errors import InputError
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.gate import domain_window, fixed_window, flight_times_in
from fwi_torch.recording.spectrum import fourier_transform

SAFE_DECADES = 12  # either side of one, within which single precision can square the data


def to_measurement(
    echoes: Echoes, frequencies: np.ndarray, background: Background, domain: Domain, gate: Range | None = None
) -> Measurement:
    """The gated traces' Fourier transform at `frequencies` (Hz), uncalibrated and as complex64.

    `gate` (s) keeps the same times in every trace. Without it each trace keeps the echoes of the domain.
    """
    recording, acquisition = echoes.recording, echoes.acquisition(frequencies)
    check_units(acquisition, background, domain)
    data = np.zeros(acquisition.shape, np.complex128)
    if gate is None:
        flight_times = flight_times_in(domain, echoes, background.speed)
        window = partial(domain_window, echoes, flight_times=flight_times, speed=background.speed)
    else:
        window = partial(fixed_window, echoes, gate=gate)
    for transmit in np.flatnonzero(echoes.usable.any(1)).tolist():
        traces = recording.samples[transmit] * window(transmit)
        data[:, transmit] = fourier_transform(recording, transmit, traces, frequencies)
    if not data.any():
        first, last = recording.start_times.min(), recording.start_times.max() + recording.elapsed[-1]
        key = "data.z_range, in m" if gate is None else "data.gate, in s"
        raise InputError(f"the gate keeps nothing of the record, which spans {first:g} to {last:g} s; check {key}")
    # The scale is arbitrary, and some simulators write pressures near 1e-25.
    decades = round(math.log10(np.abs(data).max()))
    data *= 10.0**-decades if abs(decades) > SAFE_DECADES else 1.0
    mask = torch.from_numpy(echoes.usable & data.any(0))
    values = torch.from_numpy(data.astype(np.complex64))
    return Measurement(values, acquisition, background, domain, mask, calibrated=False, echoes=_gated(echoes, gate))


def ghost_free_count(band: Range, domain: Domain, speed: float) -> int:
    """How many frequencies across `band` tell all of the domain's depths apart. A step Δf repeats every c / 2Δf."""
    return math.ceil((band[1] - band[0]) * 2 * domain.lengths[0] / speed) + 1


def _gated(echoes: Echoes, gate: Range | None) -> Echoes:
    if gate is None:
        return echoes
    samples = echoes.recording.samples
    windows = np.stack([fixed_window(echoes, transmit, gate) for transmit in range(len(samples))])
    gated = samples * windows[:, None].astype(samples.real.dtype)
    return replace(echoes, recording=replace(echoes.recording, samples=gated))
