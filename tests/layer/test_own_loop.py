"""The public ADMM and conjugate gradients, and the page that makes Algorithm 1 of them."""

import sys
from functools import cache
from types import SimpleNamespace

import pytest
import torch
from layer_helpers import random, rms, run_page
from torch.autograd import gradcheck

import fwi_torch as fwi
from fwi_torch.app import cli
from fwi_torch.linalg.cg import ConjugateGradients


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiny")
    cli.simulate(["+scenario=tiny", f"output_dir={folder}/run"])
    return run_page("gauss_newton.md", measurement=fwi.load(folder / "run" / "measurement.npz"))


def test_the_pages_algorithm_1_gives_the_map_of_method_paper(page):
    expected = fwi.invert(page["measurement"], "paper").speed
    assert rms(page["speed"] - expected) < 0.35 < 0.12 * rms(expected - 1540)
    assert 1 < rms(page["tgv_speed"] - 1540) < 5


def test_tgv_denoises_a_ramp_with_an_edge_better_than_tv(page):
    z, x = torch.meshgrid(*[torch.linspace(-1, 1, 24, dtype=torch.float64)] * 2, indexing="ij")
    truth = (60 * (1 - z.abs()) * (1 - x.abs()) + 30 * (z.abs().maximum(x.abs()) < 0.3))[None]
    noisy = truth + 3 * random(1, 24, 24)

    def error(kind):
        admm = fwi.ADMM(kind(weight=1.0, threshold=1.0, lateral=1.0, edge=None), noisy, level=3.0)

        def solve(pull):
            return fwi.conjugate_gradients(lambda change: change / 9 + admm.penalty(change), pull, tolerance=1e-3)

        return rms(admm.step(solve, updates=30) - truth)

    assert error(page["GeneralisedVariation"]) < 0.9 * error(fwi.TotalVariation) < 3


@cache
def system(dtype):
    root = random(12, 12, dtype=dtype)
    return root @ root.mH + torch.eye(12), random(12, seed=1, dtype=dtype)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_conjugate_gradients_solve_and_differentiate_after_the_operators_variables_have_moved_on(dtype):
    matrix, rhs = system(dtype)

    def solve(shift, rhs):
        shifted = matrix + shift * torch.eye(12).double()
        value = fwi.conjugate_gradients(
            lambda x: shifted @ x, rhs, tolerance=1e-13, preconditioner=lambda x: x / matrix.diagonal()
        )
        shifted = 2 * shifted  # as a loop's next step would
        return value

    shift = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(solve(0.0, 1e-200 * rhs) * 1e200, torch.linalg.solve(matrix, rhs))
    assert gradcheck(solve, (shift, rhs.clone().requires_grad_()), fast_mode=True)
    assert gradcheck(lambda shift: solve(shift, rhs), shift, fast_mode=True)


@pytest.mark.parametrize("capacity", [1, 4, 40])
def test_a_batch_converges_past_its_capacity_beside_a_system_that_is_solved_at_once(capacity):
    matrices = torch.stack([system(torch.float64)[0], torch.eye(12)]).float()
    sides = random(3, 2, 12, dtype=torch.float32)
    solver = ConjugateGradients(
        lambda x: (matrices @ x[..., None])[..., 0], lambda x: x, capacity, sides[0], batched=True, endless=True
    )
    for rhs in sides:
        assert rms(solver.solve(rhs, 1e-5, 40).value - torch.linalg.solve(matrices, rhs)) < 1e-4


def test_kept_directions_stay_conjugate_under_an_ill_conditioned_operator_in_single_precision():
    rows = random(16, 40, 100, dtype=torch.float32) * torch.logspace(2, -1, 40)[:, None]
    sides = random(6, 16, 100, seed=1, dtype=torch.float32)
    solver = ConjugateGradients(
        lambda x: (x[:, None] @ rows.mT @ rows)[:, 0] + 0.3 * x, lambda x: x, 128, sides[0], batched=True, endless=True
    )
    assert max(solver.solve(rhs, 1e-4, 120).residual for rhs in sides) <= 1e-4


def test_a_prior_is_told_the_whole_runs_progress():
    seen = []
    admm = fwi.ADMM(lambda image, progress: seen.append(progress) or image, torch.zeros(1, 4, 4), level=1.0)
    for progress in (0.5, 1.0):
        admm.step(torch.zeros_like, updates=2, progress=progress)
    assert seen == [0.25, 0.5, 0.75, 1.0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fwi.ADMM([], torch.zeros(4, 4), level=1), "channels"),
        (lambda: fwi.ADMM([], torch.zeros(1, 4, 4), level=0), "level is 0"),
        (lambda: fwi.ADMM([], torch.zeros(1, 4, 4), level=1).step(torch.sum), "solve must return"),
        (lambda: fwi.ADMM([], torch.zeros(1, 4, 4), level=1).step(torch.clone, relaxation=2), "below 2"),
        (lambda: fwi.conjugate_gradients(torch.sum, torch.ones(3)), "must return"),
        (lambda: fwi.conjugate_gradients(torch.clone, torch.ones(3), max_iterations=0), "max_iterations"),
        (lambda: fwi.conjugate_gradients(torch.clone, torch.full((3,), torch.nan)), "NaN"),
        (lambda: torch.func.grad(lambda x: fwi.conjugate_gradients(torch.clone, x).sum())(torch.ones(3)), "backward"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(fwi.FwiError, match=message):
        call()


def test_the_deepinv_physics_has_a_unit_norm_and_back_projects(monkeypatch):
    forward = fwi.ForwardOperator(
        fwi.Acquisition.single_elements(fwi.Probe.linear(3, 1.2e-3, 0.7e-3), [0.4e6]),
        fwi.Grid(fwi.Domain(x=(-2e-3, 2e-3), z=(2e-3, 5e-3)), (3, 4)),
        fwi.Background(),
    )
    monkeypatch.setitem(sys.modules, "deepinv.physics", None)
    with pytest.raises(fwi.InputError, match="pip install deepinv"):
        fwi.deepinv_physics(forward)
    monkeypatch.setitem(sys.modules, "deepinv.physics", SimpleNamespace(Physics=torch.nn.Module))
    physics, flat, y = fwi.deepinv_physics(forward), torch.full((1, 1, 3, 4), 0.5).double(), random(1, 2, 1, 3, 3)
    jacobian = torch.func.jacrev(physics.A)(flat).reshape(18, 12)
    assert float(torch.linalg.matrix_norm(jacobian, 2)) == pytest.approx(1, rel=0.05)
    torch.testing.assert_close(physics.A_adjoint(y).flatten() - 0.5, y.flatten() @ jacobian)
    expected = physics.from_data(forward(forward.background.contrast(torch.full((3, 4), 1580.0).double())))
    torch.testing.assert_close(physics.A(flat + 0.1), expected)
