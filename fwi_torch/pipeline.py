"""Runs a list of stages, and keeps the checkpoint from which they go on."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from fwi_torch.best_map import BestMap
from fwi_torch.checkpoint import Migration, resume, save
from fwi_torch.core.tensors import full_precision
from fwi_torch.errors import ConvergenceError, FwiWarning, PriorError
from fwi_torch.parallel.serialisation import agreed, from_plain, to_plain
from fwi_torch.parallel.sharding import Group, Shards, sharded_over
from fwi_torch.priors.base import Prior
from fwi_torch.priors.run import PriorRun
from fwi_torch.result import Result
from fwi_torch.stage import Callback, Estimate, Position, Stage, StepReport


@dataclass(frozen=True, eq=False)
class Pipeline:
    """An inversion that is ready to run.

    Attributes:
        stages: In order.
        names: Theirs, by which a checkpoint knows them.
        first: The estimate that the first stage gets, with the warnings that are known beforehand.
        device: Where the stages keep their states.
        description: What a checkpoint must share with this run.
        choice: Which fit it runs, and why.
        migrate: Reads an earlier release's checkpoint, if that had other stages.
        group: Of the ranks that share the work.
        priors: Those of the stages. For a user's, it keeps the progress, the memory and the best map.
        unused_keys: Warnings of settings that do nothing. They cast no doubt on the maps, so no stage sees them.
        notes: They come before the stages' own in the result.
    """

    stages: Sequence[Stage[Any]]
    names: Sequence[str]
    first: Estimate
    device: torch.device
    description: dict[str, Any]
    choice: str
    migrate: Migration | None
    group: Group = None
    priors: Sequence[Prior] = ()
    unused_keys: Sequence[str] = ()
    notes: Sequence[str] = ()

    @property
    def memory(self) -> float:
        """The estimated peak on one rank, in bytes."""
        return max(stage.memory() for stage in self.stages)

    @property
    def doubts(self) -> list[str]:
        """The warnings that are known beforehand."""
        return [*self.first.warnings, *self.unused_keys]

    def run(self, callbacks: Sequence[Callback] = (), checkpoint: Path | None = None) -> Result:
        """Take every step that the checkpoint, if it exists, has not taken."""
        with running(self.group):
            return self._run(callbacks, checkpoint)

    def _run(self, callbacks: Sequence[Callback], checkpoint: Path | None) -> Result:
        named = dict(zip(self.names, self.stages, strict=True))
        at = resume(checkpoint, self.description, named, self.first, self.device, self.migrate)
        kept = at.priors or {}
        run, best = PriorRun(self.priors, from_plain(kept.get("run"), self.device)), BestMap(**kept.get("best", {}))
        _warn(self.doubts)
        while at.stage < len(self.stages) and not best.has_diverged:
            stage = self.stages[at.stage]
            state = agreed(stage.start(at.estimate), self.device) if at.state is None else at.state
            if stage.done(state):
                at = Position(at.stage + 1, at.steps, at.estimate)
                continue
            try:
                at, shown = self._step(at, state, run)
            except PriorError as error:
                error.result = Result.of(self._reported(at.estimate))
                raise
            except ConvergenceError:
                if not best.astray:
                    raise
                break  # the prior has left a medium in which no field can be solved
            if run.priors:
                best = Shards.current().share(best.after(shown)) if shown else best
                at = at._replace(priors={"run": to_plain(run.state), "best": vars(best)}) if checkpoint else at
            save(checkpoint, self.description, named, at)
            if shown:
                for callback in callbacks:
                    callback(replace(shown, current=self._reported(shown.current)))
        estimate = best.restored(" and ".join(prior.name for prior in run.priors)) if best.astray else at.estimate
        _warn([message for message in estimate.warnings if message not in self.doubts])
        return Result.of(replace(self._reported(estimate), notes=(*self.notes, *estimate.notes), finished=True))

    def _reported(self, estimate: Estimate) -> Estimate:
        return replace(estimate, warnings=tuple(dict.fromkeys((*estimate.warnings, *self.unused_keys))))

    def _step(self, at: Position, state: Any, run: PriorRun) -> tuple[Position, StepReport | None]:
        withdrawn = getattr(state, "provisional_warnings", ())
        before = replace(at.estimate, warnings=tuple(w for w in at.estimate.warnings if w not in withdrawn))
        with run.step(self._milestone(at.stage, state)):
            state, estimate, report = self.stages[at.stage].step(state)
        estimate = _following(before, estimate)
        if run.priors:
            found, parameters = Shards.current().share((run.warnings, run.parameters))
            estimate = _following(estimate, replace(estimate, warnings=found, parameters=parameters))
        at = Position(at.stage, at.steps + bool(report), estimate, agreed(state, self.device))
        if report is None:
            return at, None
        return at, StepReport(at.steps, self._progress(at.stage, report.progress), *report[1:], estimate)

    def _milestone(self, index: int, state: Any) -> float:
        """The progress at which the priors end the next step. The stages that call them have equal shares."""
        earlier = sum(hasattr(stage, "milestone") for stage in self.stages[:index])
        if (milestone := getattr(self.stages[index], "milestone", None)) is None:
            return 0.0
        return (earlier + milestone(state)) / sum(hasattr(stage, "milestone") for stage in self.stages)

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
