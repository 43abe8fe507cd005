"""The choices that turn a recording into a measurement: each from its key, or else from the data."""

from __future__ import annotations

import warnings

import numpy as np

from fwi_torch.choice import choose_fit
from fwi_torch.core.grid import Domain
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Background
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.tree import check_size
from fwi_torch.io.options import Options
from fwi_torch.method import Method
from fwi_torch.recording.conversion import ghost_free_count, to_measurement
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.gate import aperture_range, depth_range
from fwi_torch.recording.recording import Recording
from fwi_torch.recording.speed import estimate_speed

FREQUENCY_COUNT = 16
RING_ASPECT = 0.6  # a probe's depth over its width, above which its elements face each other
FLAT = 0.01  # of a probe's width; a smaller spread in y is an error of measurement


def survey(recording: Recording, options: Options) -> Echoes:
    """The recording's echoes, about the frequencies that the keys ask for."""
    if options.frequencies is None:
        return Echoes.of(recording, options.band)
    return Echoes.of(recording, (float(options.frequencies[0]), float(options.frequencies[-1])))


def recording_domain(echoes: Echoes, speed: float, options: Options) -> Domain:
    """By default under the aperture, over the recorded and gated depths."""
    width, depth = np.ptp(echoes.recording.positions, axis=0)
    if depth > RING_ASPECT * width and not (options.gate and options.x_range and options.z_range):
        raise InputError(
            "the elements surround the medium, so no gate removes the direct wave; subtract a recording without "
            "the object, and set data.gate, data.x_range and data.z_range"
        )
    if options.y_range is None and (span := np.ptp(echoes.recording.probe.positions[:, 1].numpy())) > FLAT * width:
        raise InputError(f"element_positions spans {span:g} m in y, as a matrix probe does; set data.y_range for 3D")
    x_range = options.x_range or aperture_range(echoes)
    return Domain(x_range, options.z_range or depth_range(echoes, speed, options.gate), options.y_range)


def measure(echoes: Echoes, options: Options) -> Measurement:
    """The uncalibrated measurement of a recording."""
    background = Background(_background_speed(echoes, options), options.background_attenuation or 0.0)
    domain = recording_domain(echoes, background.speed, options)
    band, count = options.band or echoes.band, options.frequency_count or FREQUENCY_COUNT
    chosen = count if options.frequencies is None else len(options.frequencies)
    check_size(
        "data.frequency_count times the samples", 16 * chosen * max(echoes.usable.size, len(echoes.recording.elapsed))
    )
    frequencies = options.frequencies
    if frequencies is None:
        frequencies = np.linspace(*band, count) if count > 1 else np.array([sum(band) / 2])
    measurement = to_measurement(echoes, frequencies, background, domain, options.gate)
    needed = ghost_free_count(band, domain, background.speed)
    unasked = options.frequencies is None and options.frequency_count is None
    if unasked and needed > count and choose_fit(measurement, Method())[0] == "waveform":
        period = background.speed / (2 * (frequencies[1] - frequencies[0]))
        warnings.warn(
            f"{count} frequencies leave ghosts {period * 1e3:.1f} mm apart in depth, in a domain "
            f"{domain.lengths[0] * 1e3:.0f} mm deep; narrow data.z_range, or set data.frequency_count={needed}",
            FwiWarning,
            stacklevel=2,
        )
    return measurement


def _background_speed(echoes: Echoes, options: Options) -> float:
    if options.background_speed is not None:
        return options.background_speed
    if (speed := echoes.recording.sound_speed or estimate_speed(echoes).speed) is None:
        raise InputError("neither the file nor its echoes give a speed of sound; set data.background_speed in m/s")
    return speed
