"""Files in the habit of the MATLAB UltraSound Toolbox (MUST): an array of signals and a struct of parameters."""

from __future__ import annotations

import math
import re
import warnings

import numpy as np

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.tree import Group, Node, Variable
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, count_frames, read_samples, samples_shape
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
    if param.scalar("passive"):
        raise InputError(f"{param.name_of('passive')} is set; give a recording whose elements transmit")
    if param.scalar("TXfreqsweep"):
        message = f"{param.name_of('TXfreqsweep')} makes the pulse a chirp, which is read as it is and blurs depth"
        warnings.warn(f"{message}; compress it first", FwiWarning, stacklevel=2)
    delays, angles = param.real("TXdelay", "TXdelays"), param.real("TXangle")
    if delays is not None and options.tx_delays is None and options.tx_angles is None:
        delays = _of_the_loop(delays, signals, root)
    weights = _one_if_uniform(param.real("TXapodization"))
    axes = _axes(signals, root, options, delays, angles, weights)
    samples = read_samples(signals, axes, options.frame)
    keys = options.frame, options.tx_delays, options.tx_angles
    if "frame" in axes and "transmit" not in axes and all(key is None for key in keys):
        _doubt_frames(signals.name, count_frames(signals, axes), delays, angles, weights)
    pitch, width, kerf = (param.scalar(name) for name in ("pitch", "width", "kerf"))
    if kerf is not None:
        pitch, width = pitch or (width and width + kerf), width or (pitch and pitch - kerf)
    height, focus = param.scalar("height"), param.real("focus")
    return Scan(
        "MUST",
        samples,
        sampling_frequency=param.real("fs"),
        center_frequency=param.real("fc", "f0"),
        likely_mixer=param.real("fc", "f0"),
        start_time=param.real("t0"),
        sound_speed=param.real("c"),
        element_positions=_positions(param, samples.shape[1], pitch),
        pitch=pitch,
        element_width=width,
        element_height=height if height != math.inf else None,
        # MUST's own `focus` is one depth. Several values are a user's note of where the transmits focus.
        elevation_focus=focus if focus is not None and focus.size == 1 and focus.item() > 0 else None,
        tx_delays=delays,
        tx_angles=angles,
        tx_apodization=weights,
        time_zero="first_element",
        mixer_time="absolute",
        rx_delays=_receive_delays(param, samples.shape[:2]),
        frame_count=count_frames(signals, axes),
    )


def _one_if_uniform(values: np.ndarray | None) -> np.ndarray | None:
    """A row of equal values as one. MUST fills in such defaults, and they keep their length when the probe changes."""
    if values is None or values.squeeze().ndim > 1 or (values != values.flat[0]).any():
        return values
    return np.array(values.flat[0])


def _receive_delays(param: Group, shape: tuple[int, ...]) -> np.ndarray | None:
    """In s, for samples of `shape` (T, R)."""
    if (delays := _one_if_uniform(param.real("RXdelay"))) is None or not delays.any():
        return None
    if delays.squeeze().shape not in ((), shape[1:], shape, shape[::-1]):
        raise InputError(
            f"{param.name_of('RXdelay')} has shape {delays.shape}, but the samples have {shape[1]} receivers; "
            "give it one delay for each, or remove it"
        )
    return delays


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
    signals: Node,
    root: Group,
    options: Options,
    delays: np.ndarray | None,
    angles: np.ndarray | None,
    weights: np.ndarray | None,
) -> list[str]:
    """A third axis counts frames when the header describes a single transmit."""
    shape, is_cell = samples_shape(signals), isinstance(signals, Group)
    if options.tx_delays is not None or options.tx_angles is not None:
        delays, angles = key_values(root, options, "tx_delays"), key_values(root, options, "tx_angles")
    if options.tx_apodization is not None:
        weights = key_values(root, options, "tx_apodization")
    several = delays.squeeze().ndim > 1 if delays is not None else angles is not None and angles.size > 1
    several |= weights is not None and weights.squeeze().ndim > 1
    outer = ["transmit", "frame"] if several or len(shape) > 3 else ["frame"]
    axes = [outer.pop(0), "time", "receiver"] if is_cell else ["time", "receiver"]
    return axes + outer[: max(len(shape) - len(axes), 0)]


def _doubt_frames(
    name: str, count: int, delays: np.ndarray | None, angles: np.ndarray | None, weights: np.ndarray | None
) -> None:
    """A transmit to one side is more often the last of a loop than one that every frame repeats."""
    rows = [np.nan_to_num(row.ravel(), nan=-1.0) for row in (delays, weights) if row is not None]
    is_steered = delays is None and angles is not None and angles.any()
    if count > 1 and (is_steered or not all(np.allclose(row, row[::-1], rtol=1e-4, atol=1e-10) for row in rows)):
        warnings.warn(
            f"the {count} records of {name} are read as frames of one transmit, but a loop may have left only its last "
            "in the struct; set data.tx_delays or data.tx_angles for them all, or data.frame if they are frames",
            FwiWarning,
            stacklevel=3,
        )


def _positions(param: Group, elements: int, pitch: float | None) -> np.ndarray | None:
    """Those that the struct lists, or (E, 2) on an arc whose ends lie at z = 0. None for a linear array."""
    if (listed := param.real("elements")) is not None and listed.size > 1:
        rows = np.atleast_2d(listed.T if len(listed) == elements else listed)
        # The second row is z in MUST's 2D functions, and y in those for a matrix, whose elements share their x.
        is_matrix = len(rows) == 2 and len(np.unique(rows[0])) < rows.shape[1]
        return np.vstack([rows, 0 * rows[0]]).T if is_matrix else rows.T
    radius = param.scalar("radius")
    if not pitch or not radius or math.isinf(radius):
        return None
    angles = 2 * math.asin(min(pitch / (2 * radius), 1)) * (np.arange(elements) - (elements - 1) / 2)
    return radius * np.stack([np.sin(angles), np.cos(angles) - np.cos(angles[0])], axis=1)
