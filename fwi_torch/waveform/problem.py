"""A measurement made ready to fit: its wave solves, its weights, and its linearisation about a medium."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from fwi_torch.core.acquisition import Probe
from fwi_torch.core.grid import Grid
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import NEPER_PER_M_HZ
from fwi_torch.errors import InputError
from fwi_torch.linalg.spectral import resample, smooth
from fwi_torch.method import Method
from fwi_torch.optim.dense import mode_power
from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.optim.matrix_free import affordable_products
from fwi_torch.parallel.sharding import Shards
from fwi_torch.physics.elements import shrunk, standoff
from fwi_torch.physics.helmholtz import Helmholtz, SolverOptions, field_grid
from fwi_torch.physics.jacobian import Fields, Jacobian
from fwi_torch.physics.operator import ForwardOperator
from fwi_torch.physics.unknowns import (
    DENSITY,
    LOSS,
    SPEED,
    contrast_of,
    log_density_of,
    replaced,
    stacked,
    with_density,
)
from fwi_torch.waveform.bands import Band, slowdown
from fwi_torch.waveform.margin import sampled, widened
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Margin, Model
from fwi_torch.waveform.noise import LEAST_NOISE, reciprocity_noise
from fwi_torch.waveform.rows import Compression

SOFT_TISSUE = (0.8, 1.2)  # of the background's speed
MOST_LOSS = 0.1  # imaginary contrast, of either sign
LOSS_SCALE = 0.6  # dB/cm/MHz by which a region may differ from its surroundings
FEWEST_ELEMENTS = 14  # fewer hardly show an echo's curvature, which tells the background's speed
PROBES = 4  # draws of noise; smoothing does the rest


Misfit = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""(prediction, data) ↦ (residual, weights), all (F, T, R) in units of the noise.

A step fits Σ weights |residual - J δ|².
"""


