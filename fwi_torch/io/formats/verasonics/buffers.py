"""Which receive buffer is read, and one frame of it."""

from __future__ import annotations

import warnings

import numpy as np

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.tree import Group, Variable
from fwi_torch.io.formats.verasonics.sequence import Event, records
from fwi_torch.io.formats.verasonics.structs import entry, number
from fwi_torch.io.scan import check_frame


def chosen_buffer(root: Group, events: dict[int, list[Event]], name: str | None) -> tuple[Variable, int]:
    """The array that `name` picks, or else the first that the events fill, and its number counted from 1."""
    path = (name or "RcvData").strip("/")
    if (node := root.find(path)) is None:
        raise InputError(f"the workspace has no {path}; save it too, or set data.samples to the receive buffer's name")
    if isinstance(node, Group):
        return _of_the_cell(node, events)
    parent, _, index = path.rpartition("/")
    if not (parent and root.group(parent).is_list):
        return node, _fitting(node, events)
    if int(index) + 1 not in events:
        filled = " or ".join(f"{parent}/{place - 1}" for place in sorted(events))
        raise InputError(f"no Event sends echoes to the buffer {path}, counted from 0; set data.samples to {filled}")
    return node, int(index) + 1


def _of_the_cell(cell: Group, events: dict[int, list[Event]]) -> tuple[Variable, int]:
    # A user who wants one buffer may have emptied the others.
    first, *others = [place for place in events if cell.find(str(place - 1)) is not None] or list(events)
    buffer = cell.variable(str(first - 1))
    if others:
        listed = ", ".join(
            f"{cell.name_of(str(place - 1))} has {len(records(events[place], 0))}" for place in (first, *others)
        )
        warnings.warn(
            f"the workspace fills {len(others) + 1} receive buffers, and only {buffer.name} is read; "
            f"set data.samples to choose (acquisitions in a frame: {listed})",
            FwiWarning,
            stacklevel=1,
        )
    return buffer, first


def _fitting(buffer: Variable, events: dict[int, list[Event]]) -> int:
    """For a buffer that was saved apart from its cell: the one whose records fill the most of its rows."""
    if len(events) == 1:
        return next(iter(events))
    ends = {place: max(number(receive, "endSample") for _, receive in own) for place, own in events.items()}
    best = max(ends, key=lambda place: ends[place] * (ends[place] <= (*buffer.shape, 0)[0]))
    warnings.warn(
        f"the workspace fills {len(events)} receive buffers, and by its length {buffer.name} is taken for "
        f"RcvData{{{best}}}; if it is another, save the whole cell and set data.samples, as to RcvData/{best - 1}",
        FwiWarning,
        stacklevel=1,
    )
    return best


def buffer_frame(root: Group, buffer: Variable, place: int, frame: int | None) -> tuple[np.ndarray, int, int]:
    """One frame as (rows, channels), its place in the buffer, and their number. `frame` counts from the oldest."""
    if len(buffer.shape) not in (2, 3):
        raise InputError(f"{buffer.name} has shape {buffer.shape}; give (samples, channels, frames)")
    check_frame(frame, frames := (*buffer.shape, 1)[2])

    def read(index: int) -> np.ndarray:
        return buffer.numbers((slice(None), slice(None), index)[: len(buffer.shape)])

    oldest = 0
    if frames > 1 and isinstance(described := root.find("Resource/RcvBuffer"), Group):
        last = entry(described.entries(), place, "Resource.RcvBuffer").scalar("lastFrame") or 0
        oldest = int(last) if 0 < last < frames and read(int(last)).any() else 0  # it is a ring, once it is full
    return read(index := (oldest + (frame or 0)) % frames), index, frames
