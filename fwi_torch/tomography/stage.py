"""Echo tomography: the speed from the phases of a clinical probe's speckle."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.grid import Domain, Grid
from fwi_torch.measurement import Measurement
from fwi_torch.method import Method
from fwi_torch.optim.admm_gauss_newton import Regularisation, Split, iterate
from fwi_torch.optim.cell_step import CellStep
from fwi_torch.priors.base import Prior, PriorContext
from fwi_torch.priors.bounds import Bounds
from fwi_torch.recording.bmode import BMode
from fwi_torch.regrid import regrid
from fwi_torch.sharding import Shards
from fwi_torch.stage import Estimate, Focus, Report
from fwi_torch.tomography import focus
from fwi_torch.tomography.equations import normal_equations, robust_weights
from fwi_torch.tomography.fit import Comparison, PhaseFit
from fwi_torch.tomography.suitability import usable_speckle, warnings_after, warnings_before
from fwi_torch.tomography.uncertainty import confidence, posterior
from fwi_torch.tomography.variation import OpenVariation

Speed = TypeVar("Speed", float, Tensor)

CELL = 2.2  # wavelengths; a window must hold several grains of speckle
MOST_CELLS = 2000  # for a dense Hessian
LEVEL = 2.0  # m/s, the scatter of one cell that priors are told of
CONVEX_STEPS = 2  # before them, the edges that reweighting would keep are not yet in place
SETTLED = 0.6  # m/s, the RMS change below which the map is final
SOFT_TISSUE = 0.2  # of the background's speed, either way


@dataclass(frozen=True, eq=False)
class State:
    """The fit after some steps.

    Attributes:
        unknowns: As `PhaseFit` takes them.
        steps: How many have changed them.
        change: The last one's RMS in m/s.
        finished: Whether the echoes have been focused through the final map.
        splits: ADMM's variables.
        kept: What later steps report again: the image at 1540 m/s, and the posterior.
    """

    unknowns: Tensor
    steps: int = 0
    change: float = math.inf
    finished: bool = False
    splits: list[Split] = field(default_factory=list)
    kept: dict[str, Tensor] = field(default_factory=dict)


class Tomography:
    """Each step focuses the echoes through the map, and fits the phases that are left between views of the speckle.

    Attributes:
        grid: Of the maps that it reports. Below the speckle, they repeat its last row with no confidence.
        warnings: Those known beforehand.
    """

    def __init__(self, measurement: Measurement, method: Method, priors: Sequence[Prior], device: torch.device) -> None:
        self._measurement, self._method, self._device = measurement, method, device
        self._waves, depth = usable_speckle(measurement)
        waves, whole = self._waves, Domain(self._waves.x_range, (self._waves.surface, measurement.domain.z[1]))
        cell = max(CELL * waves.wavelength, math.sqrt(whole.lengths[1] * (depth - waves.surface) / MOST_CELLS))
        self.grid = Grid(whole, tuple(max(round(length / cell), 3) for length in whole.lengths))
        rows = min(math.ceil((depth - waves.surface) / self.grid.spacing[0]), self.grid.shape[0])
        imaged = Domain(whole.x, (waves.surface, waves.surface + rows * self.grid.spacing[0]))
        self._cells = Grid(imaged, (rows, self.grid.shape[1]))
        given = method.speed_range or measurement.speed_range
        speeds = given or (waves.speed * (1 - SOFT_TISSUE), waves.speed * (1 + SOFT_TISSUE))
        self._limits = self._image_of(speeds[0]), self._image_of(speeds[1])
        self._priors = [*priors, Bounds(*self._limits)] if given else list(priors)
        self.warnings = warnings_before(waves)
        self._reference = torch.zeros(1, *self._cells.shape, device=device)
        if (start := measurement.initial_speed) is not None:
            self._reference += self._image_of(regrid(start, Grid(measurement.domain, start.shape), self._cells)).to(
                self._reference
            )

    @cached_property
    def _fit(self) -> PhaseFit:
        return PhaseFit(self._waves, self._cells, self._device, Shards.current())

    def memory(self) -> float:
        return self._fit.migration.memory + 64 * self._cells.size**2

    def start(self, estimate: Estimate) -> State:
        image = self._image_of(regrid(estimate.speed, estimate.grid, self._cells)).flatten()
        return State(pad(image, [0, 1]).to(self._device, torch.float32))

    def done(self, state: State) -> bool:
        return state.finished

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        """The last step changes nothing, so that its B-mode image and its misfit are those of the final map."""
        comparison = self._fit.compare(state.unknowns)
        weights, misfit = robust_weights(comparison)
        if not state.kept:
            state = replace(state, kept=self._plain(state, comparison))
        scalars: dict[str, float] = {}
        if state.change < SETTLED or state.steps >= self._method.tomography_steps:
            state = replace(state, finished=True)
        else:
            state, scalars = self._improved(state, comparison.phases, weights)
        estimate = self._estimate(state, comparison.images, misfit)
        assert estimate.focus is not None
        scalars |= {"coherence": estimate.focus.coherence, "pulse_delay_ns": 1e9 * estimate.focus.pulse_delay}
        progress = 1.0 if state.finished else state.steps / (self._method.tomography_steps + 1)
        return state, estimate, Report(progress, {sum(self._waves.band) / 2: misfit}, scalars)

    def _improved(self, state: State, phases: Tensor, weights: Tensor) -> tuple[State, dict[str, float]]:
        method, image = self._method, state.unknowns[:-1].view(1, *self._cells.shape)
        equations = normal_equations(self._fit, state.unknowns, phases, weights, first=not state.steps)
        convex = state.steps < CONVEX_STEPS
        priors = [replace(p, edge=None) if convex and isinstance(p, OpenVariation) else p for p in self._priors]
        context = PriorContext(LEVEL, torch.zeros_like(image[0]), self._waves.speed)
        linearise = partial(CellStep, equations.damped(image.shape[-1]), equations.descent, image, context)
        terms = Regularisation(priors, self._reference, method.reference_weight)
        solved, _ = iterate(linearise, terms, image, state.splits, method.admm_iterations, method.relaxation)
        change = (solved.image.clamp(*self._limits) - image).flatten()
        delay_change = equations.delay_change - equations.delay_coupling @ change
        coverage, errors = posterior(equations.hessian, self._cells)
        size = float((change.square() @ coverage.flatten() / coverage.sum().clamp_min(1e-6)).sqrt())
        unknowns = state.unknowns + torch.cat([change, delay_change[None]])
        kept = state.kept | {"coverage": coverage, "errors": errors}
        state = State(unknowns, state.steps + 1, size, splits=solved.splits, kept=kept)
        return state, {"change": size, **solved.residuals}

    def _plain(self, state: State, comparison: Comparison) -> dict[str, Tensor]:
        """The image and the coherence at a scanner's speed, which is usually where the fit starts."""
        plain = pad(torch.full_like(state.unknowns[:-1], self._image_of(focus.SCANNER_SPEED)), [0, 1])
        images = comparison.images if plain.allclose(state.unknowns, atol=0.01) else self._fit.images(plain)
        coherence = focus.coherence(images, self._fit.migration, self._cells)
        return {"plain_bmode": focus.decibels(images), "plain_coherence": plain.new_tensor(coherence)}

    def _estimate(self, state: State, images: Tensor, misfit: float) -> Estimate:
        (slowness, delay), migration, kept = self._fit.medium(state.unknowns), self._fit.migration, state.kept
        below = [0, 0, 0, self.grid.shape[0] - self._cells.shape[0]]
        speed = pad(1 / slowness[None], below, "replicate")[0].cpu()
        bmodes = (
            BMode(values.cpu().numpy(), migration.x.numpy(), migration.z.numpy())
            for values in (focus.decibels(images), kept["plain_bmode"])
        )
        coherences = focus.coherence(images, migration, self._cells), float(kept["plain_coherence"])
        found = Focus(next(bmodes), next(bmodes), *coherences, float(delay))
        frequencies = self._waves.frequencies
        return Estimate(
            self.grid,
            speed,
            torch.full_like(speed, self._measurement.background.attenuation),
            pad(confidence(kept["coverage"], 1 / slowness), below).cpu(),
            misfit,
            frequencies,
            speed.new_ones(len(frequencies), len(self._measurement.acquisition.probe), dtype=torch.complex64),
            tuple(warnings_after(found, misfit, state.change) if state.finished else ()),
            state.finished,
            "tomography",
            found,
            pad(kept["errors"], below, "replicate").cpu(),
        )

    def _image_of(self, speed: Speed) -> Speed:
        return self._waves.speed / 2 * (1 - (self._waves.speed / speed) ** 2)
