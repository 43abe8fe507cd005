"""The waveform fit of an image under priors, with frequency continuation against cycle skipping."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch

from fwi_torch.core.grid import Grid
from fwi_torch.physics.unknowns import with_density
from fwi_torch.priors.base import Prior
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import with_assumed_scale, with_element_gains, with_new_gains
from fwi_torch.waveform.estimates import model_of, reported
from fwi_torch.waveform.image.step import History, image_step
from fwi_torch.waveform.memory import image_memory
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.nuisances import LEAST_ERROR
from fwi_torch.waveform.problem import Problem

MOST_REPEATS = 4  # they take the background from that of fat to that of muscle


class ContinuationStep(NamedTuple):
    """At most `steps` steps on one band and mesh. In the first `unscaled`, unknown gains take a typical contrast."""

    band: Band
    grid: Grid
    steps: int
    unscaled: int = 0


@dataclass(frozen=True, eq=False)
class State:
    """The model, the schedule's next entry, the steps taken in it, and those that went to the background."""

    model: Model
    entry: int = 0
    steps: int = 0
    history: History = field(default_factory=History)
    repeats: int = 0


@dataclass(frozen=True, eq=False)
class ImageFit:
    """An entry of the schedule ends early once it settles.

    With `free_phases`, unknown gains turn to the phases that suit the priors. With `free_background`, the background's
    speed is fitted too; a search that follows does that better.
    """

    problem: Problem
    priors: Sequence[Prior]
    schedule: Sequence[ContinuationStep]
    free_phases: bool = False
    free_background: bool = False

    @property
    def work(self) -> float:
        return sum(entry.steps * entry.band.work for entry in self.schedule)

    def memory(self) -> float:
        problem, (band, grid, *_) = self.problem, self.schedule[-1]
        searched = 0 if band.modes else 8 * problem.products(band.count) * grid.size  # conjugate directions
        last = image_memory(problem, band, grid) + searched * (1 + problem.method.complex_unknown)
        return max(last, *(image_memory(problem, entry.band, entry.grid) for entry in self.schedule))

    def start(self, estimate: Estimate) -> State:
        return State(model_of(self.problem, estimate, self.schedule[0].grid))

    def done(self, state: State) -> bool:
        return state.entry == len(self.schedule)

    def milestone(self, state: State) -> float:
        is_last = state.entry == len(self.schedule) - 1  # its first step may settle
        return (
            1.0
            if is_last
            else (state.entry + (state.steps + 1) / self.schedule[state.entry].steps) / len(self.schedule)
        )

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        problem, entry, history = self.problem, self.schedule[state.entry], state.history
        if state.model.mesh != entry.grid.shape:
            history = History()
        model, interval = (
            with_new_gains(problem, state.model.on(entry.grid.shape), entry.band.count),
            problem.method.jacobian_refresh,
        )
        if interval > 1 and (history.stale is None or state.steps % interval == 0):
            history = replace(history, stale=with_density(model.medium, model.density_ratio))
        outcome, history = image_step(
            problem, model, history, entry.band, self.priors, self.free_phases, self.free_background
        )
        if problem.calibration == "elements" and not entry.band.modes:
            outcome = replace(outcome, model=with_element_gains(problem, outcome.model, entry.band.count))
        if state.steps < entry.unscaled:
            outcome = replace(outcome, model=with_assumed_scale(problem, outcome.model), settled=False)
            history = History(stale=history.stale)

        new = outcome.model
        if abs(new.speed_ratio - model.speed_ratio) > 2 * LEAST_ERROR and state.repeats < MOST_REPEATS:
            # An image that has grown under a wrong background keeps its false edges, so it grows again.
            state = replace(state, model=new, history=History(), repeats=state.repeats + 1)
        elif outcome.settled or state.steps + 1 == entry.steps:
            state = replace(
                state, model=new, entry=state.entry + 1, steps=0, history=History(history.splits), repeats=0
            )
        else:
            state = replace(state, model=new, steps=state.steps + 1, history=history)
        worked = replace(self, schedule=self.schedule[: state.entry]).work + state.steps * entry.band.work
        return state, *reported(problem, outcome, entry.band, worked / self.work)
