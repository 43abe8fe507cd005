"""The workspace's header in SI units, and its records as traces by element."""

from __future__ import annotations

import math

import numpy as np

from fwi_torch.core.medium import check_speed
from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.formats.verasonics.buffers import buffer_frame, chosen_buffer
from fwi_torch.io.formats.verasonics.firing import Firing
from fwi_torch.io.formats.verasonics.sequence import events_by_buffer, imaging_firings, records
from fwi_torch.io.formats.verasonics.structs import entry, hertz, number
from fwi_torch.io.formats.verasonics.wiring import Wiring
from fwi_torch.io.lens import DEEPEST_FOCUS
from fwi_torch.io.options import Options
from fwi_torch.io.pulse_inversion import warn_of_harmonics
from fwi_torch.io.scan import Scan, check_frame_size, with_late_quadrature

RF_MODES = ("NS200BW", "BS67BW", "CUSTOM")
IQ_MODES = ("BS100BW", "BS50BW")
EXTENDED_ELEMENTS = {3.0: "an annular", 4.0: "a row-column"}  # by Trans.type
GAIN_STEP = 800e-9  # s between the points of TGC.Waveform, the first of which is at range zero
DECIBELS_PER_COUNT = 40 / 1023


def read_verasonics(root: Group, options: Options) -> Scan | None:
    """One frame of one receive buffer: that of `data.samples`, or the first to be filled. None for another format."""
    if "Trans" not in root or not ("Receive" in root or "RcvData" in root):
        return None
    trans = root.group("Trans")
    if kind := EXTENDED_ELEMENTS.get(trans.scalar("type") or 0):
        raise InputError(f"Trans.type marks {kind} array, which is not modelled; give a linear, convex or matrix one")
    frequency = hertz(trans, "frequency")
    stated_speed = root.scalar("Resource/Parameters/speedOfSound")
    if stated_speed:
        check_speed("Resource/Parameters/speedOfSound", stated_speed)
    wavelength = (stated_speed or 1540.0) / frequency  # the vendor's default
    unit = 1e-3 if (trans.text("units") or "").strip().lower() == "mm" else wavelength
    positions = np.atleast_2d(trans.variable("ElementPos").real())[:, :3] * unit

    events = events_by_buffer(root)
    buffer, place = chosen_buffer(root, events, options.samples)
    rows, frame, frame_count = buffer_frame(root, buffer, place, options.frame)
    firings = imaging_firings(root, records(events[place], frame), wiring := Wiring(root, len(positions)))
    demodulation = hertz(firings[0].receive, "demodFrequency", frequency / 1e6)
    start_times = np.array([2 * number(firing.receive, "startDepth") / frequency for firing in firings])
    samples, rate = _in_sample_mode(_by_element(rows, firings, wiring), firings[0].receive, demodulation)
    for traces, firing, start in zip(samples, firings, start_times, strict=True):
        traces /= _time_gain(root, firing.receive, start + np.arange(samples.shape[2]) / rate)
    if firings[0].is_harmonic:
        warn_of_harmonics("Receive.mode sums transmits whose linear echoes cancel")

    width, correction = trans.scalar("elementWidth"), trans.scalar("lensCorrection")
    # These two are in mm whatever the units. A huge focus is how a script says that there is none.
    height, focus = ((trans.scalar(f"elevation{name}Mm") or 0.0) * 1e-3 or None for name in ("Aperture", "Focus"))
    return Scan(
        "Verasonics",
        samples,
        sampling_frequency=rate,
        center_frequency=demodulation,
        demodulation_frequency=demodulation,
        start_time=start_times,
        pulse_delay=np.array([firing.peak for firing in firings]) / frequency,
        lens_delay=correction * unit / wavelength / frequency if correction else None,
        sound_speed=stated_speed,
        element_positions=positions,
        element_width=None if width is None else width * unit,
        element_height=height,
        elevation_focus=math.inf if focus and focus >= DEEPEST_FOCUS else focus,
        tx_delays=np.array([firing.delays for firing in firings]) / frequency,
        tx_apodization=np.array([firing.apodization for firing in firings]),
        mixer_time="first_sample",
        frame_count=frame_count,
    )


def _by_element(rows: np.ndarray, firings: list[Firing], wiring: Wiring) -> np.ndarray:
    """(T, E, N), without the receivers' weights. An element that did not listen gets zeros."""
    starts, ends = (
        np.array([number(firing.receive, field) for firing in firings]) for field in ("startSample", "endSample")
    )
    if not ((starts >= 1) & (starts <= ends) & (ends <= len(rows))).all():
        raise InputError(
            f"Receive.startSample and endSample span rows {starts.min():g} to {ends.max():g}, but RcvData has shape "
            f"{rows.shape}; save it again in full"
        )
    if (channels := max(firing.channels.max() for firing in firings) + 1) > rows.shape[1]:
        table = "Trans.HVMux.Aperture" if wiring.is_multiplexed else "Trans.Connector"
        raise InputError(
            f"RcvData has shape {rows.shape}, but {table} asks for {channels} channels; "
            "save it in full, and Trans as VSX has left it"
        )
    spans = [slice(int(start) - 1, int(end)) for start, end in zip(starts, ends, strict=True)]
    shape = len(firings), wiring.elements, max(span.stop - span.start for span in spans)
    dtype = np.dtype(np.complex64 if np.iscomplexobj(rows) else np.float32)
    check_frame_size("one frame of the samples", math.prod(shape) * dtype.itemsize)
    samples = np.zeros(shape, dtype)
    for traces, firing, span in zip(samples, firings, spans, strict=True):
        heard = firing.gains != 0
        traces[heard, : span.stop - span.start] = (rows[span, firing.channels[heard]] / firing.gains[heard]).T
    return samples


def _in_sample_mode(samples: np.ndarray, receive: Group, mixer: float) -> tuple[np.ndarray, float]:
    """The samples as RF or IQ, and their rate. Both frequencies are in Hz."""
    rate = hertz(receive, "decimSampleRate") / number(receive, "quadDecim", 1)
    mode = (receive.text("sampleMode") or RF_MODES[0]).strip().upper()
    if mode in IQ_MODES:
        return with_late_quadrature(samples[..., :-1:2], -samples[..., 1::2], mixer, rate / 2), rate / 2
    if mode == "CUSTOM" and (receive.scalar("quadDecim") or 1) != 1:
        raise InputError(f"Receive.quadDecim spaces custom samples unevenly; record in one of {', '.join(IQ_MODES)}")
    if mode not in RF_MODES:
        raise InputError(f"Receive.sampleMode is {mode}; record in one of {', '.join(RF_MODES + IQ_MODES)}")
    return samples, rate


def _time_gain(root: Group, receive: Group, times: np.ndarray) -> np.ndarray | float:
    """At `times` in s after the transmit starts."""
    if "TGC" not in root:
        return 1.0
    if (counts := entry(root.group("TGC").entries(), receive.scalar("TGC") or 1, "TGC").real("Waveform")) is None:
        return 1.0
    return 10 ** (np.interp(times, GAIN_STEP * np.arange(counts.size), counts.ravel()) * DECIBELS_PER_COUNT / 20)
