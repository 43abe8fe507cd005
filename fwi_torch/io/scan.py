"""What a format's reader finds in a file, before the keys fill its gaps and it is checked."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.tree import MOST_LISTED, Group, Index, Node, Variable, check_size
from fwi_torch.recording.shifting import delayed

FRAME_COPIES = 6  # as read, as cleaned and as tomography takes it, with their temporaries

Values = np.ndarray | float | None


@dataclass(eq=False)
class Scan:
    """One frame's samples (T, R, N) and its header in SI units, None where the file is silent.

    A field named like a `data.*` key means the same. `mixer_start` (T,) is the mixer's own time at the first sample,
    in s, for a format that fits neither `mixer_time`. `rx_delays` (R,) are those that the receivers have added, in s.
    `likely_mixer`, in Hz, is the demodulation frequency that a format implies for complex data but does not state.
    `lens_depth_speed`, in m/s, is set when the file's depths include the lens, and cross it as if at that speed.
    """

    format_name: str
    samples: np.ndarray
    sampling_frequency: Values = None
    center_frequency: Values = None
    demodulation_frequency: Values = None
    start_time: Values = None
    pulse_delay: Values = None
    lens_delay: Values = None
    lens_thickness: Values = None
    lens_speed: Values = None
    sound_speed: Values = None
    element_positions: Values = None
    pitch: Values = None
    element_width: Values = None
    element_height: Values = None
    elevation_focus: Values = None
    tx_delays: Values = None
    tx_angles: Values = None
    tx_apodization: Values = None
    time_zero: str | None = None
    mixer_time: str | None = None
    mixer_start: Values = None
    rx_delays: Values = None
    likely_mixer: Values = None
    lens_depth_speed: float | None = None
    conjugate: bool = False
    frame: int = 0
    frame_count: int = 1


def samples_shape(node: Node) -> tuple[int, ...]:
    """The shape of an array, of a group of `real` and `imag`, or of a cell of arrays, whose index comes first."""
    if isinstance(node, Variable):
        return node.shape
    if node.is_list and isinstance(first := node.find("0"), Variable):
        return (len(node.names), *first.shape)
    if "real" in node:
        return node.variable("real").shape
    raise InputError(f"{node.name} is a group of {node.listing()}; set data.samples to an array of channel data")


def read_samples(node: Node, axes: Sequence[str], frame: int | None) -> np.ndarray:
    """One frame as (T, R, N) in single precision, reading no other frame from an HDF5 file. `axes` names the node's."""
    shape, axes = samples_shape(node), list(axes)
    if len(shape) != len(axes):
        raise InputError(f"{node.name} has shape {shape}, but is read with the axes {axes}; set data.axes to its own")
    check_frame(frame, count_frames(node, axes))
    check_frame_size(node.name, 4 * math.prod(n for n, axis in zip(shape, axes, strict=True) if axis != "frame"))
    index = tuple((frame or 0) if axis == "frame" else slice(None) for axis in axes)
    samples = _read_cell(node, index, axes) if isinstance(node, Group) and node.is_list else _read(node, index)
    axes = [axis for axis in axes if axis != "frame"]
    for absent in {"transmit", "iq"} - set(axes):
        samples, axes = samples[..., None], [*axes, absent]
    samples = samples.transpose([axes.index(axis) for axis in ("iq", "transmit", "receiver", "time")])
    if len(samples) > 2:
        raise InputError(f"the iq axis of {node.name} has length {len(samples)}, not 1 or 2; check data.axes")
    return single_precision(samples[0] if len(samples) == 1 else samples[0] + np.complex64(1j) * samples[1])


def count_frames(node: Node, axes: Sequence[str]) -> int:
    return samples_shape(node)[axes.index("frame")] if "frame" in axes else 1


def check_frame(frame: int | None, frames: int) -> None:
    if (frame or 0) >= frames:
        raise InputError(f"data.frame is {frame}, but the file holds {frames}; count from 0 to {frames - 1}")


