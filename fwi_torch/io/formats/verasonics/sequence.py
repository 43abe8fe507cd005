"""From the list of events to the firings of one frame. Whatever is passed over is named."""

from __future__ import annotations

import warnings

import numpy as np

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.formats.verasonics.firing import Firing, accumulated, firing_of
from fwi_torch.io.formats.verasonics.structs import entry, number
from fwi_torch.io.formats.verasonics.wiring import Wiring

Event = tuple[Group | None, Group]  # its TX, unless it only listens, and its Receive

ACCUMULATE = 1  # Receive.mode


def events_by_buffer(root: Group) -> dict[int, list[Event]]:
    """The events that receive, for each buffer that holds echoes. Buffers count from 1, and come as first filled."""
    transmits, receives = root.group("TX").entries(), root.group("Receive").entries()
    buffers: dict[int, list[Event]] = {}
    for event in root.group("Event").entries():
        if heard := event.scalar("rcv"):
            sent, receive = event.scalar("tx"), entry(receives, heard, "Receive")
            tx = entry(transmits, sent, "TX") if sent else None
            buffers.setdefault(int(number(receive, "bufnum", 1)), []).append((tx, receive))
    if not (buffers := {place: events for place, events in buffers.items() if any(tx for tx, _ in events)}):
        raise InputError("no Event both transmits and receives; save the workspace of an imaging sequence")
    return buffers


def records(events: list[Event], frame: int) -> list[list[Event]]:
    """One frame's records in the buffer's order, each as the events that add up to it. `frame` counts from 0."""
    frames = [receive.scalar("framenum") or 1 for _, receive in events]
    # A script may describe one frame and repeat it.
    wanted = frame + 1 if frame + 1 in frames else frames[0]
    by_start: dict[float, list[Event]] = {}
    for tx, receive in (event for event, place in zip(events, frames, strict=True) if place == wanted):
        start = number(receive, "startSample")
        if receive.scalar("mode") != ACCUMULATE or start not in by_start:
            by_start[start] = []
        by_start[start].append((tx, receive))
    return [by_start[start] for start in sorted(by_start)]


def imaging_firings(root: Group, frame: list[list[Event]], wiring: Wiring) -> list[Firing]:
    """Of each way to send and sample, the one with the most distinct transmits. Doppler repeats a single one."""
    waveforms = root.group("TW").entries() if "TW" in root else []
    kinds: dict[tuple[object, ...], list[Firing]] = {}
    for record in frame:
        parts = [firing_of(tx, receive, waveforms, wiring) for tx, receive in record if tx]
        if parts := [part for part in parts if part.apodization.any() and part.gains.any()]:
            firing = accumulated(parts)
            kinds.setdefault(_kind(firing), []).append(firing)
    if not kinds:
        raise InputError("TX.Apod or Receive.Apod is zero throughout the frame; choose another data.frame or buffer")
    chosen, heard = max(kinds.values(), key=_distinct), sum(map(len, kinds.values()))
    for count, cause in (
        (len(frame) - heard, "fire no element or listen to none"),
        (heard - len(chosen), "have another pulse or sample mode, as Doppler does"),
    ):
        if count:
            warnings.warn(f"{count} of {len(frame)} acquisitions {cause}, and are left out", FwiWarning, stacklevel=1)
    for firing in {firing.channels.tobytes(): firing for firing in chosen}.values():
        wiring.check_listeners(firing.channels, firing.receive.name)
    return chosen


def _kind(firing: Firing) -> tuple[object, ...]:
    sampling = (firing.receive.scalar(name) for name in ("decimSampleRate", "quadDecim", "demodFrequency"))
    return firing.receive.text("sampleMode"), *sampling, firing.pulse, firing.is_harmonic


def _distinct(firings: list[Firing]) -> int:
    return len({firing.delays.tobytes() + np.abs(firing.apodization).tobytes() for firing in firings})
