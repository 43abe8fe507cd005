"""A Verasonics workspace saved from MATLAB. Read as the zea and USTB importers do, not from the vendor's manual."""

from __future__ import annotations

import numpy as np

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group, Variable
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, check_frame, single_precision

RF_MODES = ("NS200BW", "BS67BW", "CUSTOM")
IQ_MODES = ("BS100BW", "BS50BW")
ACCUMULATE = 1  # Receive.mode
GAIN_STEP = 800e-9  # s between the points of TGC.Waveform
DECIBELS_PER_COUNT = 40 / 1023


def read_verasonics(root: Group, options: Options) -> Scan | None:
    """One frame of the first receive buffer that the events fill. None for another format."""
    if "Trans" not in root or not ("Receive" in root or "RcvData" in root):
        return None
    trans = root.group("Trans")
    transmits, receives = _acquisitions(root, options.frame or 0)
    frequency = _number(trans, "frequency") * 1e6
    stated_speed = root.scalar("Resource/Parameters/speedOfSound")
    wavelength = (stated_speed or 1540.0) / frequency  # the vendor's default
    unit = 1e-3 if (trans.text("units") or "").strip().lower() == "mm" else wavelength
    positions = np.atleast_2d(trans.variable("ElementPos").real())[:, :3] * unit
    delays, apodization = (np.stack([_row(tx, name, len(positions)) for tx in transmits]) for name in ("Delay", "Apod"))
    samples, rate = _samples(root, receives, options, len(positions))
    demodulation = (receives[0].scalar("demodFrequency") or frequency / 1e6) * 1e6
    width = trans.scalar("elementWidth")
    return Scan(
        "Verasonics",
        samples,
        sampling_frequency=rate,
        center_frequency=demodulation,
        demodulation_frequency=demodulation,
        start_time=np.array([2 * _number(receive, "startDepth") / frequency for receive in receives]),
        pulse_delay=np.array([_pulse_peak(root, tx) / frequency for tx in transmits]),
        lens_delay=(trans.scalar("lensCorrection") or 0.0) * unit / wavelength / frequency,
        sound_speed=stated_speed,
        element_positions=positions,
        element_width=None if width is None else width * unit,
        tx_delays=delays / frequency,
        tx_apodization=apodization,
        mixer_time="first_sample",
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


def _acquisitions(root: Group, frame: int) -> tuple[list[Group], list[Group]]:
    """The TX and the Receive of each acquisition in a frame, in the buffer's order."""
    all_transmits, all_receives = root.group("TX").entries(), root.group("Receive").entries()
    pairs = [
        (_entry(all_transmits, tx_number, "TX"), _entry(all_receives, rcv_number, "Receive"))
        for event in root.group("Event").entries()
        if (tx_number := event.scalar("tx")) and (rcv_number := event.scalar("rcv"))
    ]
    if not pairs:
        raise InputError("no Event both transmits and receives; save the workspace of an imaging sequence")
    pairs = [pair for pair in pairs if pair[1].scalar("bufnum") == pairs[0][1].scalar("bufnum")]
    frames = [receive.scalar("framenum") or 1 for _, receive in pairs]
    # A script may describe one frame and repeat it.
    wanted = frame + 1 if frame + 1 in frames else frames[0]
    by_start: dict[float, tuple[Group, Group]] = {}
    for tx, receive in (pair for pair, number in zip(pairs, frames, strict=True) if number == wanted):
        start = _number(receive, "startSample")
        if receive.scalar("mode") == ACCUMULATE and by_start.get(start, (tx,))[0] is not tx:
            raise InputError(f"{receive.name} sums different transmits, as in pulse inversion; record them apart")
        by_start[start] = (tx, receive)
    ordered = [by_start[start] for start in sorted(by_start)]
    return [tx for tx, _ in ordered], [receive for _, receive in ordered]


def _pulse_peak(root: Group, tx: Group) -> float:
    """In periods."""
    if "TW" not in root:
        return 0.0
    peak = _entry(root.group("TW").entries(), tx.scalar("waveform") or 1, "TW").real("peak")
    return 0.0 if peak is None else float(np.median(peak))


def _buffer(root: Group, receive: Group, options: Options) -> np.ndarray:
    """One frame as (rows, channels)."""
    name = options.samples or "RcvData"
    if (node := root.find(name)) is None:
        raise InputError(f"the workspace has no {name}; save it too, or set data.samples to the receive buffer's name")
    buffer = node if isinstance(node, Variable) else node.variable(str(int(receive.scalar("bufnum") or 1) - 1))
    if len(buffer.shape) not in (2, 3):
        raise InputError(f"{buffer.name} has shape {buffer.shape}; give (samples, channels, frames)")
    check_frame(options.frame, (*buffer.shape, 1)[2])
    return buffer.numbers((slice(None), slice(None), options.frame or 0)[: len(buffer.shape)])


def _samples(root: Group, receives: list[Group], options: Options, elements: int) -> tuple[np.ndarray, float]:
    """(T, R, N) by element and without the time gain, and their rate in Hz."""
    buffer, first = _buffer(root, receives[0], options), receives[0]
    connector = root.real("Trans/ConnectorES", "Trans/Connector")
    channels = np.arange(elements) if connector is None else connector.ravel().astype(int) - 1
    rows = [slice(int(_number(rcv, "startSample")) - 1, int(_number(rcv, "endSample"))) for rcv in receives]
    if len(channels) != elements or channels.max() >= buffer.shape[1] or max(row.stop for row in rows) > len(buffer):
        raise InputError(f"RcvData has shape {buffer.shape}, too small for Trans and Receive; save it again in full")
    count = min(row.stop - row.start for row in rows)
    samples = single_precision(np.stack([buffer[row][:count, channels].T for row in rows]))
    rate = _number(first, "decimSampleRate") * 1e6 / (first.scalar("quadDecim") or 1)
    mode = (first.text("sampleMode") or RF_MODES[0]).strip().upper()
    if mode in IQ_MODES:
        samples, rate = samples[..., : count - 1 : 2] - np.complex64(1j) * samples[..., 1::2], rate / 2
    elif mode not in RF_MODES:
        raise InputError(f"Receive.sampleMode is {mode}; record in one of {', '.join(RF_MODES + IQ_MODES)}")
    for traces, receive in zip(samples, receives, strict=True):
        if "Apod" in receive:
            traces[_row(receive, "Apod", elements) == 0] = 0
        traces /= _gain(root, receive, np.arange(samples.shape[2]) / rate)
    return samples, rate


def _gain(root: Group, receive: Group, elapsed: np.ndarray) -> np.ndarray | float:
    if "TGC" not in root:
        return 1.0
    if (counts := _entry(root.group("TGC").entries(), receive.scalar("TGC") or 1, "TGC").real("Waveform")) is None:
        return 1.0
    return 10 ** (np.interp(elapsed, GAIN_STEP * np.arange(counts.size), counts.ravel()) * DECIBELS_PER_COUNT / 20)
