"""The solvers report their true residual, the sweep and warm starts save work, and a failure raises."""

import math
from contextlib import nullcontext

import pytest
import torch
from small_setups import equation, error, operator, random

from fwi_torch.core.acquisition import Probe
from fwi_torch.core.grid import Domain
from fwi_torch.errors import ConvergenceError, InputError
from fwi_torch.linalg.bicgstab import bicgstab
from fwi_torch.linalg.cg import ConjugateGradients
from fwi_torch.parallel.sharding import ALONE
from fwi_torch.physics import helmholtz
from fwi_torch.physics.jacobian import Fields, Jacobian
from fwi_torch.physics.mixtures import sent_mixtures

SIZE = 30
GENERAL = torch.eye(SIZE) + 0.1 * random(SIZE, SIZE)
SYMMETRIC = (GENERAL @ GENERAL.mH).real


def solve(rhs, tolerance=1e-8, max_iterations=200, **keys):
    matrix = GENERAL.to(rhs.dtype)
    return bicgstab(lambda x: x @ matrix.T, rhs, tolerance=tolerance, max_iterations=max_iterations, **keys)


@pytest.mark.parametrize("limit", [3, 4, 200])
def test_the_reported_residual_is_the_true_one(limit):
    rhs = random(3, SIZE, seed=1) * torch.tensor([[1e-6], [1], [1e6]])
    solution = solve(rhs, max_iterations=limit)
    left = rhs - solution.value @ GENERAL.T
    assert solution.residual == pytest.approx(float((left.norm(dim=1) / rhs.norm(dim=1)).max()), rel=1e-4, abs=0)
    assert max(map(error, solution.remainder, left)) < 1e-4
    assert (solution.residual <= 1e-8) == (limit == 200) == (solution.iterations < limit)


def test_looking_at_the_residual_less_often_changes_no_value():
    rhs = random(3, SIZE, seed=1)
    often, seldom = solve(rhs), solve(rhs, interval=7)
    assert often.iterations < seldom.iterations == 7 * math.ceil(often.iterations / 7)
    assert torch.equal(often.value, seldom.value)


def test_a_zero_right_hand_side_gives_zeros_alone_and_in_a_batch():
    rhs = random(2, SIZE) * torch.tensor([[0], [1]])
    alone, mixed = solve(rhs[:1]), solve(rhs)
    assert alone.residual == 0
    assert not alone.value.any()
    assert not mixed.value[0].any()
    assert error(mixed.value[1], torch.linalg.solve(GENERAL, rhs[1])) < 1e-6


def test_nan_is_never_reported_as_converged():
    rhs = random(2, SIZE)
    rhs[1, 3] = math.nan
    assert math.isnan(solve(rhs).residual)


def test_the_exact_inverse_preconditions_to_one_iteration():
    inverse = GENERAL.inverse()
    assert solve(random(2, SIZE), preconditioner=lambda x: x @ inverse.T, max_iterations=1).residual < 1e-12


def test_an_entry_does_not_depend_on_its_batch():
    rhs = torch.stack([torch.linalg.eig(GENERAL).eigenvectors[:, :3].sum(1), random(SIZE)])
    alone, together = solve(rhs[:1], 1e-2), solve(rhs, 1e-2)
    assert alone.iterations < together.iterations
    assert error(together.value[0], alone.value[0]) < 1e-12


@pytest.mark.parametrize("preconditioner", [None, lambda x: x / GENERAL.diagonal()], ids=["plain", "preconditioned"])
def test_leaving_out_the_finished_entries_saves_products_and_changes_no_value(preconditioner):
    rhs, rows = random(4, SIZE), []
    guess = torch.linalg.solve(GENERAL, rhs.T).T + torch.tensor([[1e-2], [0], [1], [1e-5]]) * random(4, SIZE, seed=1)

    def counting(values):
        rows.append(len(values))
        return values @ GENERAL.T

    keys = {"guess": guess, "preconditioner": preconditioner, "tolerance": 1e-8, "max_iterations": 200}
    whole, narrow = solve(rhs, **keys), bicgstab(counting, rhs, narrows=True, **keys)
    assert (rows == sorted(rows, reverse=True), set(rows)) == (True, {1, 2, 3, 4})
    assert error(narrow.value, whole.value) < 1e-12
    assert error(narrow.remainder, whole.remainder) < 1e-4


