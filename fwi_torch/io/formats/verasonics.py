"""A Verasonics workspace saved from MATLAB. Read as the zea and USTB importers do, not from the vendor's manual."""

from __future__ import annotations

import math
import warnings

import numpy as np

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.tree import Group, Variable
from fwi_torch.io.lens import DEEPEST_FOCUS
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, check_frame, single_precision, stacked_records, with_late_quadrature

Pair = tuple[Group, Group]  # an acquisition's TX and Receive

RF_MODES = ("NS200BW", "BS67BW", "CUSTOM")
IQ_MODES = ("BS100BW", "BS50BW")
ACCUMULATE = 1  # Receive.mode
EXTENDED_ELEMENTS = {3.0: "an annular", 4.0: "a row-column"}  # by Trans.type
GAIN_STEP = 800e-9  # s between the points of TGC.Waveform
DECIBELS_PER_COUNT = 40 / 1023


def read_verasonics(root: Group, options: Options) -> Scan | None:
    """One frame of the first receive buffer that the events fill. None for another format."""
    if "Trans" not in root or not ("Receive" in root or "RcvData" in root):
        return None
    trans = root.group("Trans")
    if kind := EXTENDED_ELEMENTS.get(trans.scalar("type") or 0):
        raise InputError(f"Trans.type marks {kind} array, which is not modelled; give a linear, convex or matrix one")
    pairs = _first_buffers_events(root)
    buffer, frame, frame_count = _buffer(root, pairs[0][1], options)
    transmits, receives = _imaging(root, _in_frame(pairs, frame))
    frequency = _number(trans, "frequency") * 1e6
    stated_speed = root.scalar("Resource/Parameters/speedOfSound")
    wavelength = (stated_speed or 1540.0) / frequency  # the vendor's default
    unit = 1e-3 if (trans.text("units") or "").strip().lower() == "mm" else wavelength
    positions = np.atleast_2d(trans.variable("ElementPos").real())[:, :3] * unit
    delays, apodization = (np.stack([_row(tx, name, len(positions)) for tx in transmits]) for name in ("Delay", "Apod"))
    demodulation = (receives[0].scalar("demodFrequency") or frequency / 1e6) * 1e6
    samples, rate = _samples(root, receives, buffer, len(positions), demodulation)
    apodization *= np.array([_pulse(root, tx)[1] for tx in transmits])[:, None]
    width, correction = trans.scalar("elementWidth"), trans.scalar("lensCorrection")
    # These two are in mm whatever the units. A huge focus is how a script says that there is none.
    height, focus = ((trans.scalar(f"elevation{name}Mm") or 0.0) * 1e-3 or None for name in ("Aperture", "Focus"))
    return Scan(
        "Verasonics",
        samples,
        sampling_frequency=rate,
        center_frequency=demodulation,
        demodulation_frequency=demodulation,
        start_time=np.array([2 * _number(receive, "startDepth") / frequency for receive in receives]),
        pulse_delay=np.array([_pulse_peak(root, tx) / frequency for tx in transmits]),
        lens_delay=correction * unit / wavelength / frequency if correction else None,
        sound_speed=stated_speed,
        element_positions=positions,
        element_width=None if width is None else width * unit,
        element_height=height,
        elevation_focus=math.inf if focus and focus >= DEEPEST_FOCUS else focus,
        tx_delays=delays / frequency,
        tx_apodization=apodization,
        mixer_time="first_sample",
        frame_count=frame_count,
    )


def _number(struct: Group, field: str) -> float:
    if (value := struct.scalar(field)) is None:
        raise InputError(
            f"the workspace has no {struct.name_of(field)}; save it after VSX has run, which fills that in"
        )
    return value


def _entry(structs: list[Group], number: float, name: str) -> Group:
    if not 1 <= number <= len(structs):
        raise InputError(f"the workspace refers to {name}({number:g}), but holds {len(structs)}; save it again in full")
    return structs[int(number) - 1]


