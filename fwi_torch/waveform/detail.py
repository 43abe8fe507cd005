"""The speckle that a wider band shows, with the regions and the image held still."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.cg import ConjugateGradients
from fwi_torch.linalg.spectral import dst, idst
from fwi_torch.optim.levels import metric_level
from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.optim.matrix_free import MatrixFreeSubproblem
from fwi_torch.physics.unknowns import SPEED, replaced, stacked
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import with_new_gains
from fwi_torch.waveform.diagnostics import State
from fwi_torch.waveform.estimates import model_of, reported
from fwi_torch.waveform.memory import step_memory
from fwi_torch.waveform.model import Model, Outcome
from fwi_torch.waveform.problem import Problem

PRODUCTS, VARYING_PRODUCTS = 30, 100  # more would fit the noise, unless the variance is well known
# The preconditioner: a share of the Hessian's diagonal over the DST's modes, and a power of that over the cells.
MODE_SHARE, CELL_POWER, LEAST_CELL = 0.01, -0.35, 0.1


@dataclass(frozen=True, eq=False)
class Detail:
    """One step: min over the speckle of ½ |r - J δ|² + ½ |speckle|² / variance, kept if a full solve confirms it."""

    problem: Problem
    band: Band
    grid: Grid

    @property
    def work(self) -> float:
        return self.band.work

    def memory(self) -> float:
        return step_memory(self.problem, self.band, self.grid)

    def start(self, estimate: Estimate) -> State:
        model = model_of(self.problem, estimate, self.grid.shape)
        return State(model.on(self.grid.shape), model.final)

    def done(self, state: State) -> bool:
        return state.finished

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        problem, band = self.problem, self.band
        model = with_new_gains(problem, state.model, band.count)
        point, variance = problem.linearise(model, model.medium, band.count), model.speckle_variance
        if variance is None:
            speckle = _of_even_variance(problem, model, band, point)
        else:
            speckle = of_varying_variance(problem, model, band, point, variance)
        refined, residual = replace(model, speckle=replaced(model.speckle, speed=speckle)), point.residual
        del point  # its fields make room for the trial's
        trial = problem.linearise(refined, refined.medium, band.count)
        if better := bool(trial.residual.norm() < residual.norm()):
            model, residual = refined, trial.residual
        scalars = {"krylov/iterations": float(trial.iterations), "step_length": float(better)}
        outcome = Outcome(model, problem.misfits(model, residual), True, scalars)
        return State(model, True), *reported(problem, outcome, band, 1.0)


def _of_even_variance(problem: Problem, model: Model, band: Band, point: Linearisation) -> Tensor:
    """Few products, under a variance that is small enough for them."""
    sensitivity = problem.sensitivity(model, band.count)[0]
    subproblem = MatrixFreeSubproblem(point, sensitivity, 1, problem.method.cg_iterations or PRODUCTS, solves=1)
    root_volume = math.sqrt(problem.grid(model).cell_volume)
    level = metric_level(model.speckle_strength, root_volume, subproblem.curvature, subproblem.loudest)
    subproblem.set_variance(torch.full_like(sensitivity, level**2))
    structure = dst(model.structure[SPEED, None], model.mesh)
    return idst(subproblem.solve(structure) - structure, model.mesh)[0]


def of_varying_variance(problem: Problem, model: Model, band: Band, point: Linearisation, variance: Tensor) -> Tensor:
    """Nearly converged. The unknown is the speckle over its deviation."""
    jacobian = point.jacobian
    deviation, (modes, cells) = variance.sqrt(), problem.sensitivity(model, band.count)
    per_mode = 1 + MODE_SHARE * modes * variance.mean()
    per_cell = (cells * variance / (cells * variance).mean() + LEAST_CELL) ** CELL_POWER

    def normal(unknown: Tensor) -> Tensor:
        return deviation * jacobian.adjoint(jacobian(stacked(speed=deviation * unknown)))[SPEED] + unknown

    def precondition(descent: Tensor) -> Tensor:
        return per_cell * idst(dst(per_cell * descent, model.mesh) / per_mode, model.mesh)

    products = problem.method.cg_iterations or VARYING_PRODUCTS
    descent = deviation * jacobian.adjoint(point.residual)[SPEED] - model.speckle[SPEED] / deviation
    change = ConjugateGradients(normal, precondition, products, variance).solve(descent, 1e-5, products).value
    return model.speckle[SPEED] + deviation * change
