"""Files in the habit of the MATLAB UltraSound Toolbox (MUST): an array of signals and a struct of parameters."""

from __future__ import annotations

import math
import re

import numpy as np

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group, Node, Variable
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, read_samples, samples_shape
from fwi_torch.io.scan_keys import key_values

TELLING_FIELDS = ("fs", "pitch", "fc", "TXdelay", "TXangle", "kerf")
LOOP_NAME = re.compile(r"del|angle|tilt|theta", re.IGNORECASE)
SIGNAL_NAME = re.compile(r"rf|iq|sig", re.IGNORECASE)


def read_must(root: Group, options: Options) -> Scan | None:
    """The signals, whatever their name, with the struct of the same suffix. None for another format."""
    structs = [group for group in root.groups() if sum(field in group for field in TELLING_FIELDS) >= 2]
    if not structs:
        return None
    signals = _signals(root, options)
    param = _struct_for(signals, structs)
    delays, angles = param.real("TXdelay", "TXdelays"), param.real("TXangle")
    if delays is not None and options.tx_delays is None and options.tx_angles is None:
        delays = _of_the_loop(delays, signals, root)
    samples = read_samples(signals, _axes(signals, root, options, delays, angles), options.frame)
    pitch, width, kerf = (param.scalar(name) for name in ("pitch", "width", "kerf"))
    if kerf is not None:
        pitch, width = pitch or (width and width + kerf), width or (pitch and pitch - kerf)
    height = param.scalar("height")
    return Scan(
        "MUST",
        samples,
        sampling_frequency=param.real("fs"),
        center_frequency=param.real("fc"),
        demodulation_frequency=param.real("fc"),
        start_time=param.real("t0"),
        sound_speed=param.real("c"),
        element_positions=_convex_positions(samples.shape[1], pitch, param.scalar("radius")),
        pitch=pitch,
        element_width=width,
        element_height=height if height != math.inf else None,
        tx_delays=delays,
        tx_angles=angles,
        tx_apodization=param.real("TXapodization"),
        time_zero="first_element",
        mixer_time="absolute",
        rx_delays=param.real("RXdelay"),
    )


def _signals(root: Group, options: Options) -> Node:
    if options.samples is not None:
        return root.find(options.samples) or root.variable(options.samples)
    named = [node for name in root.names if SIGNAL_NAME.match(name) and (node := root.find(name)) is not None]
    arrays = [node for node in named if _holds_traces(node)] or [node for node in root if _holds_traces(node)]
    if len(arrays) != 1:
        found = ", ".join(node.name for node in arrays) or root.listing()
        raise InputError(f"it is unclear which variable holds the channel data; set data.samples to one of {found}")
    return arrays[0]


def _holds_traces(node: Node) -> bool:
    first = node.find("0") if isinstance(node, Group) and node.is_list else node
    return isinstance(first, Variable) and len(first.shape) >= 2 and min(first.shape[:2]) > 1


def _struct_for(signals: Node, structs: list[Group]) -> Group:
    """RF2 goes with param2."""
    suffix = SIGNAL_NAME.sub("", signals.name, count=1).casefold()
    matching = [group for group in structs if group.name.casefold() == "param" + suffix] or structs
    if len(matching) > 1:
        names = ", ".join(group.name for group in matching)
        raise InputError(f"any of {names} could describe {signals.name}; name the right one param{suffix}")
    return matching[0]


def _of_the_loop(delays: np.ndarray, signals: Node, root: Group) -> np.ndarray:
    """A loop over transmits leaves only its last delays in the struct. All may be in a variable of their own."""
    shape = samples_shape(signals)
    count = 1 if len(shape) < 3 else shape[0 if isinstance(signals, Group) else 2]
    if count == 1 or delays.squeeze().ndim > 1:
        return delays
    for name in filter(LOOP_NAME.search, root.names):
        node = root.find(name)
        if isinstance(node, Group) and (not node.is_list or node.groups()):
            continue
        if node is None or node is signals or count not in samples_shape(node):
            continue
        if (values := root.real(name)) is not None and values.size == count * delays.size:
            rows = values if len(values) == count else values.T
            if np.allclose(rows.reshape(count, -1)[-1], delays.ravel(), rtol=1e-5, atol=1e-12, equal_nan=True):
                return rows.reshape(count, -1)
        raise InputError(
            f"{signals.name} holds {count} records and the struct one set of delays, but {name} suggests {count} "
            "transmits; set data.tx_delays or data.tx_angles to the variable that describes them, or to the struct's"
        )
    return delays


def _axes(
    signals: Node, root: Group, options: Options, delays: np.ndarray | None, angles: np.ndarray | None
) -> list[str]:
    """A third axis counts frames when the header describes a single transmit."""
    shape, is_cell = samples_shape(signals), isinstance(signals, Group)
    if options.tx_delays is not None or options.tx_angles is not None:
        delays, angles = key_values(root, options, "tx_delays"), key_values(root, options, "tx_angles")
    several = np.ndim(np.squeeze(delays)) > 1 if delays is not None else angles is not None and angles.size > 1
    outer = ["transmit", "frame"] if several or len(shape) > 3 else ["frame"]
    axes = [outer.pop(0), "time", "receiver"] if is_cell else ["time", "receiver"]
    return axes + outer[: max(len(shape) - len(axes), 0)]


def _convex_positions(elements: int, pitch: float | None, radius: float | None) -> np.ndarray | None:
    """x and z (E, 2) on an arc whose ends lie at z = 0, or None for a linear array."""
    if not pitch or not radius or math.isinf(radius):
        return None
    angles = 2 * math.asin(min(pitch / (2 * radius), 1)) * (np.arange(elements) - (elements - 1) / 2)
    return radius * np.stack([np.sin(angles), np.cos(angles) - np.cos(angles[0])], axis=1)