class Problem:
    """The data on the device, and caches: the kernels, and the last fields.

    With `warm_starts` each solve begins at the last fields, so its result depends on them within its tolerance.

    Attributes:
        stated: The measurement as it was given.
        measurement: The same on the domain that is solved, which is wider by the `margin`.
    """

    def __init__(
        self,
        measurement: Measurement,
        method: Method,
        calibration: str,
        device: torch.device,
        warm_starts: bool,
        misfit: Misfit | None = None,
        margin: Margin | None = None,
    ) -> None:
        self.stated, self.margin = measurement, margin or Margin()
        clearance = standoff(measurement.acquisition.probe, measurement.domain) * any(self.margin)
        if any(self.margin):
            measurement = replace(measurement, domain=widened(measurement.domain, self.margin), initial_speed=None)
        self._warm_starts, self._misfit, self.shards = warm_starts, misfit, Shards.current()
        points = method.points_per_wavelength * slowdown(measurement, method)
        options = SolverOptions(points, method.krylov_tolerance, method.krylov_iterations, clearance)
        whole = Grid(
            measurement.domain, (1,) * measurement.domain.ndim
        )  # the meshes vary, and the fields have their own
        self.operator = ForwardOperator(measurement.acquisition, whole, measurement.background, options)
        self._shrunk = 1.0, self.operator
        self.measurement, self.method, self.calibration, self.device = measurement, method, calibration, device
        self.speed, self.frequencies = measurement.background.speed, measurement.acquisition.frequencies.tolist()
        self.unit, self.typical = -2 / self.speed, TYPICAL_CONTRAST * self.speed
        self.loss_unit = LOSS_SCALE * NEPER_PER_M_HZ * self.speed / (2 * math.pi * TYPICAL_CONTRAST)  # as an amplitude
        # Each frequency is scaled before it is narrowed, so that no unit of the data can underflow.
        data = measurement.data.detach().to(torch.complex128)
        mask = torch.ones_like(data.real) if measurement.mask is None else measurement.mask.to(data.real)
        rms = (data.abs().square().sum((1, 2)) / mask.sum((1, 2)).clamp_min(1)).sqrt()
        self.rms = rms.where(rms > 0, rms.max() if rms.any() else 1.0).cpu()
        self.data = (data / self.rms.to(data.device)[:, None, None]).to(device, torch.complex64)
        self.mask = mask.to(device, torch.float32)
        self.weights = measurement.acquisition.weights().detach().to(device, torch.complex64)
        self.known_noise = self._known_noise()
        limits = method.speed_range or measurement.speed_range or [share * self.speed for share in SOFT_TISSUE]
        self.limits = [((self.speed / speed) ** 2 - 1) / self.unit for speed in limits]
        self._gap = _widest_gap(measurement.acquisition.probe)
        self._latest = self.mask.new_empty(0)
        self._solved: dict[int, tuple[Tensor, Fields]] = {}
        self._stale: tuple[Tensor, list[Tensor]] = self._latest, []
        self._sensitivities: dict[tuple[int, tuple[int, ...]], tuple[Tensor, Tensor]] = {}
        self._compressions: dict[int, Compression] = {}
        self._with_margins = {self.margin: self}

    def with_margin(self, margin: Margin | None) -> Problem:
        """The same problem on a domain that is wider than the stated one by a margin."""
        margin = margin or Margin()
        if margin not in self._with_margins:
            settings = self.method, self.calibration, self.device, self._warm_starts, self._misfit
            other = self._with_margins[margin] = Problem(self.stated, *settings, margin)
            other._with_margins = self._with_margins
        return self._with_margins[margin]

    def _known_noise(self) -> Tensor | None:
        if self.method.noise is not None:
            return self.mask.new_full((len(self.data),), max(self.method.noise, LEAST_NOISE))
        if self.measurement.mask is not None or self.calibration == "elements":
            return None
        return reciprocity_noise(self.data, self.weights)

    def start(self, model: Model) -> Tensor:
        """The starting medium, which is the reference model, on a model's mesh and for its background."""
        if model.start is None:
            return torch.zeros_like(model.image)
        return self.medium_of(
            sampled(model.start, self.stated.domain, self.grid(model)) / model.speed_ratio, model.mesh
        )

    def fits_background(self, band: Band) -> bool:
        """Whether a step on this band fits the background's speed. One frequency alone would mistake it."""
        return self.method.fit_background and band.count > 1 and band.modes > 0 and self._gap < band.wavelength / 2

    def medium_of(self, speed: Tensor, mesh: tuple[int, ...]) -> Tensor:
        """From a map in m/s on any grid over the domain."""
        contrast = self.measurement.background.contrast(speed).real.to(self.mask)
        return self.bounded(stacked(speed=resample(contrast, mesh) / self.unit))

    def grid(self, model: Model) -> Grid:
        return Grid(self.measurement.domain, model.mesh)

    def bounded(self, medium: Tensor) -> Tensor:
        loss = MOST_LOSS / abs(self.unit)
        return replaced(medium, speed=medium[SPEED].clamp(*self.limits), loss=medium[LOSS].clamp(-loss, loss))

    def contrast(self, medium: Tensor) -> Tensor:
        return contrast_of(self.bounded(medium), self.unit)

    def range_ghost(self, count: int, grid: Grid) -> float:
        """The shift in depth, in cells, that the gaps between the lowest `count` frequencies leave ambiguous."""
        gap = max(high - low for low, high in pairwise([0, *self.frequencies[:count]]))
        return self.speed / (2 * gap * grid.spacing[0])

    def field_grids(self, count: int) -> list[Grid]:
        """Where the lowest `count` frequencies are solved."""
        return self._field_grids[:count]

    @cached_property
    def _field_grids(self) -> list[Grid]:
        measurement, options = self.measurement, self.operator.options
        probe = measurement.acquisition.probe
        return [field_grid(probe, measurement.domain, self.speed / f, options) for f in self.frequencies]

    def products(self, count: int) -> int:
        """With JᴴJ, in one matrix-free step on the lowest `count` frequencies."""
        return self.method.cg_iterations or affordable_products(self.data.shape[-1], self.field_grids(count))

    def fields(
        self,
        indices: Sequence[int],
        medium: Tensor,
        density_ratio: float = 0.0,
        warm: bool = False,
        rough: bool = False,
    ) -> list[Fields]:
        """Some frequencies solved at a medium."""
        medium = with_density(medium, density_ratio)
        if self.shards.any(not torch.equal(self._latest, medium)):
            self._latest = medium
        missing = [index for index in indices if self._solved.get(index, [None])[0] is not self._latest]
        if missing:
            (contrast, log_density), warm = self._maps(self._latest), warm or self._warm_starts
            for index in reversed(missing):  # the memory that large fields leave then serves the smaller ones
                equation = self._equation(index).roughly() if rough else self._equation(index)
                solved = Fields.solve(equation, contrast, self._taken(index, warm), log_density)
                self._solved[index] = self._latest, solved
        return [self._solved[index][1] for index in indices]

    def forget_fields(self) -> None:
        """Free the total fields. A later solve begins afresh."""
        self._solved, self._stale = {}, (self._latest, [])

    def _use(self, speed_ratio: float) -> None:
        """The fields of another probe are no use, not even as a guess, since their grid may differ."""
        stated = self.operator
        acquisition = replace(stated.acquisition, probe=shrunk(stated.acquisition.probe, speed_ratio))
        setup = acquisition, stated.grid, stated.background, stated.options
        self._shrunk = speed_ratio, stated if speed_ratio == 1 else ForwardOperator(*setup)
        self.forget_fields()

    def _maps(self, medium: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.contrast(medium), log_density_of(medium, self.unit, 0.0 if medium[DENSITY].any() else None)

    def _equation(self, index: int) -> Helmholtz:
        return self._shrunk[1].equation(index, self.data.dtype, self.device)

    def _taken(self, index: int, warm: bool) -> Tensor | None:
        """Give up a frequency's last fields, so that they make room for the next. If `warm`, they are its guess."""
        last = self._solved.pop(index, None)
        return self._equation(index).pairing.share(last[1].slabs[0]) if last and warm else None

    def whitening(self, model: Model, count: int) -> Tensor:
        """The factor (F,) that brings the noise in each real part of the normalised data to one."""
        noise = model.noise[:count]
        if not self.method.balance:
            rms = (self.rms[:count] / self.rms[:count].max()).to(noise)
            noise = (noise * rms).square().mean().sqrt() / rms
        return 2**0.5 / noise

    def scale(self, model: Model, count: int) -> Tensor:
        """The gain over the noise of every sample (F, T, R), masked or not."""
        scale = (self.whitening(model, count) * model.gains[:count])[:, None, None] * model.element_gains[:count, None]
        return scale.expand_as(self.data[:count])

    def linearise(
        self,
        model: Model,
        medium: Tensor,
        count: int,
        stale: Tensor | None = None,
        warm: bool = False,
        rough: bool = False,
    ) -> Linearisation:
        """Solve the lowest `count` frequencies at a medium.

        `stale` is that of a hybrid Jacobian's receivers, with all of its density. `warm` begins at the last fields in
        any case, and `rough` ends the solves early.
        """
        if model.speed_ratio != self._shrunk[0]:
            self._use(model.speed_ratio)
        fields = self.fields(range(count), medium, model.density_ratio, warm, rough)
        if stale is not None:
            receivers = self._receivers(fields, stale)
            fields = [replace(own, receivers=slab) for own, slab in zip(fields, receivers, strict=True)]
        whitening = self.whitening(model, count)[:, None, None] * self.mask[:count]
        scale = self.scale(model, count) * self.mask[:count]
        weights = self.weights[:count] * model.element_gains[:count, None]
        prediction = scale * (weights @ torch.stack([entry.response for entry in fields]))
        data = whitening * self.data[:count]
        residual = data - prediction
        if self._misfit is not None:
            residual, root = _weighed(self._misfit, prediction, data, self.mask[:count] > 0)
            scale, prediction = root * scale, root * prediction
        jacobian = Jacobian(fields, weights, scale, model.mesh, self.unit, model.density_ratio or None)
        return Linearisation(medium, jacobian, prediction, residual)

    def compression(self, index: int) -> Compression:
        """One frequency's data as independent values. It suits every medium, so that their scores can be compared."""
        if index not in self._compressions:
            equation = self.operator.equation(index, self.data.dtype, self.device)
            self._compressions[index] = Compression.of(equation, self.weights[index])
        return self._compressions[index]

    def misfits(self, model: Model, residual: Tensor) -> Tensor:
        """|residual| / |data| per frequency, (F,), of a residual in units of the noise."""
        count = len(residual)
        power = residual.abs().square().sum((1, 2)) / self.mask[:count].sum((1, 2))
        return power.sqrt() / self.whitening(model, count)

    def noise_after(self, model: Model, residual: Tensor) -> Tensor:
        """The noise (F,), given the residual of a solved subproblem. What no medium can explain counts as noise."""
        count, found = len(residual), self.misfits(model, residual).clamp(LEAST_NOISE, 1)
        if self.known_noise is not None:
            return torch.cat([found.maximum(self.known_noise[:count]), model.noise[count:]])
        return torch.cat([found, found[-1:].expand(len(model.noise) - count)])

    def _receivers(self, latest: Sequence[Fields], medium: Tensor) -> list[Tensor]:
        """The slabs of the `latest` fields' frequencies at an older medium. They are kept until that changes."""
        if self.shards.any(not torch.equal(self._stale[0], medium)):
            self._stale = medium, []
        kept = self._stale[1]
        if missing := latest[len(kept) :]:
            if self.shards.any(not torch.equal(self._latest, medium)):  # after a resume, or for new frequencies
                contrast, log_density = self._maps(medium)
                missing = [Fields.solve(own.helmholtz, contrast, None, log_density) for own in missing]
            kept += [own.slabs[0] for own in missing]
        return kept[: len(latest)]

    def sensitivity(self, model: Model, count: int) -> tuple[Tensor, Tensor]:
        """About the diagonal of Re(JᴴJ) in the background: over the DST's modes (N,), and over the cells (*mesh)."""
        strengths = (self.whitening(model, count) * model.gains[:count].abs()).square()
        by_mode, cells = zip(*(self.unit_sensitivity(index, model.mesh) for index in range(count)), strict=True)
        return strengths @ torch.stack(by_mode), torch.tensordot(strengths, torch.stack(cells), 1)

    def unit_sensitivity(self, index: int, mesh: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """`sensitivity` of one frequency's unweighted data, from the back-projections of white noise."""
        if (index, mesh) not in self._sensitivities:
            equation, part = self.operator.equation(index, self.data.dtype, self.device), slice(index, index + 1)
            silent = self.data.new_zeros(equation.elements, equation.elements)
            fields = Fields(equation, equation.incident, equation.incident, silent, 0)
            jacobian = Jacobian([fields], self.weights[part], self.mask[part] + 0j, mesh, self.unit)
            shape, generator = (PROBES, *self.data[part].shape), torch.Generator().manual_seed(index)
            noise = torch.randn(shape, dtype=self.data.dtype, generator=generator, device="cpu").to(self.device)
            images = torch.stack([jacobian.adjoint(probe) for probe in noise])
            cells = smooth(images.square().sum(1).mean(0), [cells / 25 for cells in mesh])
            self._sensitivities[index, mesh] = images.shape[1] * mode_power(images.flatten(0, 1)), cells
        return self._sensitivities[index, mesh]


def _widest_gap(probe: Probe) -> float:
    """Between neighbours, in m. Infinite unless enough elements lie in a row along x at z = 0."""
    if len(probe) < FEWEST_ELEMENTS or probe.positions[:, 1:].any():
        return math.inf
    gaps = probe.positions[:, 0].sort().values.diff().tolist()
    return max(gaps) if min(gaps) > 0 else math.inf


def _weighed(misfit: Misfit, prediction: Tensor, data: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
    """A user's residual times the root of its weights, and that root."""
    residual, weights = misfit(prediction, data)
    root = torch.as_tensor(weights).to(data.real).sqrt().where(measured, 0)
    residual = (root * residual).where(measured, 0)
    if residual.shape != data.shape or not residual.sum().isfinite():
        raise InputError(
            f"the misfit must return a finite residual and weights of zero or more, of shape {tuple(data.shape)}"
        )
    return residual, root
