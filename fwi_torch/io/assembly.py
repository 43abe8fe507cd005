"""From a scan to a checked recording. Whatever is missing is asked for by the name of its key."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np
import torch

from fwi_torch.core.acquisition import Probe, are_round_and_steep
from fwi_torch.core.medium import check_speed
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.lens import elevation_focus_of, lens_of
from fwi_torch.io.pulse_inversion import heard_apodization
from fwi_torch.io.sample_axes import check_axes
from fwi_torch.io.scan import Scan, unrecorded_as_zeros
from fwi_torch.recording.recording import Lens, Recording
from fwi_torch.recording.shifting import delayed

LOWEST_HEADER_FREQUENCY = 1e3  # Hz; anything below is in MHz
LATEST_SAMPLE = 1e5  # a time of more samples than this is in µs
MOST_PERIODS_PER_SAMPLE = 50  # no pulse is so narrow in band that sparser samples would hold it
FREE_LAYOUTS = ("generic", "MUST")  # formats whose axes are the user's word or habit
MIRRORED = 0.1  # of the power; an analytic signal has less at negative frequencies
USUAL_FILL = 0.9  # an element's width over the pitch


def assemble(scan: Scan) -> Recording:
    """Check a scan, and bring its conventions of time zero and mixer phase to those of `Recording`."""
    lists = (np.asarray(values) for values in (scan.tx_delays, scan.tx_apodization, scan.element_positions))
    counts = next((values.shape for values in lists if values.size > 1), ())
    check_axes(scan.samples, scan.format_name not in FREE_LAYOUTS, scan.samples.shape[1] in counts)
    samples = unrecorded_as_zeros(scan.samples)
    if (speed := _single(scan, "sound_speed")) is not None:
        check_speed("sound_speed", speed)
    rate, start_times = _clock(scan)
    if (_frequency(scan, "center_frequency") or 0.0) > MOST_PERIODS_PER_SAMPLE * rate:
        raise InputError(f"sampling_frequency is {rate:g} Hz; it looks like kHz, so set data.sampling_frequency in Hz")
    positions = _positions(scan)
    delays, apodization = _transmits(scan, positions, speed)
    if (heard := heard_apodization(samples, delays, apodization)) is not apodization:
        apodization, scan = heard, replace(scan, tx_apodization=heard)
    demodulation = 0.0
    if np.iscomplexobj(samples):
        demodulation = _frequency(scan, "demodulation_frequency") or _unstated_mixer(scan, rate)
        if demodulation > MOST_PERIODS_PER_SAMPLE * rate:
            raise InputError(
                f"demodulation_frequency is {demodulation:g}, but sampling_frequency only {rate:g}; give both in Hz"
            )
        samples = samples * mixer_phases(scan, demodulation)[:, None, None]
    if (added := _per_element(scan, "rx_delays")) is not None and added.any():
        if not np.abs(added).max() * rate < samples.shape[2]:
            raise InputError(f"the receivers' delays reach {np.abs(added).max():g}, beyond the record; give them in s")
        centre = demodulation if np.iscomplexobj(samples) else _frequency(scan, "center_frequency") or 0.0
        samples = delayed(samples, -added, rate, centre)
    lens, lens_delay = _lens(scan, rate)
    is_unfocused = scan.elevation_focus is not None and np.isposinf(scan.elevation_focus).all()
    return Recording(
        samples,
        rate,
        start_times - _times(scan, "pulse_delay", rate) - 2 * lens_delay,
        _probe(scan, positions),
        delays,
        apodization,
        demodulation,
        _frequency(scan, "center_frequency"),
        speed,
        scan.format_name,
        lens,
        math.inf if is_unfocused else elevation_focus_of(_single(scan, "elevation_focus")),
        scan.frame,
        scan.frame_count,
        replace(scan, samples=np.zeros(0)),
    )


def _lens(scan: Scan, rate: float) -> tuple[Lens | None, np.ndarray]:
    """The lens, and the one-way delay (T,) in s that it has left in the file's times."""
    delay = _times(scan, "lens_delay", rate)
    lens = lens_of(_single(scan, "lens_thickness"), _single(scan, "lens_speed"), float(np.median(delay)))
    if lens is None or scan.lens_depth_speed is None:
        return lens, delay
    if scan.lens_delay is None:  # the depths include the lens, so only its excess over the medium is a delay
        delay = delay + lens.thickness * (1 / lens.speed - 1 / scan.lens_depth_speed)
    return replace(lens, face=lens.thickness), delay


