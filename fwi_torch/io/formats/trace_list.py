"""A list of traces with the elements that sent and heard each, as Bristol's BRAIN saves full and half matrices."""

from __future__ import annotations

import math

import numpy as np

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group, Node, Variable
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, check_frame_size, count_frames, read_samples, warn_of_others
from fwi_torch.io.scan_keys import key_values

TRACES = "time_data"
MOST_ELEMENTS = 2**16


def read_trace_list(root: Group, options: Options) -> Scan | None:
    """One transmit for each element that fires. None for another format."""
    if (found := _listed_traces(root, options)) is None:
        return None
    owner, node = found
    pairs, positions = _pairs(owner), _positions(owner)
    given = key_values(root, options, "element_positions")
    stated = positions if given is None else given
    elements = int(pairs.max()) + 1 if stated is None else max(stated.shape, default=1)
    if pairs.max() >= elements:
        raise InputError(
            f"{owner.name_of('tx')} and rx count {pairs.max() + 1} elements, but the probe has {elements}; "
            "set data.element_positions"
        )
    axes = _axes(node, pairs.shape[1], options)
    samples, senders = _as_matrix(read_samples(node, axes, options.frame)[0], pairs, elements)
    speeds = owner.real("material/vel_spherical_harmonic_coeffs")
    return Scan(
        "trace list",
        samples,
        center_frequency=owner.real("array/centre_freq"),
        start_time=owner.real("time"),
        # The material's further coefficients make the speed depend on the direction.
        sound_speed=speeds if speeds is not None and speeds.size == 1 else owner.real("ph_velocity"),
        element_positions=positions,
        element_width=_size(owner, "x"),
        element_height=_size(owner, "y"),
        tx_apodization=1.0 * (senders[:, None] == np.arange(elements)),
        frame_count=count_frames(node, axes),
    )


def _listed_traces(root: Group, options: Options) -> tuple[Group, Variable] | None:
    """The traces, and the struct that holds them with `tx` and `rx`."""
    if options.samples is None:
        if owners := [group for group in (root, *root.groups()) if _is_listed(group, group.find(TRACES))]:
            warn_of_others([owner.name_of(TRACES) for owner in owners], "lists of traces")
            return owners[0], owners[0].variable(TRACES)
        if options.axes is None or "tx" not in root or "rx" not in root:
            return None
        arrays = (node for node in root if isinstance(node, Variable))
        owner, node = root, max(arrays, key=lambda array: math.prod(array.shape), default=None)
    elif isinstance(named := root.find(options.samples), Variable):
        parent = options.samples.strip("/").rpartition("/")[0]
        owner, node = root.group(parent) if parent else root, named
    elif named is not None and _is_listed(named, named.find(TRACES)):
        return named, named.variable(TRACES)
    else:
        return None
    return (owner, node) if node is not None and _is_listed(owner, node) else None


def _is_listed(owner: Group, node: Node | None) -> bool:
    """Whether `tx` and `rx` describe an array's traces. Other layouts use those names too."""
    if not isinstance(node, Variable):
        return False
    tx, rx = owner.find("tx"), owner.find("rx")
    if not isinstance(tx, Variable) or not isinstance(rx, Variable):
        return False
    if node is owner.find(TRACES):  # with a third axis it may be a matrix, whose tx names each transmit once
        return len(node.shape) < 3 or len(np.unique(tx.real())) < math.prod(tx.shape)
    if len(node.shape) != 2 or math.prod(tx.shape) != math.prod(rx.shape) or math.prod(tx.shape) not in node.shape:
        return False
    senders, receivers = np.unique(tx.real()), np.unique(rx.real())
    is_whole = not (senders % 1).any() and not (receivers % 1).any()
    return is_whole and len(senders) > 1 and len(receivers) < math.prod(rx.shape)


def _pairs(owner: Group) -> np.ndarray:
    """Each trace's sender and receiver, (2, traces), counted from 0."""
    tx, rx = (owner.variable(name).real().ravel() for name in ("tx", "rx"))
    if len(tx) != len(rx):
        raise InputError(f"{owner.name_of('tx')} lists {len(tx)} traces and rx {len(rx)}; give both for every trace")
    if not (((pairs := np.array([tx, rx])) >= 0) & (pairs <= MOST_ELEMENTS) & (pairs == pairs.round())).all():
        raise InputError(f"{owner.name_of('tx')} and rx must hold the numbers of elements, from 1; correct them")
    return pairs.astype(int) - int(pairs.min() > 0)  # only a list that holds a 0 counts from 0


def _axes(node: Variable, traces: int, options: Options) -> list[str]:
    """The list's own axis is read as the receivers'. Its length tells it, or `data.axes` if both fit."""
    if len(node.shape) not in (2, 3) or traces not in node.shape[:2]:
        raise InputError(f"{node.name} has shape {node.shape}, but tx and rx list {traces} traces; give (time, trace)")
    stated = options.axes or ("time", "receiver")
    is_time_first = node.shape[1] == traces and (node.shape[0] != traces or stated[0] == "time")
    return [*(["time", "receiver"] if is_time_first else ["receiver", "time"]), "frame"][: len(node.shape)]


def _as_matrix(traces: np.ndarray, pairs: np.ndarray, elements: int) -> tuple[np.ndarray, np.ndarray]:
    """The traces (P, N) as (T, E, N), and the element (T,) that fires in each transmit.

    Repeats of a pair are averaged. A missing pair takes its mirror's trace, by reciprocity, or else stays zero.
    """
    recorded = np.flatnonzero(~np.isnan(traces).all(1) & traces.any(1))
    if not len(recorded):
        raise InputError("every listed trace is zero or NaN; choose another data.frame, or check the export")
    # In half a matrix, an element may be listed only as a receiver.
    used, distinct = np.unique(pairs), np.unique(np.sort(pairs[:, pairs[0] != pairs[1]], 0), axis=1).shape[1]
    senders = used if 2 * distinct == len(used) * (len(used) - 1) else np.unique(pairs[0])
    check_frame_size("the traces as a matrix", len(senders) * elements * traces[0].nbytes)
    rows = np.full(elements, -1)
    rows[senders] = np.arange(len(senders))
    samples = np.zeros((len(senders), elements, traces.shape[1]), traces.dtype)
    counts = np.zeros(samples.shape[:2], np.float32)
    for index, (tx, rx) in zip(recorded, pairs.T[recorded], strict=True):
        samples[rows[tx], rx] += traces[index]
        counts[rows[tx], rx] += 1
    samples /= np.maximum(counts, 1)[..., None]
    for row, sender in enumerate(senders):
        missing = senders[counts[row, senders] == 0]
        samples[row, missing] = samples[rows[missing], sender]
    return samples, senders


def _positions(owner: Group) -> np.ndarray | None:
    """(E, 3) in m."""
    if (x := owner.real("array/el_xc")) is None:
        return None
    columns = [np.zeros(x.size) if (own := owner.real(f"array/el_{axis}c")) is None else own.ravel() for axis in "xyz"]
    if any(len(column) != x.size for column in columns):
        raise InputError(f"{owner.name_of('array')} must hold {x.size} values in el_yc and el_zc; correct it")
    return np.stack(columns, 1)


def _size(owner: Group, axis: str) -> float | None:
    """The elements' extent along an axis, in m, from two points on their edges."""
    centres, *edges = (owner.real(f"array/el_{axis}{point}") for point in "c12")
    if centres is None:
        return None
    halves = [
        np.abs(edge.ravel() - centres.ravel()) for edge in edges if edge is not None and edge.size == centres.size
    ]
    return 2 * float(np.median(np.max(halves, 0))) or None if halves else None
