"""Echo tomography: the speed from the phases of a clinical probe's speckle, and the attenuation from its spectrum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.measurement import Measurement, Reference
from fwi_torch.core.regrid import regrid
from fwi_torch.method import Method
from fwi_torch.optim.admm_gauss_newton import Regularisation, Split, iterate
from fwi_torch.optim.cell_step import CellStep
from fwi_torch.parallel.sharding import Shards
from fwi_torch.priors.base import Prior, PriorContext, at_measured_level
from fwi_torch.priors.bounds import Bounds
from fwi_torch.recording.bmode import BMode
from fwi_torch.stage import Estimate, Focus, Report
from fwi_torch.tomography import diagnostics, focus
from fwi_torch.tomography.aperture import aperture_warning
from fwi_torch.tomography.attenuation import AttenuationFit, has_elevation
from fwi_torch.tomography.continuation import Convergence
from fwi_torch.tomography.equations import FREE_DELAY, DelayPrior, Equations, normal_equations
from fwi_torch.tomography.fit import DELAY_DEVIATION, PhaseFit
from fwi_torch.tomography.lens import SCANNER_SPEED, lens_thickness
from fwi_torch.tomography.motion import Motion, largest_motion
from fwi_torch.tomography.phases import Phases
from fwi_torch.tomography.plane_waves import PlaneWaves
from fwi_torch.tomography.reference import Calibration, calibration, check_reference
from fwi_torch.tomography.suitability import usable_speckle
from fwi_torch.tomography.traces import is_under_gel
from fwi_torch.tomography.uncertainty import ATTENUATION, SPEED, beyond_the_speckle, confidence, posterior
from fwi_torch.tomography.variation import CALIBRATED_RELIEF, WALL_RELIEF, OpenVariation

Speed = TypeVar("Speed", float, Tensor)

CELL = 1.8  # wavelengths; a window must hold several grains of speckle
MOST_CELLS = 2200  # for a dense Hessian
LEVEL = 2.0  # m/s, the scatter of one cell that TV is told of
SOFT_TISSUE = 0.2  # of the echoes' own mean speed, either way


@dataclass(frozen=True, eq=False)
class State:
    """The fit after some steps.

    Attributes:
        unknowns: As `PhaseFit` takes them.
        displacements: Of the tissue between the transmits, as `Motion` takes them.
        convergence: How far the steps have come.
        finished: Whether the echoes have been focused through the final map.
        splits: ADMM's variables.
        kept: What later steps report again: the image at 1540 m/s, and the posterior.
        provisional_warnings: Those of the final map, which further steps would withdraw.
    """

    unknowns: Tensor
    displacements: Tensor
    convergence: Convergence = field(default_factory=Convergence)
    finished: bool = False
    splits: list[Split] = field(default_factory=list)
    kept: dict[str, Tensor] = field(default_factory=dict)
    provisional_warnings: tuple[str, ...] = ()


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
        self._recording, under_gel = measurement.echoes.recording, is_under_gel(measurement.echoes)
        if reference:
            check_reference(reference, measurement.echoes)
        self.grid, self._cells = _grids(self._waves, depth, measurement.domain.z[1])
        given = method.speed_range or measurement.speed_range
        speeds = given or (self._waves.speed * (1 - SOFT_TISSUE), self._waves.speed * (1 + SOFT_TISSUE))
        self._limits = self._image_of(speeds[0]), self._image_of(speeds[1])
        top = partial(replace, under_gel=under_gel, relief=CALIBRATED_RELIEF if reference else WALL_RELIEF)
        self._priors = [top(prior) if isinstance(prior, OpenVariation) else prior for prior in priors]
        self._priors += [Bounds(*self._limits)] if given else []
        self._aperture = aperture_warning(self._waves, depth)
        self.warnings = diagnostics.warnings_before(self._waves) + ([self._aperture] if self._aperture else [])
        self._anchor = torch.zeros(1, *self._cells.shape, dtype=torch.float32, device=device)
        if (start := measurement.initial_speed) is not None:
            start = regrid(start, Grid(measurement.domain, start.shape), self._cells)
            self._anchor += self._image_of(start).to(self._anchor)

    @cached_property
    def _fit(self) -> PhaseFit:
        return PhaseFit(self._waves, self._cells, self._speed, self._device, Shards.current())

    @cached_property
    def _motion(self) -> Motion:
        return Motion(self._fit.viewer, self._fit.migration, self._cells, self._fit.like)

    @cached_property
    def _calibration(self) -> Calibration | None:
        return calibration(self._reference, self._waves, self._cells, self._device) if self._reference else None

    def memory(self) -> float:
        return self._fit.migration.memory * (2 if self._reference else 1) + 64 * self._cells.size**2

    def start(self, estimate: Estimate) -> State:
        """An estimate of tomography's own, such as an older checkpoint's, also brings its pulse delay."""
        speed = regrid(estimate.speed, estimate.grid, self._cells)
        if self._measurement.initial_speed is None and (speed == self._speed).all():
            speed.fill_(self._waves.speed)  # nobody has given a start, and the survey may have found a better one
        known = self._calibration.delay if self._calibration else estimate.focus.pulse_delay if estimate.focus else 0.0
        image = self._image_of(speed).flatten().clamp(*self._limits)
        unknowns = pad(image, [0, 1], value=known / DELAY_DEVIATION).to(self._fit.like)
        return State(unknowns, unknowns.new_zeros(self._motion.shape))

    def done(self, state: State) -> bool:
        return state.finished and not self._goes_on(state)

    def milestone(self, state: State) -> float:
        return state.convergence.milestone(self._method.tomography_steps)

    def _goes_on(self, state: State) -> bool:
        return not state.convergence.settled and state.convergence.steps < self._method.tomography_steps

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        """The last step leaves the speed, so that its image, its misfit and the attenuation are the final map's."""
        fit, motion, images = self._fit, self._motion, self._fit.images(state.unknowns)
        if not state.kept:
            state = replace(state, kept=self._plain(state, images))
        scalars: dict[str, float] = {}
        if self._goes_on(state):
            moved = motion.refined(motion.stilled(images, state.displacements), state.displacements, fit.shards)
            images = motion.stilled(images, moved)
            phases = fit.compare(images, state.convergence.lag)
            state, scalars = self._improved(replace(state, displacements=moved), phases)
            estimate = self._estimate(state, images, phases)
        else:
            images = motion.stilled(images, state.displacements)
            estimate = self._final(state, images)
            state = replace(state, finished=True, provisional_warnings=estimate.warnings)
        found = estimate.focus
        assert found is not None
        scalars |= {"coherence": found.coherence, "pulse_delay_ns": 1e9 * found.pulse_delay}
        scalars |= {"motion_um": 1e6 * found.motion}
        progress = 1.0 if state.finished else state.convergence.progress(self._method.tomography_steps)
        return state, estimate, Report(progress, {sum(self._waves.band) / 2: estimate.misfit}, scalars)

    def _improved(self, state: State, phases: Phases) -> tuple[State, dict[str, float]]:
        method, convergence, image = self._method, state.convergence, state.unknowns[:-1].view(1, *self._cells.shape)
        hessian, descent = normal_equations(self._fit, state.unknowns, phases)
        delay_prior, doubted_delay = self._delay_priors(state)
        equations = Equations.without_last(hessian, descent, state.unknowns[-1], delay_prior)
        convex = convergence.is_convex
        priors = [replace(p, edge=None) if convex and isinstance(p, OpenVariation) else p for p in self._priors]
        if not convergence.is_near and not any(isinstance(prior, OpenVariation) for prior in priors):
            priors.append(OpenVariation(edge=None))  # close waves draw false layers, which a smoother prior would keep
        if not any(isinstance(prior, OpenVariation) for prior in priors) and not all(p._built_in for p in priors):
            equations = equations.with_tissue_spread(image.flatten())
        priors = at_measured_level(priors, hessian[:-1, :-1], LEVEL)
        context = PriorContext(LEVEL, torch.zeros_like(image[0]), self._speed)
        damped = equations.damped(image.shape[-1], convergence.damping)
        linearise = partial(CellStep, damped, equations.descent, image, context)
        terms = Regularisation(priors, self._anchor, method.reference_weight)
        solved, _ = iterate(
            linearise, terms, image, state.splits[: len(priors)], method.admm_iterations, method.relaxation
        )
        change = (solved.image.clamp(*self._limits) - image).flatten()
        delay_change = equations.delay_change - equations.delay_coupling @ change
        doubted = Equations.without_last(hessian, descent, state.unknowns[-1], doubted_delay)
        coverage, errors = posterior(doubted.hessian, self._cells, SPEED)
        size = float((change.square() @ coverage.flatten() / coverage.sum().clamp_min(1e-6)).sqrt())
        unknowns = state.unknowns + torch.cat([change, delay_change[None]])
        kept = state.kept | {"coverage": coverage, "errors": errors}
        state = State(unknowns, state.displacements, convergence.after(size), splits=solved.splits, kept=kept)
        return state, {"change": size, **solved.residuals}

    def _delay_priors(self, state: State) -> tuple[DelayPrior, DelayPrior]:
        """The one that the step takes, and the wider one that the error bar does."""
        if self._calibration:
            return DelayPrior.calibrated(self._calibration.delay)
        if self._waves.span < diagnostics.NARROW:  # such waves hardly tell a delay from a speed, so it stays usual
            return FREE_DELAY, FREE_DELAY
        delay = DELAY_DEVIATION * float(state.unknowns[-1])
        return DelayPrior.near(delay) if state.convergence.steps else FREE_DELAY, FREE_DELAY

    def _plain(self, state: State, images: Tensor) -> dict[str, Tensor]:
        """The image and the coherence at a scanner's speed, which is often where the fit starts."""
        plain = pad(torch.full_like(state.unknowns[:-1], self._image_of(SCANNER_SPEED)), [0, 1])
        images = images if plain.allclose(state.unknowns, atol=0.01) else self._fit.images(plain)
        coherence = focus.coherence(images, self._fit.migration, self._cells)
        return {"plain_bmode": focus.decibels(images), "plain_coherence": plain.new_tensor(coherence)}

    def _estimate(self, state: State, images: Tensor, phases: Phases) -> Estimate:
        (slowness, delay), migration, kept = self._fit.medium(state.unknowns), self._fit.migration, state.kept
        speed, below = self._whole(1 / slowness), self.grid.shape[0] - self._cells.shape[0]
        bmode, plain = (
            BMode(values.cpu().numpy(), migration.x.numpy(), migration.z.numpy())
            for values in (focus.decibels(images), kept["plain_bmode"])
        )
        coherences = focus.coherence(images, migration, self._cells), float(kept["plain_coherence"])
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

    def _final(self, state: State, images: Tensor) -> Estimate:
        """With the attenuation, the warnings and the notes."""
        fit, waves, calibrated = self._fit, self._waves, self._calibration
        estimate = replace(self._estimate(state, images, fit.compare(images)), finished=True)
        assert estimate.focus is not None
        warnings = diagnostics.warnings_after(estimate, state.convergence, partial(fit.compare, images))
        warnings = [] if self._aperture else warnings  # it is their cause, and their remedies would not help
        notes = diagnostics.notes(waves, estimate.focus, largest_motion(state.displacements)[1], bool(calibrated))
        losses = AttenuationFit(fit, waves.speed)
        if calibrated:
            warnings += calibrated.warnings
        beam = None
        if losses.meter.views and calibrated and calibrated.beam is not None:
            beam = calibrated.beam if len(calibrated.beam) == len(losses.meter.views) else calibrated.beam.mean(0)
        elif losses.meter.views and has_elevation(self._recording):
            beam = losses.modelled_beam(self._recording)
        notes.append(diagnostics.attenuation_note(self._reference, beam is not None, bool(losses.meter.views)))
        if beam is not None:
            attenuation, errors = losses.solved(images, beam, 1 / fit.medium(state.unknowns)[0], self._method)
            errors = beyond_the_speckle(errors, self.grid.shape[0] - len(attenuation), ATTENUATION).cpu()
            estimate = replace(estimate, attenuation=self._whole(attenuation), attenuation_errors=errors)
        return replace(estimate, warnings=tuple(warnings), notes=tuple(notes))

    def _whole(self, values: Tensor) -> Tensor:
        """A map of the imaged rows on the whole grid, on the CPU."""
        return pad(values[None], [0, 0, 0, self.grid.shape[0] - len(values)], "replicate")[0].cpu()

    def _image_of(self, speed: Speed) -> Speed:
        return self._speed / 2 * (1 - (self._speed / speed) ** 2)


def _grids(waves: PlaneWaves, depth: float, foot: float) -> tuple[Grid, Grid]:
    """The cells under the probe down to z = `foot`, and their rows down to the speckle's `depth`, both in m."""
    whole = Domain(waves.x_range, (waves.surface, foot))
    cell = max(CELL * waves.wavelength, math.sqrt(whole.lengths[1] * (depth - waves.surface) / MOST_CELLS))
    grid = Grid(whole, tuple(max(round(length / cell), 3) for length in whole.lengths))
    rows = min(math.ceil((depth - waves.surface) / grid.spacing[0]), grid.shape[0])
    return grid, Grid(Domain(whole.x, (waves.surface, waves.surface + rows * grid.spacing[0])), (rows, grid.shape[1]))
