"""A measurement made ready to fit: its wave solves, its weights, and its linearisation about a medium."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fwi_torch.grid import Grid
from fwi_torch.inversion.noise import LEAST_NOISE, reciprocity_noise
from fwi_torch.inversion.schedule import slowdown
from fwi_torch.inversion.state import State
from fwi_torch.measurement import Measurement
from fwi_torch.method import Method
from fwi_torch.physics.helmholtz import Helmholtz, SolverOptions
from fwi_torch.physics.jacobian import Fields, Jacobian
from fwi_torch.spectral import resample, smooth, to_sines

SOFT_TISSUE = (0.8, 1.2)  # of the background's speed
MOST_LOSS = 0.1  # imaginary contrast, of either sign
PROBES = 4


@dataclass(frozen=True, eq=False)
class Linearisation:
    """J, the prediction and the residual (F, T, R) at a medium, all in units of the noise."""

    medium: Tensor
    jacobian: Jacobian
    prediction: Tensor
    residual: Tensor

    @property
    def iterations(self) -> int:
        return max(fields.iterations for fields in self.jacobian.fields)


def solver_options(measurement: Measurement, method: Method) -> SolverOptions:
    points = method.points_per_wavelength * slowdown(measurement, method)
    return SolverOptions(points, method.krylov_tolerance, method.krylov_iterations)


class Problem:
    """The data on the device, and caches: the kernels, and the last fields.

    With `warm_starts` each solve begins at the last fields, so its result depends on them within its tolerance.
    """

    def __init__(
        self, measurement: Measurement, method: Method, calibration: str, device: torch.device, warm_starts: bool
    ) -> None:
        self._warm_starts = warm_starts
        self.measurement, self.method, self.calibration, self.device = measurement, method, calibration, device
        self.speed = measurement.background.speed
        self.unit = -2 / self.speed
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
        self._equations: list[Helmholtz] = []
        self._solved: dict[int, tuple[Tensor, Fields]] = {}
        self._stale: dict[int, tuple[Tensor, Tensor]] = {}
        self._sensitivities: dict[tuple[int, tuple[int, ...]], tuple[Tensor, Tensor]] = {}

    def _known_noise(self) -> Tensor | None:
        if self.method.noise is not None:
            return self.mask.new_full((len(self.data),), max(self.method.noise, LEAST_NOISE))
        if self.measurement.mask is not None or self.calibration == "elements":
            return None
        return reciprocity_noise(self.data, self.weights)

    def start(self, mesh: tuple[int, ...]) -> Tensor:
        """The starting medium, (2, *mesh)."""
        medium = self.mask.new_zeros(2, *mesh)
        if (speed := self.measurement.initial_speed) is not None:
            medium[0] = resample(self.measurement.background.contrast(speed).real.to(medium), mesh) / self.unit
        return self.bounded(medium)

    def grid(self, state: State) -> Grid:
        return Grid(self.measurement.domain, state.mesh)

    def bounded(self, medium: Tensor) -> Tensor:
        loss = MOST_LOSS / abs(self.unit)
        return torch.stack([medium[0].clamp(*self.limits), medium[1].clamp(-loss, loss)])

    def equation(self, index: int) -> Helmholtz:
        measurement, options = self.measurement, solver_options(self.measurement, self.method)
        for frequency in measurement.acquisition.frequencies[len(self._equations) : index + 1].tolist():
            setup = (measurement.acquisition.probe, measurement.domain, measurement.background, frequency)
            self._equations.append(Helmholtz(*setup, options, self.data.dtype, self.device))
        return self._equations[index]

    def fields(self, index: int, medium: Tensor) -> Fields:
        """One frequency solved at a medium."""
        previous, fields = self._solved.get(index, (None, None))
        if fields is None or previous is None or not torch.equal(previous, medium):
            contrast = self.unit * torch.complex(*self.bounded(medium))
            guess = fields.sources if fields and self._warm_starts else None
            fields = Fields.solve(self.equation(index), contrast, guess)
            self._solved[index] = medium, fields
        return fields

    def whitening(self, state: State, count: int) -> Tensor:
        """The factor (F,) that brings the noise in each real part of the normalised data to one."""
        noise = state.noise[:count]
        if not self.method.balance:
            rms = (self.rms[:count] / self.rms[:count].max()).to(noise)
            noise = (noise * rms).square().mean().sqrt() / rms
        return 2**0.5 / noise

    def scale(self, state: State, count: int) -> Tensor:
        """The gain over the noise of every sample (F, T, R), masked or not."""
        scale = (self.whitening(state, count) * state.gains[:count])[:, None, None] * state.element_gains[:count, None]
        return scale.expand_as(self.data[:count])

    def linearise(self, state: State, medium: Tensor, count: int) -> Linearisation:
        """Solve the lowest `count` frequencies at a medium."""
        fields = [self.fields(index, medium) for index in range(count)]
        if state.refreshed is not None:
            fields = [replace(entry, receivers=self._receivers(i, state.refreshed)) for i, entry in enumerate(fields)]
        whitening = self.whitening(state, count)[:, None, None] * self.mask[:count]
        scale = self.scale(state, count) * self.mask[:count]
        weights = self.weights[:count] * state.element_gains[:count, None]
        prediction = scale * (weights @ torch.stack([entry.response for entry in fields]))
        jacobian = Jacobian(fields, weights, scale, state.mesh, self.unit)
        return Linearisation(medium, jacobian, prediction, whitening * self.data[:count] - prediction)

    def misfits(self, state: State, residual: Tensor) -> Tensor:
        """|residual| / |data| per frequency, (F,), of a residual in units of the noise."""
        count = len(residual)
        power = residual.abs().square().sum((1, 2)) / self.mask[:count].sum((1, 2))
        return power.sqrt() / self.whitening(state, count)

    def noise_after(self, state: State, residual: Tensor) -> Tensor:
        """The noise (F,), given the residual of a solved subproblem. What no medium can explain counts as noise."""
        count, found = len(residual), self.misfits(state, residual).clamp(LEAST_NOISE, 1)
        if self.known_noise is not None:
            return torch.cat([found.maximum(self.known_noise[:count]), state.noise[count:]])
        return torch.cat([found, found[-1:].expand(len(state.noise) - count)])

    def _receivers(self, index: int, medium: Tensor) -> Tensor:
        if index not in self._stale or not torch.equal(self._stale[index][0], medium):
            solved, fields = self._solved[index]
            if not torch.equal(solved, medium):  # after a resume, or for a frequency that has just joined
                fields = Fields.solve(fields.helmholtz, self.unit * torch.complex(*self.bounded(medium)))
            self._stale[index] = medium, fields.sources
        return self._stale[index][1]

    def sensitivity(self, state: State, count: int) -> tuple[Tensor, Tensor]:
        """Estimates of the diagonal of Re(JᴴJ) in the background: over the sines (N,), and over the cells (*mesh)."""
        strengths = (self.whitening(state, count) * state.gains[:count].abs()).square()
        sines, cells = zip(*(self.unit_sensitivity(index, state.mesh) for index in range(count)), strict=True)
        return strengths @ torch.stack(sines), torch.tensordot(strengths, torch.stack(cells), 1)

    def unit_sensitivity(self, index: int, mesh: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """`sensitivity` of one frequency's unweighted data, from the back-projections of white noise."""
        if (index, mesh) not in self._sensitivities:
            equation, part = self.equation(index), slice(index, index + 1)
            silent = self.data.new_zeros(equation.elements, equation.elements)
            fields = Fields(equation, equation.incident, equation.incident, silent, 0)
            jacobian = Jacobian([fields], self.weights[part], self.mask[part] + 0j, mesh, self.unit)
            shape, generator = (PROBES, *self.data[part].shape), torch.Generator().manual_seed(index)
            noise = torch.randn(shape, dtype=self.data.dtype, generator=generator, device="cpu").to(self.device)
            images = torch.stack([jacobian.adjoint(probe) for probe in noise])
            sines = to_sines(images, mesh).square().sum(1).mean(0).reshape(mesh)
            # Not across elevation, where every other sine is odd and invisible.
            widths = [1.0, *[0.01] * (len(mesh) - 2), 1.0]
            cells = smooth(images.square().sum(1).mean(0), [cells / 25 for cells in mesh])
            self._sensitivities[index, mesh] = smooth(sines, widths).flatten(), cells
        return self._sensitivities[index, mesh]
