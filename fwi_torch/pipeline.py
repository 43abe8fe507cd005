"""Runs a list of stages, and keeps the checkpoint from which they go on."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from fwi_torch.checkpoint import Migration, resume, save
from fwi_torch.core.tensors import full_precision
from fwi_torch.errors import FwiWarning, PriorError
from fwi_torch.parallel.serialisation import agreed
from fwi_torch.parallel.sharding import Group, Shards, sharded_over
from fwi_torch.result import Result
from fwi_torch.stage import Callback, Estimate, Position, Stage, StepReport


@dataclass(frozen=True, eq=False)
class Pipeline:
    """An inversion that is ready to run.

    Attributes:
        stages: In order.
        first: The estimate that the first stage gets, with the warnings that are known beforehand.
        device: Where the stages keep their states.
        description: What a checkpoint must share with this run.
        choice: Which fit it runs, and why.
        migrate: Reads a checkpoint of version 1.
        group: Of the ranks that share the work.
    """

    stages: Sequence[Stage[Any]]
    first: Estimate
    device: torch.device
    description: dict[str, Any]
    choice: str
    migrate: Migration
    group: Group = None

    @property
    def memory(self) -> float:
        """The estimated peak on one rank, in bytes."""
        return max(stage.memory() for stage in self.stages)

    @property
    def doubts(self) -> list[str]:
        """The warnings that are known beforehand."""
        return list(self.first.warnings)

    def run(self, callbacks: Sequence[Callback] = (), checkpoint: Path | None = None) -> Result:
        """Take every step that the checkpoint, if it exists, has not taken."""
        with running(self.group):
            return self._run(callbacks, checkpoint)

    def _run(self, callbacks: Sequence[Callback], checkpoint: Path | None) -> Result:
        at = resume(checkpoint, self.description, self.stages, self.first, self.device, self.migrate)
        _warn(self.first.warnings)
        while at.stage < len(self.stages):
            stage = self.stages[at.stage]
            state = agreed(stage.start(at.estimate), self.device) if at.state is None else at.state
            if stage.done(state):
                at = Position(at.stage + 1, at.steps, at.estimate)
                continue
            withdrawn = getattr(state, "provisional_warnings", ())
            before = replace(at.estimate, warnings=tuple(w for w in at.estimate.warnings if w not in withdrawn))
            try:
                state, estimate, report = stage.step(state)
            except PriorError as error:
                error.result = Result.of(at.estimate)
                raise
            at = Position(at.stage, at.steps + bool(report), _following(before, estimate), agreed(state, self.device))
            save(checkpoint, self.description, at)
            if report:
                shown = StepReport(at.steps, self._progress(at.stage, report.progress), *report[1:], at.estimate)
                for callback in callbacks:
                    callback(shown)
        _warn([message for message in at.estimate.warnings if message not in self.first.warnings])
        return Result.of(replace(at.estimate, finished=True))

    def _progress(self, index: int, share: float) -> float:
        stated = [stage.work for stage in self.stages if hasattr(stage, "work")]
        work = [getattr(stage, "work", sum(stated) / len(self.stages) or 1.0) for stage in self.stages]
        return (sum(work[:index]) + share * work[index]) / sum(work)


@contextmanager
def running(group: Group) -> Iterator[Shards]:
    """An inversion's own modes, whatever the caller's are."""
    with sharded_over(group) as shards, full_precision(), torch.inference_mode(False):
        yield shards


def _following(old: Estimate, new: Estimate) -> Estimate:
    """With all the warnings so far. A stage that has changed the speed and not the parts has outdated them."""
    parts = None if new.parts is old.parts and new.speed is not old.speed else new.parts
    return replace(new, warnings=tuple(dict.fromkeys((*old.warnings, *new.warnings))), parts=parts, finished=False)


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, FwiWarning, stacklevel=5)
