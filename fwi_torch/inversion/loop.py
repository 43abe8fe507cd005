"""The inversion: a plan, a state, and a step."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from fwi_torch.checkpoint import describe_run
from fwi_torch.errors import InputError
from fwi_torch.grid import Grid
from fwi_torch.inversion import attempts
from fwi_torch.inversion.calibration import CALIBRATIONS, with_assumed_scale, with_element_gains, with_new_gains
from fwi_torch.inversion.checkpoint import pack, unpack
from fwi_torch.inversion.confidence import confidence
from fwi_torch.inversion.detail import detail_step
from fwi_torch.inversion.image_step import image_step
from fwi_torch.inversion.learned_step import learned_step
from fwi_torch.inversion.memory import peak_memory
from fwi_torch.inversion.noise import UNKNOWN_NOISE
from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.region_step import on_fine_cells, region_step
from fwi_torch.inversion.schedule import Action, Band, Step, plan_steps
from fwi_torch.inversion.state import TYPICAL_CONTRAST, Outcome, State
from fwi_torch.inversion.trust import doubts_after, doubts_before
from fwi_torch.measurement import Measurement
from fwi_torch.method import Method
from fwi_torch.priors.base import Prior
from fwi_torch.priors.bounds import Bounds
from fwi_torch.priors.trained import TrainedPrior
from fwi_torch.resources import require_memory
from fwi_torch.spectral import resample
from fwi_torch.stage import Estimate, Report, StepReport

LATER_ATTEMPT_SHARE = 0.15  # of their cost counts toward the progress, since most are never made
LEARNED_WORK = 4.0  # a learned step over a matrix-free one


class Inversion:
    """Making one checks the settings and the memory, and solves nothing.

    Attributes:
        plan: Every step that may be taken.
        memory: The estimated peak on one rank, in bytes.
        doubts: Reasons, known beforehand, not to trust the result.
    """

    def __init__(
        self,
        measurement: Measurement,
        method: Method,
        priors: Sequence[Prior],
        calibration: str,
        device: torch.device,
        learned: TrainedPrior | None = None,
    ) -> None:
        if calibration not in CALIBRATIONS:
            raise InputError(f"calibration is {calibration!r}; give one of {', '.join(CALIBRATIONS)}")
        if method.speed_range and not method.speed_range[0] <= measurement.background.speed <= method.speed_range[1]:
            raise InputError(
                f"method.speed_range is {method.speed_range}; give two speeds in m/s around the background's"
            )
        order = measurement.acquisition.frequencies.argsort(stable=True).tolist()
        measurement = measurement.at([i for i in order if measurement.mask is None or measurement.mask[i].any()])
        if not measurement.acquisition.apodization.any():
            raise InputError("tx_apodization is zero everywhere, so nothing was sent; give the transmit weights")
        limits = method.speed_range or measurement.speed_range or ()
        tight = any(abs(speed / measurement.background.speed - 1) < TYPICAL_CONTRAST for speed in limits)
        if tight:  # speckle scatters to both sides, so a background at a bound has none
            method = replace(method, speckle=False)
        with_regions = any(prior.proposes_regions for prior in priors)
        self.plan = plan_steps(measurement, method, with_regions, calibration != "none", learned is not None)
        measurement = measurement.at(range(self.plan[-1].band.count))
        self.memory = peak_memory(measurement, method, self.plan, device)
        require_memory(self.memory, device, "shrink x_range or z_range, lower method.highest_frequency, or add GPUs")
        self.doubts = doubts_before(measurement) + [doubt for prior in priors for doubt in prior.doubts]
        self.doubts += learned.doubts if learned else ()
        self.learned = learned
        # A search makes discrete choices, so a resumed run must repeat every solve exactly to make the same ones.
        searches = any(step.action is Action.SEARCH for step in self.plan)
        self.problem = Problem(measurement, method, calibration, device, warm_starts=not searches)
        self.priors = [*priors, Bounds(*self.problem.limits)] if tight else priors

    def description(self) -> dict[str, Any]:
        """What a checkpoint must share with this run."""
        problem, learned = self.problem, [self.learned] if self.learned else []
        return describe_run(problem.measurement, problem.method, [*self.priors, *learned], problem.calibration)

    def start(self) -> State:
        problem = self.problem
        image, (count, _, elements) = problem.start(self.plan[0].grid.shape), problem.data.shape
        noise = image.new_full((count,), UNKNOWN_NOISE) if problem.known_noise is None else problem.known_noise
        gains = (1 / problem.rms).to(problem.data) * (problem.calibration == "none")
        blank = torch.zeros_like(image)
        return State(blank, image, blank, noise, gains, problem.data.new_ones(count, elements))

    def is_finished(self, state: State) -> bool:
        return state.position >= len(self.plan)

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, StepReport]:
        """Take one Gauss-Newton step, and whatever bookkeeping lies between it and the next."""
        problem, step = self.problem, self.plan[state.position]
        state = with_new_gains(problem, state.on(step.grid.shape), step.band.count)
        if step.action is Action.DETAIL:
            outcome = detail_step(problem, state, step.band)
        elif step.action is Action.LEARN and self.learned:
            outcome = learned_step(problem, state, step.band, self.learned)
        else:
            outcome = (self._admm if step.action is Action.ADMM else self._regions)(state, step)
        stage_end = max(index for index, other in enumerate(self.plan) if other.stage == step.stage) + 1
        position = stage_end if outcome.settled else state.position + 1
        state = replace(outcome.state, position=position, steps=state.steps + 1)
        current = self._reconstruction(state, state.medium, step.band, outcome.misfits)
        if position == stage_end:
            regions = [region._replace(unbeaten_at=math.inf) for region in state.regions]
            state = replace(state, merits=[], refreshed=None, regions=regions)
        state = self._advance(state)
        misfits = dict(zip(current.frequencies.tolist(), outcome.misfits.tolist(), strict=True))
        return state, StepReport(state.steps, self._progress(state), misfits, outcome.scalars, current)

    @torch.no_grad()
    def result(self, state: State) -> Estimate:
        """The maps of a state, with their misfit from a full solve."""
        band = self.plan[min(state.position, len(self.plan) - 1)].band
        state = with_new_gains(self.problem, replace(state, refreshed=None), band.count)
        residual = self.problem.linearise(state, state.medium, band.count).residual
        misfits = self.problem.misfits(state, residual)
        medium = on_fine_cells(self.problem, state) if state.regions and len(state.mesh) == 2 else state.medium
        found = self._reconstruction(state, medium, band, misfits)
        doubts = doubts_after(self.problem, self.plan, state, misfits) if self.is_finished(state) else []
        return replace(found, warnings=(*self.doubts, *doubts), finished=self.is_finished(state))

    def _admm(self, state: State, step: Step) -> Outcome:
        problem, interval = self.problem, self.problem.method.jacobian_refresh
        if interval > 1 and (state.refreshed is None or state.steps % interval == 0):
            state = replace(state, refreshed=state.medium)
        gauged = any(earlier.action is Action.RESTART for earlier in self.plan[: state.position])
        outcome = image_step(problem, state, step.band, self.priors, free_phases=not gauged)
        state = outcome.state
        if outcome.scalars["step_length"] < 1:  # a stale Jacobian may be to blame
            state = replace(state, refreshed=None)
        if problem.calibration == "elements" and not step.band.modes:
            state = with_element_gains(problem, state, step.band.count)
        if problem.calibration != "none" and step.stage == 0 and state.position + 1 < len(self.plan):
            return replace(outcome, state=replace(with_assumed_scale(problem, state), merits=[]), settled=False)
        return replace(outcome, state=state)

    def _regions(self, state: State, step: Step) -> Outcome:
        proposal = next(other for other in self.plan if other.action is Action.PROPOSE)
        # The layers have too many parameters for a band narrower than the one that they were proposed in.
        layers_free = step.band.count >= proposal.band.count
        return region_step(self.problem, state, step, attempts.lesion_kind(proposal), layers_free)

    def _advance(self, state: State) -> State:
        """Do the plan's bookkeeping, and pass over steps with nothing to do, up to the next wave solve."""
        while not self.is_finished(state):
            step = self.plan[state.position]
            if not attempts.is_needed(self.problem, state, step):
                pass
            elif step.action is Action.PROPOSE:
                state = attempts.propose(self.problem, state.on(step.grid.shape), step)
            elif step.action is Action.JUDGE:
                state = attempts.judge(state)
            elif step.action is Action.ADOPT:
                state = attempts.adopt(state)
            elif step.action is Action.RESTART:
                state = attempts.restart(state)
            else:
                break
            state = replace(state, position=state.position + 1)
        return state

    def _progress(self, state: State) -> float:
        usual = min(2, max(1, self.problem.method.region_attempts))

        def cost(step: Step) -> float:
            work = step.band.modes**1.5 if step.band.modes else 2e4 * step.band.count**2
            work *= LEARNED_WORK if step.action is Action.LEARN else 1
            return work * (LATER_ATTEMPT_SHARE if (step.attempt or 0) >= usual else 1 if step.attempt is None else 0.4)

        return sum(map(cost, self.plan[: state.position])) / sum(map(cost, self.plan))

    def _reconstruction(self, state: State, medium: torch.Tensor, band: Band, misfits: torch.Tensor) -> Estimate:
        """The maps of the state's `medium`, which may be on finer cells than the state."""
        problem, part, cells = self.problem, slice(band.count), tuple(medium.shape[1:])
        contrast = problem.unit * torch.complex(*problem.bounded(medium))
        speed, attenuation = problem.measurement.background.maps(contrast)
        if not problem.method.complex_unknown:
            # Zero imaginary contrast means the same loss per wavelength, not per cm.
            attenuation += (
                problem.measurement.background.attenuation * (1 - problem.speed / speed) * (contrast.imag == 0)
            )
        gains = (state.gains[part, None] * state.element_gains[part]).cpu() * problem.rms[part, None]
        return Estimate(
            Grid(problem.measurement.domain, cells),
            speed.cpu(),
            attenuation.clamp_min(0).cpu(),
            resample(confidence(problem, state, band), cells).clamp(0, 1).cpu(),
            float(misfits.square().mean().sqrt()),
            problem.measurement.acquisition.frequencies[part].cpu(),
            gains,
            tuple(self.doubts),
            finished=False,
        )


@dataclass(frozen=True, eq=False)
class Packed:
    """An `Inversion`'s state as plain data."""

    values: dict[str, Any]
    finished: bool = False


@dataclass(frozen=True, eq=False)
class WaveformFit:
    """An `Inversion` as one stage."""

    inversion: Inversion

    def memory(self) -> float:
        return self.inversion.memory

    def start(self, estimate: Estimate) -> Packed:
        return Packed(pack(self.inversion.start()))

    def done(self, state: Packed) -> bool:
        return state.finished

    def step(self, state: Packed) -> tuple[Packed, Estimate, Report]:
        inversion, report = self.inversion, Report(1.0, {}, {})
        values = unpack(state.values, inversion.problem.device)
        if not inversion.is_finished(values):
            values, taken = inversion.step(values)
            estimate, report = taken.current, Report(taken.progress, taken.misfits, taken.scalars)
        if finished := inversion.is_finished(values):
            estimate = inversion.result(values)
        return Packed(pack(values), finished), estimate, report
