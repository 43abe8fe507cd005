"""Echo tomography: the speed from the phases of a clinical probe's speckle, and the attenuation from its spectrum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.grid import Grid
from fwi_torch.core.measurement import Measurement, Reference
from fwi_torch.core.regrid import regrid
from fwi_torch.linalg.spectral import smooth
from fwi_torch.method import Method
from fwi_torch.parallel.sharding import Shards
from fwi_torch.priors.base import Prior
from fwi_torch.priors.bounds import Bounds
from fwi_torch.recording.bmode import BMode
from fwi_torch.stage import Estimate, Focus, Report
from fwi_torch.tomography import diagnostics, focus
from fwi_torch.tomography.aperture import aperture_warning
from fwi_torch.tomography.attenuation import has_elevation
from fwi_torch.tomography.continuation import CLOSE_LAG, DEEP, Convergence
from fwi_torch.tomography.equations import DELAY_DEVIATION, FREE_DELAY, DelayPrior, Equations
from fwi_torch.tomography.fit import PhaseFit
from fwi_torch.tomography.guide import guided_costs
from fwi_torch.tomography.latest import Latest
from fwi_torch.tomography.lens import SCANNER_SPEED, lens_thickness
from fwi_torch.tomography.memory import run_memory
from fwi_torch.tomography.model import ScanModel, grids
from fwi_torch.tomography.motion import largest_motion
from fwi_torch.tomography.phases import Phases, growth
from fwi_torch.tomography.reference import Calibration, calibration, check_reference
from fwi_torch.tomography.speckle import NEAR
from fwi_torch.tomography.state import Handover, State
from fwi_torch.tomography.suitability import usable_speckle
from fwi_torch.tomography.traces import is_under_gel
from fwi_torch.tomography.uncertainty import (
    ATTENUATION,
    SPEED,
    beyond_the_speckle,
    confidence,
    lateral_decrement,
    posterior,
)
from fwi_torch.tomography.update import Update
from fwi_torch.tomography.variation import CALIBRATED_RELIEF, WALL_RELIEF, OpenVariation, opened

Speed = TypeVar("Speed", float, Tensor)

SOFT_TISSUE = 0.2  # of the echoes' own mean speed, either way
GROWN = 1.25  # times the weights from which the Hessian was made; at about twice those the steps would not converge
CHANGED = 2.0  # times less weight than the last frame had in some patch, whose map then no longer focuses it
SAME_DEPTH = 0.15  # of the speckle's, for frames that share their cells


class Tomography:
    """Each step focuses the echoes through the map, and fits the phases that are left between views of the speckle.

    Attributes:
        grid: Of the maps that it reports. Below the speckle, they repeat its last row with no confidence.
        warnings: Those known beforehand.
    """

    def __init__(
        self,
        measurement: Measurement,
        method: Method,
        priors: Sequence[Prior],
        device: torch.device,
        reference: Reference | None = None,
    ) -> None:
        self._measurement, self._method, self._device, self._reference = measurement, method, device, reference
        (self._waves, depth), self._speed = usable_speckle(measurement), measurement.background.speed
        assert measurement.echoes is not None
        self._recording, self._under_gel = measurement.echoes.recording, is_under_gel(measurement.echoes)
        if reference:
            check_reference(reference, measurement.echoes)
        self.grid, cells = grids(self._waves, depth, measurement.domain.z[1])
        self._model = ScanModel(
            self._waves, cells, torch.empty(0, dtype=torch.float32, device=device), Shards.current()
        )
        given = method.speed_range or measurement.speed_range
        speeds = given or (self._waves.speed * (1 - SOFT_TISSUE), self._waves.speed * (1 + SOFT_TISSUE))
        self._limits = self._image_of(speeds[0]), self._image_of(speeds[1])
        self._units = -self._waves.speed / self._speed**3, DELAY_DEVIATION  # of the unknowns, in s/m and s
        top = partial(replace, under_gel=self._under_gel, relief=CALIBRATED_RELIEF if reference else WALL_RELIEF)
        self._priors = [top(prior) if isinstance(prior, OpenVariation) else prior for prior in map(opened, priors)]
        self._priors += [Bounds(*self._limits)] if given else []
        self._climbs = (
            depth > DEEP * self._waves.wavelength if method.lag_continuation is None else method.lag_continuation
        )
        self._aperture = aperture_warning(self._waves, depth)
        self.warnings = diagnostics.warnings_before(self._waves) + ([self._aperture] if self._aperture else [])
        self._last_images, self._last_hessian = Latest[Tensor](), Latest[Tensor]()
        self._last_phases = Latest[tuple[Tensor, Phases]]()
        self._inherited: State | None = None
        self._reached: State | None = None

    def handover(self) -> Handover | None:
        """For `follow`, once the map has settled. It holds none of the recording's traces."""
        if self._reached is None or not self._reached.convergence.settled or "weights" not in self._reached.kept:
            return None
        return Handover(self._model, self.grid, self._speed, self._reached, self._last_hessian)

    def follow(self, last: Handover) -> None:
        """Go on from the last frame of a cine loop, with its cells, tables and Hessian, if it had such waves."""
        depths = (model.cells.domain.lengths[0] for model in (self._model, last.model))
        is_alike = (last.speed, last.grid.domain) == (self._speed, self.grid.domain) and last.model.suits(self._waves)
        if is_alike and math.isclose(*depths, rel_tol=SAME_DEPTH):
            self._model, self.grid = last.model.hearing(self._waves), last.grid
            self._inherited, self._last_hessian = last.state, last.hessian

    @cached_property
    def _anchor(self) -> Tensor:
        cells, start = self._model.cells, self._measurement.initial_speed
        if start is None:
            return self._model.like.new_zeros(1, *cells.shape)
        return self._image_of(regrid(start, Grid(self._measurement.domain, start.shape), cells))[None].to(
            self._model.like
        )

    @cached_property
    def _update(self) -> Update:
        is_narrow = bool(self._aperture) or self._waves.span < diagnostics.NARROW
        return Update(self._method, self._priors, self._anchor, self._speed, is_narrow)

    @cached_property
    def _calibration(self) -> Calibration | None:
        return calibration(self._reference, self._waves, self._model.cells, self._device) if self._reference else None

    def memory(self) -> float:
        scans = [self._measurement, *([self._reference.measurement] if self._reference else [])]
        return run_memory(self._model, [scan.echoes.recording for scan in scans if scan.echoes])

    def start(self, estimate: Estimate) -> State:
        """An estimate of tomography's own, such as an older checkpoint's, also brings its pulse delay."""
        if last := self._inherited:
            kept = {name: last.kept[name] for name in ("weights", "coverage", "errors")}
            return State(
                last.unknowns,
                last.displacements,
                Convergence.warm(self._climbs),
                splits=last.splits,
                kept=kept,
            )
        speed = regrid(estimate.speed, estimate.grid, self._model.cells)
        if self._measurement.initial_speed is None and (speed == self._speed).all():
            speed.fill_(self._waves.speed)  # nobody has given a start, and the survey may have found a better one
        known = self._calibration.delay if self._calibration else estimate.focus.pulse_delay if estimate.focus else 0.0
        image = self._image_of(speed).flatten().clamp(*self._limits)
        unknowns = pad(image, [0, 1], value=known / DELAY_DEVIATION).to(self._model.like)
        still = unknowns.new_zeros(self._model.motion.shape)
        return State(unknowns, still, Convergence(on_ladder=self._climbs))

    def _restarted(self, state: State, image: Tensor) -> State:
        """Back at the first short step, from this image. The delay and the motion stay."""
        unknowns, convergence = state.unknowns.clone(), Convergence(on_ladder=self._climbs)
        unknowns[:-1] = image.flatten()
        return State(unknowns, state.displacements, convergence, kept=state.kept)

    def done(self, state: State) -> bool:
        self._reached = state
        return state.finished and not self._goes_on(state)

    def milestone(self, state: State) -> float:
        return state.convergence.milestone(self._method.tomography_steps)

    def _goes_on(self, state: State) -> bool:
        convergence = state.convergence
        if self._method.lag_continuation and not convergence.on_ladder:
            return True
        return not convergence.settled and convergence.steps < convergence.limit(self._method.tomography_steps)

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        """The last step leaves the speed, and finds the attenuation and the warnings."""
        scalars: dict[str, float] = {}
        if "plain_bmode" not in state.kept:
            state = self._begun(state)
        if self._method.lag_continuation and not state.convergence.on_ladder:  # a resumed run has been given the key
            uniform = state.unknowns.new_tensor(self._image_of(self._waves.speed))
            state = self._restarted(state, uniform if self._measurement.initial_speed is None else self._anchor)
        if self._goes_on(state):
            state, fit, images, phases = self._measured(state)
            state, scalars = self._improved(state, fit, images, phases)
            estimate = self._estimate(state, fit, images, phases)
        else:
            estimate = self._final(state)
            state = replace(state, finished=True, provisional_warnings=estimate.warnings)
        found = estimate.focus
        assert found is not None
        scalars |= {"coherence": found.coherence, "pulse_delay_ns": 1e9 * found.pulse_delay}
        scalars |= {"motion_um": 1e6 * found.motion}
        progress = 1.0 if state.finished else state.convergence.progress(self._method.tomography_steps)
        return state, estimate, Report(progress, {sum(self._waves.band) / 2: estimate.misfit}, scalars)

    def _begun(self, state: State) -> State:
        """With the image and the coherence at a scanner's speed, and with the tissue's motion."""
        model = self._model
        images = model.whole.images(model.like.new_tensor(1 / SCANNER_SPEED), 0.0)
        coherence = model.like.new_tensor(focus.coherence(images, model.whole.migration, model.cells))
        kept = state.kept | {"plain_bmode": focus.decibels(images), "plain_coherence": coherence}
        if state.convergence.is_fine or abs(self._waves.speed / SCANNER_SPEED - 1) > NEAR:
            images = self._images(state.unknowns)
        return replace(state, displacements=model.displacements(images), kept=kept)

    def _measured(self, state: State) -> tuple[State, PhaseFit, Tensor, Phases]:
        """The state with the motion that it sees, the fit whose turn it is, and that fit's images and phases."""
        model, convergence = self._model, state.convergence
        if short := convergence.short:
            images = model.low.images(*self._medium(state.unknowns), state.displacements)
            return state, model.low.fit, images, model.low.fit.compare(images, short.lag, short.weight)
        if not convergence.is_fine:
            images = model.rough.images(*self._medium(state.unknowns), state.displacements)
            return state, model.rough.fit, images, model.rough.fit.compare(images)
        if not convergence.alike_steps:  # the first estimate was made out of focus
            state = replace(state, displacements=model.displacements(self._images(state.unknowns), state.displacements))
        images, phases = self._compared(state.unknowns, state.displacements)
        if not convergence.steps and model.shards.any(growth(state.kept["weights"], phases.weights) > CHANGED):
            return self._measured(self._restarted(state, state.unknowns[:-1]))  # the last frame's map is far off
        return replace(state, kept=state.kept | {"focused": state.unknowns}), model.whole, images, phases

    def _images(self, unknowns: Tensor) -> Tensor:
        return self._last_images([unknowns], lambda: self._model.whole.images(*self._medium(unknowns)))

    def _compared(self, unknowns: Tensor, displacements: Tensor) -> tuple[Tensor, Phases]:
        """The whole band's images without the motion, and their phases."""

        def compare() -> tuple[Tensor, Phases]:
            images = self._model.motion.stilled(self._images(unknowns), displacements)
            return images, self._model.whole.compare(images)

        return self._last_phases([unknowns, displacements], compare)

    def _with_hessian(self, state: State, fit: PhaseFit, phases: Phases) -> tuple[State, Tensor]:
        """A Hessian depends on the phases' weights alone, so it serves until a better focus has raised them."""
        known, weights = state.kept.get("weights"), phases.weights
        if known is not None and state.convergence.keeps_hessian and not fit.shards.any(growth(weights, known) > GROWN):
            weights = known
        hessian = self._last_hessian([weights], lambda: fit.hessian(phases._replace(weights=weights), self._units))
        if weights is not known:
            doubted = Equations.without_last(hessian, hessian[-1], state.unknowns[-1], self._doubted_delay)
            coverage, errors = posterior(doubted.hessian, self._model.cells, SPEED)
            state = replace(state, kept=state.kept | {"weights": weights, "coverage": coverage, "errors": errors})
        return state, hessian

    def _improved(self, state: State, fit: PhaseFit, images: Tensor, phases: Phases) -> tuple[State, dict[str, float]]:
        state, hessian = self._with_hessian(state, fit, phases)
        convergence, image, costs = state.convergence, state.unknowns[:-1].view(self._anchor.shape), None
        # A phase that weighed more than in the Hessian would make the step overshoot.
        descent = fit.descent(phases.capped(GROWN * state.kept["weights"]), self._units)
        equations = Equations.without_last(hessian, descent, state.unknowns[-1], self._delay_prior(state))
        if self._method.bmode_guide and convergence.is_guided:
            blind = 0.0 if self._reference else self._waves.blind  # a layer in it cannot trade with a known lens
            costs = guided_costs(focus.decibels(images), fit.migration, self._model.cells, self._under_gel, blind)
        solved = self._update(equations, image, state.splits, convergence, costs)
        change, coverage = solved.image[0].clamp(*self._limits) - image[0], state.kept["coverage"]
        delay_change = equations.delay_change - equations.delay_coupling @ change.flatten()
        if convergence.short and not convergence.short.draws_layers:  # a delay is much like a layer
            change, delay_change = change - change.median(1, keepdim=True).values, 0 * delay_change
        size = float(((smooth(change, [1.0, 1.0]).square() * coverage).sum() / coverage.sum().clamp_min(1e-6)).sqrt())
        unknowns = state.unknowns + torch.cat([change.flatten(), delay_change[None]])
        state = State(unknowns, state.displacements, convergence.after(size), splits=solved.splits, kept=state.kept)
        return state, {"change": size, **solved.residuals}

    def _delay_prior(self, state: State) -> DelayPrior:
        if self._calibration:
            return DelayPrior.calibrated(self._calibration.delay)[0]
        # Narrow waves hardly tell a delay from a speed, so it stays usual.
        if self._waves.span < diagnostics.NARROW or not (state.convergence.steps or state.convergence.is_near):
            return FREE_DELAY
        return DelayPrior.near(DELAY_DEVIATION * float(state.unknowns[-1]))

    @property
    def _doubted_delay(self) -> DelayPrior:
        """The wider prior that the error bar takes."""
        return DelayPrior.calibrated(self._calibration.delay)[1] if self._calibration else FREE_DELAY

    def _estimate(self, state: State, fit: PhaseFit, images: Tensor, phases: Phases) -> Estimate:
        (slowness, delay), kept = self._medium(state.unknowns), state.kept
        speed, below = self._whole(1 / slowness), self.grid.shape[0] - len(slowness)
        bmode, plain = (
            BMode(values.cpu().numpy(), own.migration.x.numpy(), own.migration.z.numpy())
            for values, own in ((focus.decibels(images), fit), (kept["plain_bmode"], self._model.whole))
        )
        coherences = focus.coherence(images, fit.migration, self._model.cells), float(kept["plain_coherence"])
        lens, frequencies = lens_thickness(self._waves.lens, float(delay)), self._waves.frequencies
        return Estimate(
            self.grid,
            speed,
            torch.full_like(speed, self._measurement.background.attenuation),
            pad(confidence(kept["coverage"], 1 / slowness), [0, 0, 0, below]).cpu(),
            phases.misfit,
            frequencies,
            speed.new_ones(len(frequencies), len(self._measurement.acquisition.probe), dtype=torch.complex64),
            finished=False,
            fit="tomography",
            focus=Focus(bmode, plain, *coherences, float(delay), lens, largest_motion(state.displacements)[0]),
            speed_errors=beyond_the_speckle(kept["errors"], below, SPEED).cpu(),
        )

    def _final(self, state: State) -> Estimate:
        """With the attenuation, the warnings and the notes. A step that settles the map leaves its images in focus."""
        fit, waves, calibrated = self._model.whole, self._waves, self._calibration
        focused = state.kept.get("focused", state.unknowns) if state.convergence.settled else state.unknowns
        images, phases = self._compared(focused, state.displacements)
        estimate = replace(self._estimate(state, fit, images, phases), finished=True)
        assert estimate.focus is not None
        warnings = diagnostics.warnings_after(estimate, state.convergence, partial(self._close_decrement, state))
        warnings = [] if self._aperture else warnings  # it is their cause, and their remedies would not help
        notes = diagnostics.notes(waves, estimate.focus, largest_motion(state.displacements)[1], bool(calibrated))
        if calibrated:
            warnings += calibrated.warnings
        beam, has_band = self._beam()
        notes.append(diagnostics.attenuation_note(self._reference, beam is not None, has_band))
        if beam is not None:
            speed = 1 / self._medium(state.unknowns)[0]
            attenuation, errors = self._model.losses.solved(images, beam, speed, self._method)
            errors = beyond_the_speckle(errors, self.grid.shape[0] - len(attenuation), ATTENUATION).cpu()
            estimate = replace(estimate, attenuation=self._whole(attenuation), attenuation_errors=errors)
        return replace(estimate, warnings=tuple(warnings), notes=tuple(notes))

    def _beam(self) -> tuple[Tensor | None, bool]:
        """The probe's own tilt of the spectrum, if it is known, and whether the band does not rule it out."""
        calibrated, is_modelled = self._calibration, has_elevation(self._recording)
        if not (calibrated or is_modelled):  # then the tilts need not be measured
            return None, True
        if not (views := self._model.losses.meter.views):
            return None, False
        if calibrated and calibrated.beam is not None:
            return (calibrated.beam if len(calibrated.beam) == len(views) else calibrated.beam.mean(0)), True
        return (self._model.losses.modelled_beam(self._recording) if is_modelled else None), True

    def _close_decrement(self, state: State) -> float:
        fit, images = self._model.low.fit, self._model.low.images(*self._medium(state.unknowns), state.displacements)
        phases = fit.compare(images, CLOSE_LAG)
        hessian, descent = fit.hessian(phases, self._units), fit.descent(phases, self._units)
        return fit.shards.largest(lateral_decrement(hessian, descent, self._model.cells))

    def _whole(self, values: Tensor) -> Tensor:
        """A map of the imaged rows on the whole grid, on the CPU."""
        return pad(values[None], [0, 0, 0, self.grid.shape[0] - len(values)], "replicate")[0].cpu()

    def _medium(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """The slowness (Z, X) in s/m and the pulse's delay in s."""
        slowness = (1 - 2 * unknowns[:-1] / self._speed).sqrt() / self._speed
        return slowness.view(self._model.cells.shape), DELAY_DEVIATION * unknowns[-1]

    def _image_of(self, speed: Speed) -> Speed:
        return self._speed / 2 * (1 - (self._speed / speed) ** 2)
