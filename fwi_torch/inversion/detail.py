"""The last step: the speckle that a wider band shows, with the regions and the image held still."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.inversion.levels import metric_level
from fwi_torch.inversion.matrix_free import MatrixFreeSubproblem
from fwi_torch.inversion.problem import Linearisation, Problem
from fwi_torch.inversion.schedule import Band
from fwi_torch.inversion.state import Outcome, State
from fwi_torch.linalg.cg import ConjugateGradients
from fwi_torch.spectral import from_sines, to_sines

PRODUCTS, LEARNED_PRODUCTS = 30, 100
# The preconditioner: a share of the Hessian's diagonal over the sines, and a power of that over the cells.
SINE_SHARE, CELL_POWER, LEAST_CELL = 0.01, -0.35, 0.1


def detail_step(problem: Problem, state: State, band: Band) -> Outcome:
    """min over the speckle of ½ |r - J δ|² + ½ |speckle|² / variance, kept only if the full solve confirms it."""
    point = problem.linearise(state, state.medium, band.count)
    speckle = (_of_learned_variance if state.learned else _of_even_variance)(problem, state, band, point)
    refined, residual = replace(state, speckle=torch.cat([speckle, state.speckle[1:]])), point.residual
    del point  # its fields make room for the trial's
    trial = problem.linearise(refined, refined.medium, band.count)
    if better := bool(trial.residual.norm() < residual.norm()):
        state, residual = refined, trial.residual
    scalars = {"krylov/iterations": float(trial.iterations), "step_length": float(better)}
    return Outcome(state, problem.misfits(state, residual), True, scalars)


def _of_even_variance(problem: Problem, state: State, band: Band, point: Linearisation) -> Tensor:
    """Few products, under a variance that is small enough for them."""
    sensitivity = problem.sensitivity(state, band.count)[0]
    subproblem = MatrixFreeSubproblem(point, sensitivity, 1, problem.method.cg_iterations or PRODUCTS, solves=1)
    root_volume = math.sqrt(problem.grid(state).cell_volume)
    level = metric_level(state.density, root_volume, subproblem.curvature, subproblem.loudest)
    subproblem.set_variance(torch.full_like(sensitivity, level**2))
    structure = to_sines((state.reference + state.image)[:1], state.mesh)
    return from_sines(subproblem.solve(structure) - structure, state.mesh)


def _of_learned_variance(problem: Problem, state: State, band: Band, point: Linearisation) -> Tensor:
    """Nearly converged. The unknown is the speckle over its deviation."""
    variance, jacobian = state.learned["variance"], point.jacobian
    deviation, (sines, cells) = variance.sqrt(), problem.sensitivity(state, band.count)
    per_sine = 1 + SINE_SHARE * sines * variance.mean()
    per_cell = (cells * variance / (cells * variance).mean() + LEAST_CELL) ** CELL_POWER

    def normal(unknown: Tensor) -> Tensor:
        change = torch.stack([deviation * unknown, torch.zeros_like(unknown)])
        return deviation * jacobian.adjoint(jacobian(change))[0] + unknown

    def precondition(descent: Tensor) -> Tensor:
        return per_cell * from_sines(to_sines(per_cell * descent, state.mesh) / per_sine, state.mesh)

    products = problem.method.cg_iterations or LEARNED_PRODUCTS
    descent = deviation * jacobian.adjoint(point.residual)[0] - state.speckle[0] / deviation
    change = ConjugateGradients(normal, precondition, products, variance).solve(descent, 1e-5, products).value
    return state.speckle[:1] + deviation * change
