"""The solvers report their true residual, the sweep and warm starts save work, and a failure raises."""

import math

import pytest
import torch
from small_setups import equation, error, operator, random

from fwi_torch.errors import ConvergenceError
from fwi_torch.grid import Domain
from fwi_torch.linalg.bicgstab import bicgstab
from fwi_torch.linalg.cg import conjugate_gradients
from fwi_torch.physics import helmholtz

SIZE = 30
GENERAL = torch.eye(SIZE) + 0.1 * random(SIZE, SIZE)
MATRICES = {bicgstab: GENERAL, conjugate_gradients: GENERAL @ GENERAL.mH}
both_solvers = pytest.mark.parametrize("solver", MATRICES)


def solve(solver, rhs, tolerance=1e-8, max_iterations=200, **keys):
    matrix = MATRICES[solver].to(rhs.dtype)
    return solver(lambda x: x @ matrix.T, rhs, tolerance=tolerance, max_iterations=max_iterations, **keys)


@both_solvers
@pytest.mark.parametrize("limit", [3, 4, 200])
def test_the_reported_residual_is_the_true_one(solver, limit):
    rhs = random(3, SIZE, seed=1) * torch.tensor([[1e-6], [1], [1e6]])
    solution = solve(solver, rhs, max_iterations=limit)
    left = rhs - solution.value @ MATRICES[solver].T
    assert solution.residual == pytest.approx(float((left.norm(dim=1) / rhs.norm(dim=1)).max()), rel=1e-4, abs=0)
    assert max(map(error, solution.remainder, left)) < 1e-4
    assert (solution.residual <= 1e-8) == (limit == 200) == (solution.iterations < limit)


@both_solvers
def test_a_zero_right_hand_side_gives_zeros_alone_and_in_a_batch(solver):
    rhs = random(2, SIZE) * torch.tensor([[0], [1]])
    alone, mixed = solve(solver, rhs[:1]), solve(solver, rhs)
    assert (alone.residual, alone.iterations) == (0, 0)
    assert not alone.value.any()
    assert not mixed.value[0].any()
    assert error(mixed.value[1], torch.linalg.solve(MATRICES[solver], rhs[1])) < 1e-6


@both_solvers
def test_nan_is_never_reported_as_converged(solver):
    rhs = random(2, SIZE)
    rhs[1, 3] = math.nan
    assert math.isnan(solve(solver, rhs).residual)


@both_solvers
def test_the_exact_inverse_preconditions_to_one_iteration(solver):
    inverse = MATRICES[solver].inverse()
    assert solve(solver, random(2, SIZE), preconditioner=lambda x: x @ inverse.T).iterations == 1


@pytest.mark.parametrize("size", [1e-28, 1e25])
def test_single_precision_takes_right_hand_sides_whose_squares_it_cannot_hold(size):
    rhs = random(1, SIZE, dtype=torch.complex64)
    assert error(solve(bicgstab, rhs * size, 1e-5).value / size, solve(bicgstab, rhs, 1e-5).value) < 1e-4


@pytest.mark.parametrize("y", [None, (-2e-3, 2e-3)])
def test_the_sweep_cuts_the_iterations_and_leaves_the_answer(y, monkeypatch):
    domain = Domain(x=(-8e-3, 8e-3), z=(2e-3, 32e-3)) if y is None else Domain((-2e-3, 2e-3), (2e-3, 22e-3), y)
    solver = equation(1.5e6, domain, dtype=torch.complex64, points_per_wavelength=4)
    contrast = torch.full(solver.grid.shape, -0.1 + 0j)
    swept = solver.solve(contrast, solver.incident[:1])
    monkeypatch.setattr(helmholtz, "sweep_pays", lambda *_: False)
    plain = solver.solve(contrast, solver.incident[:1])
    assert swept.iterations <= 0.6 * plain.iterations
    assert error(swept.value, plain.value) < 1e-2


def test_a_warm_start_saves_iterations_and_is_left_unchanged():
    solver = equation(1.5e6, tolerance=1e-6)
    contrast = 0.1 + 0.05 * random(*solver.grid.shape)
    guess = solver.total_fields(contrast).value
    kept = guess.clone()
    cold, warm = solver.total_fields(1.001 * contrast), solver.total_fields(1.001 * contrast, guess)
    assert solver.total_fields(contrast, guess).iterations == 0
    assert 0 < warm.iterations < cold.iterations
    assert error(warm.value, cold.value) < 1e-5
    assert torch.equal(guess, kept)


def test_batches_do_not_change_the_fields(monkeypatch):
    solver = equation()
    contrast = 0.1 * random(*solver.grid.shape)
    whole = solver.total_fields(contrast).value
    monkeypatch.setattr(helmholtz, "solve_batch", lambda *_: 2)
    assert error(solver.total_fields(contrast).value, whole) < 1e-9


def test_a_solve_that_stops_short_raises_with_its_residual_and_a_remedy():
    with pytest.raises(ConvergenceError, match=r"400000 Hz stopped at residual 0\.\d+.*max_iterations \(now 2\)"):
        operator(max_iterations=2)(0.5 * random(8, 8))


def test_a_contrast_with_nan_raises():
    with pytest.raises(ConvergenceError, match="finite"):
        operator()(torch.full((8, 8), math.nan))


def test_the_adjoint_solve_of_a_second_derivative_raises_too():
    forward, contrast = operator(), (0.5 * random(8, 8)).requires_grad_()
    loss = forward(contrast).abs().square().sum()
    object.__setattr__(forward.options, "max_iterations", 2)  # the solvers hold these same options
    (gradient,) = torch.autograd.grad(loss, contrast, create_graph=True)
    with pytest.raises(ConvergenceError, match="stopped at residual"):
        gradient.abs().square().sum().backward()
