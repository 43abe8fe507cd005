"""One Gauss-Newton step for the image: linearise, solve by ADMM, and shorten the step until the objective allows it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch

from fwi_torch.inversion.admm import Proposal, admm
from fwi_torch.inversion.calibration import gain_nuisances, with_gain_changes
from fwi_torch.inversion.dense import DenseSubproblem
from fwi_torch.inversion.matrix_free import LEAST_PRODUCTS, MatrixFreeSubproblem, affordable_products
from fwi_torch.inversion.problem import Linearisation, Problem
from fwi_torch.inversion.schedule import Band
from fwi_torch.inversion.state import Outcome, State
from fwi_torch.priors.base import Prior
from fwi_torch.priors.tv import gradient
from fwi_torch.spectral import to_sines

HALVINGS = 3
WATCHED_STEPS = 3  # a step may raise the objective to the worst of this many; the next one repairs its curvature
SETTLED_CHANGE = 0.03  # of the structure
NOISE_MARGIN = 1.05


def image_step(problem: Problem, state: State, band: Band, priors: Sequence[Prior], free_phases: bool) -> Outcome:
    """With `free_phases`, unknown gains turn to the phases that suit the priors."""
    point = problem.linearise(state, state.medium, band.count)
    proposal, linear_residual, iterations = _propose(problem, state, point, band, priors, free_phases)
    misfit, prior_cost = _merit(point, proposal)
    merits = [*state.merits, misfit][-WATCHED_STEPS:]
    del point  # its fields make room for the trial's
    for length in [*(0.5**halvings for halvings in range(HALVINGS + 1)), 0.0]:
        new = _between(state, proposal.state, length)
        trial = problem.linearise(new, new.medium, band.count)
        if sum(_merit(trial, proposal)) <= max(merits) + prior_cost:
            break

    at_noise = float(trial.residual.abs().square().sum() / problem.mask[: band.count].sum()) < 2 * NOISE_MARGIN**2
    structure = new.reference + new.image
    still = float((new.image - state.image).norm()) <= SETTLED_CHANGE * float(structure.norm())
    stuck = not length and (state.refreshed is None or torch.equal(state.refreshed, state.medium))
    settled = stuck or (at_noise and (still or iterations == 1))
    noise = problem.noise_after(state, linear_residual) if band.modes else state.noise
    if not torch.allclose(noise, state.noise, rtol=0.2):  # the objective has changed its unit
        merits = []
    scalars = {
        "tv": float(gradient(structure[:1]).square().sum((0, 1)).sqrt().sum()),
        **proposal.residuals,
        "krylov/iterations": trial.iterations,
        "step_length": length,
    }
    return Outcome(replace(new, merits=merits, noise=noise), problem.misfits(state, trial.residual), settled, scalars)


def _propose(
    problem: Problem, state: State, point: Linearisation, band: Band, priors: Sequence[Prior], free_phases: bool
) -> tuple[Proposal, torch.Tensor, int]:
    """The full step, within the bounds; the residual that the linear model leaves; and ADMM's iterations."""
    method, sensitivity = problem.method, problem.sensitivity(state, band.count)[0]
    iterations, residual = method.admm_iterations, point.residual
    if band.modes:
        nuisances = gain_nuisances(problem, point, free_phases, magnitudes=False)
        dense = DenseSubproblem(point, sensitivity, band.modes, nuisances)
        proposal = admm(problem, state, dense, priors, iterations)
        if nuisances:
            amounts = dense.nuisances(proposal.sines)
            residual = residual - torch.tensordot(amounts + 0j, torch.stack(nuisances), 1)
            proposal = proposal._replace(state=with_gain_changes(problem, proposal.state, amounts, band.count))
    else:
        grids = (fields.helmholtz.grid for fields in point.jacobian.fields)
        products = method.cg_iterations or affordable_products(problem.data.shape[-1], grids)
        iterations = min(iterations, max(1, products // LEAST_PRODUCTS))
        subproblem = MatrixFreeSubproblem(point, sensitivity, 1 + method.complex_unknown, products, iterations)
        proposal = admm(problem, state, subproblem, priors, iterations)
    new = proposal.state
    bounded = replace(new, image=new.image + problem.bounded(new.medium) - new.medium)
    return proposal._replace(state=bounded), residual - point.jacobian(new.medium - point.medium), iterations


def _merit(point: Linearisation, proposal: Proposal) -> tuple[float, float]:
    """The misfit, and the cost of the medium under ADMM's last Gaussian prior."""
    sines = to_sines(point.medium[: len(proposal.mean)], proposal.state.mesh)
    prior_cost = ((sines - proposal.mean).square() / proposal.variance).sum()
    return 0.5 * float(point.residual.abs().square().sum()), 0.5 * float(prior_cost)


def _between(old: State, new: State, length: float) -> State:
    image, speckle = old.image.lerp(new.image, length), old.speckle.lerp(new.speckle, length)
    gains, element_gains = old.gains.lerp(new.gains, length), old.element_gains.lerp(new.element_gains, length)
    return replace(new, image=image, speckle=speckle, gains=gains, element_gains=element_gains)