def _unstated_mixer(scan: Scan, rate: float) -> float:
    """Zero for complex data that were never demodulated: their frequencies are positive, about the probe's."""
    power = (np.abs(np.fft.fft(np.nan_to_num(scan.samples[0]).astype(complex))) ** 2).sum(0)
    frequencies = np.fft.fftfreq(len(power), 1 / rate)
    likely = _frequency(replace(scan, demodulation_frequency=scan.likely_mixer), "demodulation_frequency") or 0.0
    if power[frequencies < 0].sum() < MIRRORED * power.sum() and power @ frequencies > likely / 2 * power.sum():
        return 0.0
    if not likely and power[frequencies > 0].sum() < MIRRORED * power.sum():
        raise InputError(
            "the complex samples hold only negative frequencies, as in the time convention exp(-jωt); set "
            "data.conjugate=true, or data.demodulation_frequency (Hz) if they are IQ"
        )
    return likely or _missing("demodulation_frequency", "Hz")


def _missing(key: str, how: str) -> float:
    raise InputError(f"the file gives no {key}; set data.{key} ({how}) to a number or to a variable's name")


def _values(scan: Scan, key: str) -> np.ndarray | None:
    if (values := getattr(scan, key)) is None:
        return None
    if not np.isfinite(values).all():
        raise InputError(f"{key} holds NaN or infinite values; set data.{key}")
    return np.asarray(values, np.float64).squeeze()


def _single(scan: Scan, key: str) -> float | None:
    """One number, which a file may repeat for every transmit or element."""
    if (values := _values(scan, key)) is None:
        return None
    if np.ptp(values) > 1e-4 * np.abs(values).max():
        raise InputError(f"{key} varies from {values.min():g} to {values.max():g}; set data.{key} to one number")
    return float(values.flat[0])


def _frequency(scan: Scan, key: str) -> float | None:
    if (value := _single(scan, key)) and value < LOWEST_HEADER_FREQUENCY:
        hint = f"it looks like MHz, so set data.{key}={value * 1e6:g}" if value > 0 else f"set data.{key}"
        raise InputError(f"{key} is {value:g}, but must be in Hz; {hint}")
    return value or None


def _times(scan: Scan, key: str, rate: float) -> np.ndarray:
    """One time per transmit, zero when absent."""
    values, transmits = _values(scan, key), len(scan.samples)
    values = np.zeros(()) if values is None else values
    if values.shape not in ((), (transmits,)):
        raise InputError(
            f"{key} has shape {values.shape}; give one time in s, or one for each of {transmits} transmits"
        )
    if np.abs(values).max() * rate > LATEST_SAMPLE:
        raise InputError(f"{key} reaches {np.abs(values).max():g} s; it looks like µs, so set data.{key} in s")
    return np.broadcast_to(values, transmits)


def _clock(scan: Scan) -> tuple[float, np.ndarray]:
    """The sampling frequency and each transmit's first time. A time vector gives both."""
    transmits, _, count = scan.samples.shape
    rate, times = _frequency(scan, "sampling_frequency"), _values(scan, "start_time")
    if times is None or times.shape != (count,) or (count == transmits and rate is not None):
        rate = rate or _missing("sampling_frequency", "Hz")
        return rate, _times(scan, "start_time", rate)
    even, step = np.linspace(times[0], times[-1], count, retstep=True)
    if not 0 < step < 1 / LOWEST_HEADER_FREQUENCY or np.abs(times - even).max() > 0.1 * step:
        raise InputError("start_time is a time vector, but not one of even steps in s; check it and data.time_unit")
    if rate is not None and abs(rate * step - 1) > 1e-3:
        raise InputError(f"sampling_frequency is {rate:g} Hz, but start_time steps at {1 / step:g} Hz; correct one")
    return rate or float(1 / step), np.full(transmits, times[0])


def mixer_phases(scan: Scan, frequency: float) -> np.ndarray:
    """Factors (T,) that move the mixer's zero to the first sample."""
    start_times = _clock(scan)[1]
    # A phase that all transmits share is part of the unknown pulse, so only then may the convention be guessed.
    if scan.mixer_time is None and scan.mixer_start is None and np.ptp(start_times) * frequency > 0.01:
        raise InputError("the IQ's transmits start at different times; set data.mixer_time to absolute or first_sample")
    mixer_start = start_times * (scan.mixer_time != "first_sample") if scan.mixer_start is None else scan.mixer_start
    return np.exp(2j * np.pi * frequency * np.broadcast_to(mixer_start, len(start_times))).astype(np.complex64)


