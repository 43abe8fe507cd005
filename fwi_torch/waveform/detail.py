"""The speckle that a wider band shows, with the regions and the image held still."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.cg import ConjugateGradients
from fwi_torch.linalg.spectral import dst, idst
from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.optim.matrix_free import CONDITION
from fwi_torch.physics.unknowns import SPEED, replaced, stacked
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import with_new_gains
from fwi_torch.waveform.diagnostics import State
from fwi_torch.waveform.estimates import model_of, reported
from fwi_torch.waveform.margin import at_spacing
from fwi_torch.waveform.memory import step_memory
from fwi_torch.waveform.model import Model, Outcome
from fwi_torch.waveform.problem import Problem

# The preconditioner: a share of the Hessian's diagonal over the DST's modes, and a power of that over the cells.
MODE_SHARE, CELL_POWER, LEAST_CELL = 0.01, -0.35, 0.1


@dataclass(frozen=True, eq=False)
class Detail:
    """One step: min over the speckle of ½ |r - J δ|² + ½ |speckle|² / variance, kept if a full solve confirms it.

    Attributes:
        problem: On the widest domain that a model may have.
        band: The frequencies.
        grid: The mesh of the stated domain.
        products: With JᴴJ.
    """

    problem: Problem
    band: Band
    grid: Grid
    products: int

    @property
    def work(self) -> float:
        return self.band.work

    def memory(self) -> float:
        grid = at_spacing(self.problem.measurement.domain, self.grid)
        return step_memory(self.problem, self.band, grid) + 8 * self.products * grid.size

    def start(self, estimate: Estimate) -> State:
        model = model_of(self.problem, estimate, self.grid)
        return State(model.on(at_spacing(self.problem.with_margin(model.margin).measurement.domain, self.grid).shape))

    def done(self, state: State) -> bool:
        return state.finished

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        problem, band = self.problem.with_margin(state.model.margin), self.band
        model = with_new_gains(problem, state.model, band.count)
        point = problem.linearise(model, model.medium, band.count, rough=True)  # the products stop short too
        speckle = most_probable_speckle(problem, model, band, point, self.products)
        refined, residual = replace(model, speckle=replaced(model.speckle, speed=speckle)), point.residual
        del point  # its fields make room for the trial's
        trial = problem.linearise(refined, refined.medium, band.count, warm=True, rough=True)
        if better := problem.shards.any(trial.residual.norm() < residual.norm()):
            model, residual = refined, trial.residual
        scalars = {"krylov/iterations": float(trial.iterations), "step_length": float(better)}
        outcome = Outcome(model, problem.misfits(model, residual), True, scalars)
        return State(model, True), *reported(problem, outcome, band, 1.0)


def most_probable_speckle(problem: Problem, model: Model, band: Band, point: Linearisation, products: int) -> Tensor:
    """By conjugate gradients on the speckle over its deviation. Few of them cannot resolve a large variance."""
    jacobian, (modes, cells) = replace(point.jacobian, narrows=True), problem.sensitivity(model, band.count)
    variance = model.speckle_variance
    if variance is None:
        variance = torch.full_like(cells, (model.speckle_strength or 0.0) ** 2 / problem.grid(model).cell_volume)
    curvature = float(modes.max())
    variance = variance.clamp_min(1 / curvature)
    variance = variance * min(1.0, CONDITION * products**2 / curvature / float(variance.median()))
    deviation, per_mode = variance.sqrt(), 1 + MODE_SHARE * modes * variance.mean()
    per_cell = (cells * variance / (cells * variance).mean() + LEAST_CELL) ** CELL_POWER

    def normal(unknown: Tensor) -> Tensor:
        return deviation * jacobian.adjoint(jacobian(stacked(speed=deviation * unknown)))[SPEED] + unknown

    def precondition(residual: Tensor) -> Tensor:
        return per_cell * idst(dst(per_cell * residual, model.mesh) / per_mode, model.mesh)

    rhs = deviation * jacobian.adjoint(point.residual)[SPEED] - model.speckle[SPEED] / deviation
    # The variance of a plain medium's speckle is even, so the preconditioner suits it and half the products do as well.
    taken = products // 2 if model.is_plain and not problem.method.cg_iterations else products
    change = ConjugateGradients(normal, precondition, taken, variance).solve(rhs, 1e-5, taken).value
    return model.speckle[SPEED] + deviation * change
