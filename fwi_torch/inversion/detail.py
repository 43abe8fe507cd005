"""The last step: the speckle that a wider band shows, with the regions and the image held still."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from fwi_torch.inversion.levels import metric_level
from fwi_torch.inversion.matrix_free import MatrixFreeSubproblem
from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.schedule import Band
from fwi_torch.inversion.state import Outcome, State
from fwi_torch.spectral import from_sines, to_sines

PRODUCTS = 30


def detail_step(problem: Problem, state: State, band: Band) -> Outcome:
    """min over the speckle of ½ |r - J δ|² + ½ |speckle|² / level², kept only if the full solve confirms it."""
    point = problem.linearise(state, state.medium, band.count)
    sensitivity = problem.sensitivity(state, band.count)[0]
    subproblem = MatrixFreeSubproblem(point, sensitivity, 1, problem.method.cg_iterations or PRODUCTS, solves=1)
    root_volume = math.sqrt(problem.grid(state).cell_volume)
    level = metric_level(state.density, root_volume, subproblem.curvature, subproblem.loudest)
    subproblem.set_variance(torch.full_like(sensitivity, level**2))
    structure = to_sines((state.reference + state.image)[:1], state.mesh)
    speckle = from_sines(subproblem.solve(structure) - structure, state.mesh)
    refined, residual = replace(state, speckle=torch.cat([speckle, state.speckle[1:]])), point.residual
    del point, subproblem  # their fields make room for the trial's
    trial = problem.linearise(refined, refined.medium, band.count)
    if better := bool(trial.residual.norm() < residual.norm()):
        state, residual = refined, trial.residual
    scalars = {"krylov/iterations": float(trial.iterations), "step_length": float(better)}
    return Outcome(state, problem.misfits(state, residual), True, scalars)