def _row(struct: Group, field: str, elements: int) -> np.ndarray:
    if (values := struct.variable(field).real().ravel()).size != elements:
        raise InputError(
            f"{struct.name_of(field)} has {values.size} values for {elements} elements, as with a multiplexed probe; "
            "convert the workspace with zea, or describe it with data=generic"
        )
    return values


def _first_buffers_events(root: Group) -> list[Pair]:
    all_transmits, all_receives = root.group("TX").entries(), root.group("Receive").entries()
    pairs = [
        (_entry(all_transmits, tx_number, "TX"), _entry(all_receives, rcv_number, "Receive"))
        for event in root.group("Event").entries()
        if (tx_number := event.scalar("tx")) and (rcv_number := event.scalar("rcv"))
    ]
    if not pairs:
        raise InputError("no Event both transmits and receives; save the workspace of an imaging sequence")
    return [pair for pair in pairs if pair[1].scalar("bufnum") == pairs[0][1].scalar("bufnum")]


def _in_frame(pairs: list[Pair], frame: int) -> list[Pair]:
    """The acquisitions of one frame of the buffer, in its order."""
    frames = [receive.scalar("framenum") or 1 for _, receive in pairs]
    # A script may describe one frame and repeat it.
    wanted = frame + 1 if frame + 1 in frames else frames[0]
    by_start: dict[float, Pair] = {}
    for tx, receive in (pair for pair, number in zip(pairs, frames, strict=True) if number == wanted):
        start = _number(receive, "startSample")
        if receive.scalar("mode") == ACCUMULATE and by_start.get(start, (tx,))[0] is not tx:
            raise InputError(f"{receive.name} sums different transmits, as in pulse inversion; record them apart")
        by_start[start] = (tx, receive)
    return [by_start[start] for start in sorted(by_start)]


def _imaging(root: Group, pairs: list[Pair]) -> tuple[list[Group], list[Group]]:
    """Of each way to send and sample, the one with the most distinct transmits. Doppler repeats a single one."""
    kinds: dict[tuple[object, ...], list[Pair]] = {}
    for tx, receive in pairs:
        sampling = (receive.scalar(name) for name in ("decimSampleRate", "quadDecim", "demodFrequency"))
        kinds.setdefault((receive.text("sampleMode"), *sampling, _pulse(root, tx)[0]), []).append((tx, receive))
    chosen = max(
        kinds.values(),
        key=lambda kind: len(
            {tx.variable("Delay").real().tobytes() + tx.variable("Apod").real().tobytes() for tx, _ in kind}
        ),
    )
    if left := len(pairs) - len(chosen):
        message = (
            f"{left} of {len(pairs)} acquisitions have another pulse or sample mode, as Doppler does, and are left out"
        )
        warnings.warn(message, FwiWarning, stacklevel=1)
    return [tx for tx, _ in chosen], [receive for _, receive in chosen]


def _pulse(root: Group, tx: Group) -> tuple[tuple[float, ...], float]:
    """What tells a pulse from others, and its polarity. Only a parametric one shows that it is another's inverse."""
    if "TW" not in root:
        return (), 1.0
    waveform = _entry(root.group("TW").entries(), number := tx.scalar("waveform") or 1, "TW")
    if (waveform.text("type") or "parametric").strip().lower() != "parametric":
        return (number,), 1.0
    if (values := waveform.real("Parameters")) is None:
        return (), 1.0
    if values.size % 4 or len(set((rows := values.reshape(-1, 4))[:, 3])) > 1:
        raise InputError("TW.Parameters must have four columns and one polarity; put the signs into TX.Apod")
    return tuple(rows[0, :3]), -1.0 if rows[0, 3] < 0 else 1.0


def _pulse_peak(root: Group, tx: Group) -> float:
    """In periods."""
    if "TW" not in root:
        return 0.0
    peak = _entry(root.group("TW").entries(), tx.scalar("waveform") or 1, "TW").real("peak")
    return 0.0 if peak is None else float(np.median(peak))


