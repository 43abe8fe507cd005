"""The last stage of the waveform fit."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from fwi_torch.stage import Estimate
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import with_new_gains
from fwi_torch.waveform.estimates import model_of
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.warnings import final_estimate


@dataclass(frozen=True, eq=False)
class State:
    """Of a stage that takes one step. `doubted` says that an earlier one has warned."""

    model: Model
    finished: bool = False
    doubted: bool = False


@dataclass(frozen=True, eq=False)
class Verdict:
    """The frequencies above the lowest `converged` are not judged, since the detail stops short of the noise."""

    problem: Problem
    band: Band
    converged: int
    work = 0.0

    def memory(self) -> float:
        return 0.0  # the stage before it has held the same fields

    def start(self, estimate: Estimate) -> State:
        model = model_of(self.problem, estimate, estimate.grid.shape)
        return State(model, model.final, bool(estimate.warnings))

    def done(self, state: State) -> bool:
        return state.finished

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, None]:
        model = with_new_gains(self.problem, state.model, self.band.count)
        return State(model, True), final_estimate(self.problem, model, self.band, self.converged, state.doubted), None