def warn_of_others(names: Sequence[str], what: str) -> None:
    """Say that only the first of several recordings in a file is read. `names` are values for `data.samples`."""
    if len(names) > 1:
        others = ", ".join(names[1:MOST_LISTED]) + ", ..." * (len(names) > MOST_LISTED)
        message = f"the file holds {len(names)} {what}, and only {names[0]} is read"
        warnings.warn(f"{message}; set data.samples to it, or to {others}", FwiWarning, stacklevel=2)


def unrecorded_as_zeros(samples: np.ndarray) -> np.ndarray:
    """The samples (T, R, N) with zeros where NaN stands for a whole trace, or pads all the traces of a transmit.

    Any other NaN is a fault, and stays.
    """
    if not np.isnan(samples[..., [0, -1]]).any() or (missing := np.isnan(samples)).all():
        return samples
    blank = missing.all(1, keepdims=True)
    padding = np.logical_and.accumulate(blank, -1) | np.logical_and.accumulate(blank[..., ::-1], -1)[..., ::-1]
    return np.where(missing.all(-1, keepdims=True) | padding, samples.dtype.type(0), samples)


def check_frame_size(name: str, size: int) -> None:
    """Refuse a frame of `size` bytes in single precision before it is made, if its survey would not fit."""
    check_size(name, size, FRAME_COPIES)


def single_precision(samples: np.ndarray) -> np.ndarray:
    dtype = np.dtype(np.complex64 if np.iscomplexobj(samples) else np.float32)
    check_frame_size("one frame of the samples", samples.size * dtype.itemsize)
    return np.ascontiguousarray(samples, dtype)


def _read(node: Node, index: Index) -> np.ndarray:
    if isinstance(node, Variable):
        return node.numbers(index)
    if node.find("imag") is not None and len(shapes := {node.variable(part).shape for part in ("real", "imag")}) > 1:
        raise InputError(f"the real and imag of {node.name} have the shapes {sorted(shapes)}; give both the same")
    real = node.variable("real").numbers(index)
    imaginary = node.variable("imag").numbers(index) if node.find("imag") is not None else np.zeros(1)
    # RF may come with an imaginary part that is zero, and NaN where nothing was recorded.
    return real + np.complex64(1j) * imaginary if (np.abs(imaginary) > 0).any() else real


def _read_cell(cell: Group, index: Index, axes: list[str]) -> np.ndarray:
    """Shorter records are padded with silence."""
    if isinstance(index[0], int):
        return cell.variable(str(index[0])).numbers(index[1:])
    entries = [cell.variable(name) for name in cell.names]
    time = axes.index("time") - 1
    if time < 0 or len({(*entry.shape[:time], len(entry.shape), *entry.shape[time + 1 :]) for entry in entries}) > 1:
        raise InputError(f"the entries of {cell.name} differ in more than their length in time; give them one shape")
    check_size(cell.name, len(entries) * max(math.prod(entry.shape) * entry.itemsize for entry in entries))
    return stacked_records([entry.numbers(index[1:]) for entry in entries])


def with_late_quadrature(in_phase: np.ndarray, quadrature: np.ndarray, mixer: float, rate: float) -> np.ndarray:
    """IQ from a Q that was sampled a quarter period of the mixer after I. Both rates are in Hz."""
    return in_phase + np.complex64(1j) * delayed(quadrature, 1 / (4 * mixer), rate)


def stacked_records(records: Sequence[np.ndarray]) -> np.ndarray:
    """Along a new first axis, each padded with zeros to the largest."""
    stacked = np.zeros(
        (len(records), *np.max([record.shape for record in records], 0)), np.result_type(*{r.dtype for r in records})
    )
    for row, record in zip(stacked, records, strict=True):
        row[tuple(map(slice, record.shape))] = record
    return stacked
