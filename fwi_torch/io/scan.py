"""What a format's reader finds in a file, before the keys fill its gaps and it is checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group, Index, Node, Variable, check_size

Values = np.ndarray | float | None


@dataclass(eq=False)
class Scan:
    """One frame's samples (T, R, N) and its header in SI units, None where the file is silent.

    A field named like a `data.*` key means the same. `mixer_start` (T,) is the mixer's own time at the first sample,
    in s, for a format that fits neither `mixer_time`.
    """

    format_name: str
    samples: np.ndarray
    sampling_frequency: Values = None
    center_frequency: Values = None
    demodulation_frequency: Values = None
    start_time: Values = None
    pulse_delay: Values = None
    lens_delay: Values = None
    sound_speed: Values = None
    element_positions: Values = None
    pitch: Values = None
    element_width: Values = None
    element_height: Values = None
    tx_delays: Values = None
    tx_angles: Values = None
    tx_apodization: Values = None
    time_zero: str | None = None
    mixer_time: str | None = None
    mixer_start: Values = None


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
    check_frame(frame, shape[axes.index("frame")] if "frame" in axes else 1)
    samples = _read(node, tuple((frame or 0) if axis == "frame" else slice(None) for axis in axes))
    axes = [axis for axis in axes if axis != "frame"]
    for absent in {"transmit", "iq"} - set(axes):
        samples, axes = samples[..., None], [*axes, absent]
    samples = samples.transpose([axes.index(axis) for axis in ("iq", "transmit", "receiver", "time")])
    if len(samples) > 2:
        raise InputError(f"the iq axis of {node.name} has length {len(samples)}, not 1 or 2; check data.axes")
    return single_precision(samples[0] if len(samples) == 1 else samples[0] + np.complex64(1j) * samples[1])


def check_frame(frame: int | None, frames: int) -> None:
    if (frame or 0) >= frames:
        raise InputError(f"data.frame is {frame}, but the file holds {frames}; count from 0 to {frames - 1}")


def single_precision(samples: np.ndarray) -> np.ndarray:
    dtype = np.dtype(np.complex64 if np.iscomplexobj(samples) else np.float32)
    check_size("one frame of the samples", samples.size * dtype.itemsize)
    return np.ascontiguousarray(samples, dtype)


def _read(node: Node, index: Index) -> np.ndarray:
    if isinstance(node, Variable):
        return node.numbers(index)
    if node.is_list:
        return _read_cell(node, index)
    real = node.variable("real").numbers(index)
    imaginary = node.variable("imag").numbers(index) if node.find("imag") is not None else np.zeros(1)
    return real + np.complex64(1j) * imaginary if imaginary.any() else real


def _read_cell(cell: Group, index: Index) -> np.ndarray:
    if isinstance(index[0], int):
        return cell.variable(str(index[0])).numbers(index[1:])
    entries = [cell.variable(name) for name in cell.names]
    if len({entry.shape for entry in entries}) > 1:
        raise InputError(f"the entries of {cell.name} differ in shape; pad them to one shape")
    check_size(cell.name, sum(int(np.prod(entry.shape, dtype=float)) * entry.itemsize for entry in entries))
    return np.stack([entry.numbers(index[1:]) for entry in entries])
