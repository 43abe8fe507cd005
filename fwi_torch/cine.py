"""`invert_frames`: a cine loop, frame after frame."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from fwi_torch.analysis.frame_mean import FrameMean
from fwi_torch.api import check_inversion
from fwi_torch.checkpoint import resumed_method
from fwi_torch.core.grid import Grid
from fwi_torch.core.measurement import Measurement, Reference
from fwi_torch.core.regrid import regrid
from fwi_torch.errors import FwiWarning, InputError, caught_warnings
from fwi_torch.io.frames import Frames
from fwi_torch.method import Method, load_method
from fwi_torch.parallel.sharding import Group
from fwi_torch.pipeline import Pipeline, running
from fwi_torch.planning.plan import PriorLike
from fwi_torch.result import Result
from fwi_torch.stage import Callback, StepReport
from fwi_torch.tomography.stage import Tomography
from fwi_torch.tomography.state import Handover

FINER = 4  # a start on other cells than the last map's has so many per cell and axis, to keep its edges in place


def invert_frames(
    frames: Sequence[Measurement],
    method: str | Method = "default",
    prior: PriorLike | Sequence[PriorLike] | None = None,
    *,
    calibration: str | None = None,
    device: str | torch.device | None = None,
    callbacks: Sequence[Callback] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    group: Group = None,
    reference: Reference | None = None,
    on_frame: Callable[[int, Result | InputError], None] | None = None,
) -> Result:
    """Invert each frame, starting from the last one's speed, and return the mean maps with their `speed_spread`.

    The first frame decides the fit and the grid. A later one that cannot be used is left out, with a warning.
    `invert` explains the other arguments.

    Args:
        frames: What `load_frames` returns, or any measurements of one place.
        callbacks: Each gets a frame's own steps, with the progress of the whole loop.
        checkpoint: A folder, which gets one file per frame. The loop goes on from those that it holds.
        on_frame: It is called with each frame's number and its result, or the reason why it was left out.

    Raises:
        InputError: As `invert` does, for the first frame.
    """
    method = method if isinstance(method, Method) else load_method(method)
    check = partial(check_inversion, prior=prior, calibration=calibration, device=device, reference=reference)
    mean, last, left_out, relay = FrameMean(), None, [], _Relay()

    def planned(place: int, path: Path | None) -> Pipeline:
        if last:
            return check(_started_from(last, frames[place]), replace(method, fit=last.fit))
        return check(measurement := frames[place], resumed_method(method, measurement, path))

    with running(group):
        for place, number in enumerate(frames.numbers if isinstance(frames, Frames) else range(len(frames))):
            path = None if checkpoint is None else frame_checkpoint(Path(checkpoint), number)
            shown = [partial(_report, callback, place, len(frames)) for callback in callbacks]
            outcome = _outcome(partial(planned, place, path), shown, path, relay)
            if isinstance(outcome, Result):
                mean.add(number, last := outcome)
            elif last is None:
                raise InputError(f"frame {number}: {outcome}") from outcome
            else:
                left_out.append(f"frame {number} was left out: {outcome}")
            if on_frame:
                on_frame(number, outcome)
    if last is None:
        raise InputError("frames is empty; give one measurement or more")
    result = Result.of(mean.estimate())
    result = replace(result, warnings=(*result.warnings, *left_out))
    for message in result.warnings:
        warnings.warn(message, FwiWarning, stacklevel=2)
    return result


def frame_checkpoint(folder: Path, number: int) -> Path:
    return folder / f"frame_{number}.pt"


class _Relay:
    """Runs the frames' pipelines, and hands each tomography what the last one left."""

    def __init__(self) -> None:
        self._last: Handover | None = None

    def run(self, pipeline: Pipeline, callbacks: Sequence[Callback], path: Path | None) -> Result:
        if not isinstance(stage := pipeline.stages[0], Tomography):
            return pipeline.run(callbacks, path)
        if self._last:
            stage.follow(self._last)
        result = pipeline.run(callbacks, path)
        self._last = stage.handover()
        return result


def _outcome(
    plan: Callable[[], Pipeline], callbacks: Sequence[Callback], path: Path | None, relay: _Relay
) -> Result | InputError:
    """One frame's result with all its warnings, or why it was refused. The frame's traces do not outlive the call."""
    with caught_warnings() as messages:
        try:
            pipeline = replace(plan(), notes=())  # they would say that one frame was picked
        except InputError as error:
            return InputError(str(error))
        result = relay.run(pipeline, callbacks, path)
    return replace(result, warnings=tuple(messages))


def _started_from(last: Result, measurement: Measurement) -> Measurement:
    finer = 1 if last.grid.domain == measurement.domain else FINER
    cells = Grid(measurement.domain, tuple(finer * count for count in last.grid.shape))
    return replace(measurement, initial_speed=regrid(last.speed, last.grid, cells).float())


def _report(callback: Callback, place: int, count: int, report: StepReport) -> None:
    callback(replace(report, progress=(place + report.progress) / count))