def _positions(scan: Scan) -> np.ndarray:
    """(E, 3), from x alone, from x and z, or from x, y and z, along either axis."""
    elements, given = scan.samples.shape[1], _values(scan, "element_positions")
    if given is None:
        pitch = _single(scan, "pitch") or _missing("pitch", "m; or data.element_positions")
        return Probe.linear(elements, pitch, 0.0).positions.numpy()
    columns = np.atleast_2d(given.T if given.shape[:1] == (elements,) else given)
    if columns.shape not in ((1, elements), (2, elements), (3, elements)):
        raise InputError(
            f"element_positions has shape {given.shape}, but the samples have {elements} receivers; "
            "check data.element_positions and data.axes"
        )
    if not np.ptp(columns[0]):
        raise InputError("element_positions has the same x for every element; give x, along the array, first")
    positions = np.zeros((elements, 3))
    positions[:, ([0], [0, 2], [0, 1, 2])[len(columns) - 1]] = columns.T
    return positions


def _probe(scan: Scan, positions: np.ndarray) -> Probe:
    if (width := _single(scan, "element_width")) is None:
        width = USUAL_FILL * float(np.median(np.linalg.norm(np.diff(positions, axis=0), axis=1)))
        message = f"the file gives no element width, so {width:.3g} m is assumed; set data.element_width"
        warnings.warn(message, FwiWarning, stacklevel=2)
    if width and np.ptp(positions[:, 2]) > width:
        message = "the probe is curved, but its elements are modelled as facing +z, so the outer ones are less accurate"
        warnings.warn(f"{message}; trust the middle of the map", FwiWarning, stacklevel=2)
    return Probe(torch.from_numpy(positions), width, _single(scan, "element_height") or 0.0)


def _per_element(scan: Scan, key: str) -> np.ndarray | None:
    """(T, E), from that, its transpose, or one row for all transmits."""
    if (values := getattr(scan, key)) is None:
        return None
    values, shape = np.asarray(values, np.float64).squeeze(), scan.samples.shape[:2]
    if values.shape not in ((), shape[1:], shape, shape[::-1]):
        raise InputError(
            f"{key} has shape {values.shape}, but the samples have {shape[0]} transmits and {shape[1]} receivers; "
            f"check data.{key} and data.axes"
        )
    return np.broadcast_to(values.T if values.shape != shape else values, shape)


def _transmits(scan: Scan, positions: np.ndarray, speed: float | None) -> tuple[np.ndarray, np.ndarray]:
    transmits, elements = scan.samples.shape[:2]
    delays, apodization = _per_element(scan, "tx_delays"), _per_element(scan, "tx_apodization")
    if delays is None and (angles := _values(scan, "tx_angles")) is not None:
        delays = _plane_waves(scan, angles.ravel(), positions, speed, True if apodization is None else apodization != 0)
    if delays is None and apodization is None:
        if transmits != elements or scan.format_name != "generic":
            raise InputError(
                "the file does not say how the elements fired; set data.tx_angles (rad) or data.tx_delays (s)"
            )
        apodization = np.eye(elements)
    delays = np.zeros((transmits, elements)) if delays is None else delays
    # A delay of NaN is how MUST marks an element that does not fire.
    return np.nan_to_num(delays), np.where(np.isnan(delays), 0.0, 1.0 if apodization is None else apodization)


def _plane_waves(
    scan: Scan, angles: np.ndarray, positions: np.ndarray, speed: float | None, firing: np.ndarray | bool
) -> np.ndarray:
    if len(angles) != len(scan.samples):
        raise InputError(
            f"tx_angles holds {len(angles)} angles, but the samples have {len(scan.samples)} transmits; "
            "check data.tx_angles and data.axes"
        )
    if np.abs(angles).max() >= np.pi / 2:
        raise InputError(f"tx_angles reaches {np.abs(angles).max():g} rad; it looks like degrees, so give radians")
    if are_round_and_steep(torch.from_numpy(angles)):
        message = f"tx_angles reaches {np.abs(angles).max():g} rad; if those are degrees, multiply them by π/180"
        warnings.warn(message, FwiWarning, stacklevel=1)
    paths = np.outer(np.sin(angles), positions[:, 0]) + np.outer(np.cos(angles), positions[:, 2])
    if not paths.any():
        return paths
    if scan.time_zero is None:
        raise InputError("plane waves need a time zero; set data.time_zero to first_element or origin")
    if scan.time_zero == "first_element":
        paths -= paths.min(1, keepdims=True, where=firing, initial=paths.max())
    return paths / (speed or _missing("sound_speed", "m/s"))