def _buffer(root: Group, receive: Group, options: Options) -> tuple[np.ndarray, int, int]:
    """One frame as (rows, channels), its place in the buffer, and their number. `data.frame` counts from the oldest."""
    name = options.samples or "RcvData"
    if (node := root.find(name)) is None:
        raise InputError(f"the workspace has no {name}; save it too, or set data.samples to the receive buffer's name")
    buffer = node if isinstance(node, Variable) else node.variable(str(int(receive.scalar("bufnum") or 1) - 1))
    if len(buffer.shape) not in (2, 3):
        raise InputError(f"{buffer.name} has shape {buffer.shape}; give (samples, channels, frames)")
    check_frame(options.frame, frames := (*buffer.shape, 1)[2])

    def read(place: int) -> np.ndarray:
        return buffer.numbers((slice(None), slice(None), place)[: len(buffer.shape)])

    oldest = 0
    if frames > 1 and isinstance(described := root.find("Resource/RcvBuffer"), Group):
        last = _entry(described.entries(), receive.scalar("bufnum") or 1, "Resource.RcvBuffer").scalar("lastFrame") or 0
        oldest = int(last) if 0 < last < frames and read(int(last)).any() else 0  # it is a ring, once it is full
    return read(place := (oldest + (options.frame or 0)) % frames), place, frames


def _samples(
    root: Group, receives: list[Group], buffer: np.ndarray, elements: int, mixer: float
) -> tuple[np.ndarray, float]:
    """(T, R, N) by element and without the time gain, and their rate in Hz."""
    first = receives[0]
    connector = root.real("Trans/ConnectorES", "Trans/Connector")
    channels = np.arange(elements) if connector is None else connector.ravel().astype(int) - 1
    rows = [slice(int(_number(rcv, "startSample")) - 1, int(_number(rcv, "endSample"))) for rcv in receives]
    if "HVMux" in root.group("Trans") and channels.max() >= buffer.shape[1]:
        raise InputError("Trans.HVMux switches elements between channels; describe the workspace with data=generic")
    if len(channels) != elements or channels.max() >= buffer.shape[1] or max(row.stop for row in rows) > len(buffer):
        raise InputError(f"RcvData has shape {buffer.shape}, too small for Trans and Receive; save it again in full")
    samples = single_precision(stacked_records([buffer[row][:, channels].T for row in rows]))
    samples[:, channels < 0] = 0  # the connector's 0 marks an element without a channel
    rate = _number(first, "decimSampleRate") * 1e6 / (first.scalar("quadDecim") or 1)
    mode = (first.text("sampleMode") or RF_MODES[0]).strip().upper()
    if mode in IQ_MODES:
        samples = with_late_quadrature(samples[..., :-1:2], -samples[..., 1::2], mixer, rate := rate / 2)
    elif mode == "CUSTOM" and (first.scalar("quadDecim") or 1) != 1:
        raise InputError(f"Receive.quadDecim spaces custom samples unevenly; record in one of {', '.join(IQ_MODES)}")
    elif mode not in RF_MODES:
        raise InputError(f"Receive.sampleMode is {mode}; record in one of {', '.join(RF_MODES + IQ_MODES)}")
    for traces, receive in zip(samples, receives, strict=True):
        if "Apod" in receive:
            weights = _row(receive, "Apod", elements)[:, None]
            traces *= np.divide(1, weights, out=np.zeros_like(weights), where=weights != 0)
        traces /= _gain(root, receive, np.arange(samples.shape[2]) / rate)
    return samples, rate


def _gain(root: Group, receive: Group, elapsed: np.ndarray) -> np.ndarray | float:
    if "TGC" not in root:
        return 1.0
    if (counts := _entry(root.group("TGC").entries(), receive.scalar("TGC") or 1, "TGC").real("Waveform")) is None:
        return 1.0
    return 10 ** (np.interp(elapsed, GAIN_STEP * np.arange(counts.size), counts.ravel()) * DECIBELS_PER_COUNT / 20)