def test_conjugate_gradients_report_their_residual_and_recycle_their_directions():
    first, second = random(2, SIZE, dtype=torch.float64)
    solver = ConjugateGradients(lambda x: SYMMETRIC @ x, lambda x: x, SIZE, first)
    early = solver.solve(first, 1e-12, 4)
    assert (early.iterations, early.residual > 1e-3) == (4, True)
    assert error(early.remainder, first - SYMMETRIC @ early.value) < 1e-10
    solver.solve(first, 0, SIZE)
    assert error(solver.directions @ SYMMETRIC @ solver.directions.T, torch.eye(SIZE)) < 1e-8
    recycled = solver.solve(second, 1e-8, SIZE)
    assert recycled.iterations == 0
    assert error(recycled.value, torch.linalg.solve(SYMMETRIC, second)) < 1e-8


def test_conjugate_gradients_keep_their_answer_when_they_converge_between_two_looks():
    rhs = random(SIZE, dtype=torch.float32)
    solver = ConjugateGradients(lambda x: 3 * x, lambda x: x, SIZE, rhs)
    assert error(solver.solve(rhs, 1e-5, SIZE).value, rhs / 3) < 1e-6
    assert error(solver.solve(rhs.flip(0), 1e-5, SIZE).value, rhs.flip(0) / 3) < 1e-6


def test_conjugate_gradients_pass_zeros_and_nan_through():
    solver = ConjugateGradients(lambda x: SYMMETRIC @ x, lambda x: x, 4, SYMMETRIC[0])
    assert not solver.solve(0 * SYMMETRIC[0], 1e-8, 4).value.any()
    assert math.isnan(solver.solve(math.nan * SYMMETRIC[0], 1e-8, 4).residual)


@pytest.mark.parametrize("size", [1e-28, 1e25])
def test_single_precision_takes_right_hand_sides_whose_squares_it_cannot_hold(size):
    rhs = random(1, SIZE, dtype=torch.complex64)
    assert error(solve(rhs * size, 1e-5).value / size, solve(rhs, 1e-5).value) < 1e-4


@pytest.mark.parametrize(("y", "value"), [(None, -0.1), (None, 0.13), ((-2e-3, 2e-3), -0.1)])
def test_the_sweep_cuts_the_iterations_and_leaves_the_answer(y, value, monkeypatch):
    domain = Domain(x=(-8e-3, 8e-3), z=(2e-3, 32e-3)) if y is None else Domain((-2e-3, 2e-3), (2e-3, 22e-3), y)
    solver = equation(1.5e6, domain, dtype=torch.complex64, points_per_wavelength=4, max_iterations=200)
    contrast = torch.full(solver.grid.shape, value + 0j)
    swept = solver.solve(contrast, solver.incident[:1])
    monkeypatch.setattr(helmholtz, "sweep_pays", lambda *_: False)
    plain = solver.solve(contrast, solver.incident[:1])
    assert swept.iterations <= 0.6 * plain.iterations
    assert error(swept.value, plain.value) < 1e-2


@pytest.mark.parametrize(("mean", "scatter", "most"), [(-0.1, 0.0, 10), (0.13, 0.0, 18), (0.1, 0.05, 24)])
def test_waves_that_graze_a_wide_layer_take_few_iterations(mean, scatter, most):
    probe = Probe.linear(1, 1e-3, 0.7e-3)
    solver = equation(1.5e6, Domain((-5e-3, 35e-3), (1e-3, 19e-3)), probe, torch.complex64, points_per_wavelength=4)
    contrast = mean + scatter * random(*solver.grid.shape, dtype=torch.float32) + 0j
    assert solver.solve(contrast, solver.incident).iterations <= most


def mixed_and_exact():
    return (equation(probe=Probe.linear(24, 0.3e-3, 0.27e-3), tolerance=tolerance) for tolerance in (3e-3, 1e-11))


def test_close_elements_are_solved_as_fewer_mixtures_whose_response_makes_up_for_what_they_leave_out():
    solver, exact = mixed_and_exact()
    assert (len(solver.incident) <= 12, len(exact.incident)) == (True, 24)
    assert error(solver.element_slab(), exact.element_slab()) < 1e-12
    contrast = 0.1 + 0.1 * random(*solver.grid.shape)
    solver.options = exact.options  # only the mixing then errs
    fields, expected = (Fields.solve(own, contrast) for own in (solver, exact))
    found = solver.pairing.unmixed(fields.slabs[0])
    assert ((found - expected.slabs[0]).norm(dim=1) < 3e-3 * expected.slabs[0].norm(dim=1)).all()
    uncorrected = solver.pairing.couple(solver.incident, contrast, fields.sources)
    assert error(fields.response, expected.response) < 0.1 * error(uncorrected, expected.response) < 1e-4


