"""The waveform fit of an image under priors, band by band."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch

from fwi_torch.core.grid import Grid
from fwi_torch.priors.base import Prior
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.background import ASTRAY, MOVED
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import with_assumed_scale, with_element_gains, with_new_gains
from fwi_torch.waveform.density import TILTED, has_turned, tilt
from fwi_torch.waveform.estimates import model_of, reported
from fwi_torch.waveform.memory import step_memory
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.step import History, image_step

MOST_REPEATS = 4  # they reach the end of the stretch's range


class Leg(NamedTuple):
    """At most `steps` steps on one band and mesh. In the first `unscaled`, unknown gains take a typical contrast."""

    band: Band
    grid: Grid
    steps: int
    unscaled: int = 0


@dataclass(frozen=True, eq=False)
class State:
    """The model, the leg that is next, the steps taken in it, and those that went to the background or the density.

    An image that grew under a wrong one of those keeps its false edges, so the fit is `restarted` once they are found,
    and once more if the speed's sign has `turned` since.
    """

    model: Model
    leg: int = 0
    steps: int = 0
    history: History = field(default_factory=History)
    repeats: int = 0
    restarted: bool = False
    turned: bool = False


@dataclass(frozen=True, eq=False)
class ImageFit:
    """A leg ends early once it settles. With `free_phases`, unknown gains turn to the phases that suit the priors."""

    problem: Problem
    priors: Sequence[Prior]
    legs: Sequence[Leg]
    free_phases: bool

    @property
    def work(self) -> float:
        return sum(leg.steps * leg.band.work for leg in self.legs)

    def memory(self) -> float:
        problem, (band, grid, *_) = self.problem, self.legs[-1]
        searched = 0 if band.modes else 8 * problem.products(band.count) * grid.size  # conjugate directions
        last = step_memory(problem, band, grid) + searched * (1 + problem.method.complex_unknown)
        return max(last, *(step_memory(problem, leg.band, leg.grid) for leg in self.legs))

    def start(self, estimate: Estimate) -> State:
        model = model_of(self.problem, estimate, self.legs[0].grid.shape)
        return State(model, len(self.legs) if model.final else 0)

    def done(self, state: State) -> bool:
        return state.leg == len(self.legs)

    def milestone(self, state: State) -> float:
        is_last = state.leg == len(self.legs) - 1  # its first step may settle
        return 1.0 if is_last else (state.leg + (state.steps + 1) / self.legs[state.leg].steps) / len(self.legs)

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        problem, leg, history = self.problem, self.legs[state.leg], state.history
        if state.model.mesh != leg.grid.shape:
            history = History()
        model, interval = (
            with_new_gains(problem, state.model.on(leg.grid.shape), leg.band.count),
            problem.method.jacobian_refresh,
        )
        if interval > 1 and (history.stale is None or state.steps % interval == 0):
            history = replace(history, stale=model.medium)
        outcome, history = image_step(problem, model, history, leg.band, self.priors, self.free_phases)
        if problem.calibration == "elements" and not leg.band.modes:
            outcome = replace(outcome, model=with_element_gains(problem, outcome.model, leg.band.count))
        if state.steps < leg.unscaled:
            outcome = replace(outcome, model=with_assumed_scale(problem, outcome.model), settled=False)
            history = History(stale=history.stale)

        new = outcome.model
        moved = abs(new.stretch - model.stretch) > MOVED or tilt(model, new) > TILTED
        astray = abs(new.stretch - 1) > ASTRAY or abs(new.density_ratio) > TILTED
        if has_turned(model, new) and not state.turned:
            state = replace(state, restarted=False, turned=True)
        if moved and state.repeats < MOST_REPEATS:
            state = replace(state, model=new, history=history, repeats=state.repeats + 1)
        elif astray and not (state.restarted or new.fitted):
            blank = replace(new, image=problem.start(new), speckle=torch.zeros_like(new.image), speckle_strength=None)
            state = State(blank, restarted=True, turned=state.turned)
        elif outcome.settled or state.steps + 1 == leg.steps:
            state = replace(state, model=new, leg=state.leg + 1, steps=0, history=History(history.splits), repeats=0)
        else:
            state = replace(state, model=new, steps=state.steps + 1, history=history)
        worked = replace(self, legs=self.legs[: state.leg]).work + state.steps * leg.band.work
        return state, *reported(problem, outcome, leg.band, worked / self.work)