def test_products_over_the_mixtures_are_those_over_the_elements():
    solver, exact = mixed_and_exact()
    fields, weights = Fields.solve(solver, 0.1 * random(6, 7)), random(1, 5, 24)
    change, residual = random(3, 6, 7, dtype=torch.float64), random(1, 5, 24, seed=1)
    unmixed = solver.pairing.unmixed(fields.slabs[0])

    def products(fields):
        jacobian = Jacobian([fields], weights, torch.ones_like(weights), (6, 7))
        return jacobian(change), jacobian.adjoint(residual)

    assert max(map(error, products(fields), products(Fields(exact, unmixed, unmixed, fields.response, 0)))) < 1e-10


@pytest.mark.parametrize("tolerance", [3e-3, 1e-11])
def test_products_over_the_sent_mixtures_alone_are_the_same(tolerance):
    solver = equation(probe=Probe.linear(24, 0.3e-3, 0.27e-3), tolerance=tolerance)
    fields, weights = Fields.solve(solver, 0.1 * random(6, 7)), random(1, 9, 4) @ random(1, 4, 24, seed=2)
    change, residual = random(3, 6, 7, dtype=torch.float64), random(1, 9, 24, seed=1)
    assert sent_mixtures(weights, ALONE)[0].shape == (24, 4)
    whole, narrow = (Jacobian([fields], weights, residual, (6, 7), narrows=narrows) for narrows in (False, True))
    assert error(narrow(change), whole(change)) < 1e-10
    assert error(narrow.adjoint(residual), whole.adjoint(residual)) < 1e-10


def test_a_warm_start_saves_iterations_and_is_left_unchanged():
    solver = equation(1.5e6, tolerance=1e-6)
    contrast = 0.1 + 0.05 * random(*solver.grid.shape)
    guess = solver.solve(contrast, solver.incident).value
    kept = guess.clone()
    cold, warm = solver.solve(1.001 * contrast, solver.incident), solver.solve(1.001 * contrast, solver.incident, guess)
    assert solver.solve(contrast, solver.incident, guess).iterations == 0
    assert 0 < warm.iterations < cold.iterations
    assert error(warm.value, cold.value) < 1e-5
    assert torch.equal(guess, kept)


def test_batches_do_not_change_the_fields(monkeypatch):
    solver = equation()
    contrast = 0.1 * random(*solver.grid.shape)
    whole = solver.solve(contrast, solver.incident).value
    monkeypatch.setattr(helmholtz, "solve_batch", lambda *_, **__: 2)
    monkeypatch.setattr(helmholtz, "NARROWED_BYTES", 0)
    assert error(solver.solve(contrast, solver.incident).value, whole) < 1e-9


@pytest.mark.parametrize("scale", [0.0, math.nan])
def test_a_narrowed_solve_with_no_source_to_go_on_with_ends_as_any_other(scale, monkeypatch):
    solver = equation()
    monkeypatch.setattr(helmholtz, "NARROWED_BYTES", 0)
    monkeypatch.setattr(helmholtz, "sweep_pays", lambda *_: True)
    with pytest.raises(ConvergenceError, match="finite") if scale else nullcontext():
        assert not solver.solve(0.1 * random(*solver.grid.shape), scale * solver.incident).value.any()


def test_a_solve_that_stops_short_raises_with_its_residual_and_a_remedy():
    with pytest.raises(ConvergenceError, match=r"400000 Hz stopped at residual 0\.\d+.*max_iterations \(now 2\)"):
        operator(max_iterations=2)(0.5 * random(8, 8))


@pytest.mark.parametrize("clearance", [-1e-3, math.nan, math.inf])
def test_a_clearance_that_is_no_distance_is_refused(clearance):
    with pytest.raises(InputError, match="clearance"):
        helmholtz.SolverOptions(clearance=clearance)


def test_a_contrast_with_nan_raises():
    with pytest.raises(ConvergenceError, match="finite"):
        operator()(torch.full((8, 8), math.nan))


def test_the_adjoint_solve_of_a_second_derivative_raises_too():
    forward, contrast = operator(), (0.5 * random(8, 8)).requires_grad_()
    loss = forward(contrast).abs().square().sum()
    for solver in forward._solvers.values():
        object.__setattr__(solver.options, "max_iterations", 2)
    (gradient,) = torch.autograd.grad(loss, contrast, create_graph=True)
    with pytest.raises(ConvergenceError, match="stopped at residual"):
        gradient.abs().square().sum().backward()
