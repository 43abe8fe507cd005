"""A linearisation gives the operator's own derivatives without a solve, and a batch gives what a loop does."""

import pytest
import torch
from small_setups import error, operator, random
from torch import func
from torch.autograd import gradcheck

import fwi_torch as fwi
from fwi_torch.physics import helmholtz
from fwi_torch.physics.helmholtz import Helmholtz

FORWARD = operator(frequencies=(0.3e6, 0.5e6))
CONTRAST, CHANGE, RESIDUAL = 0.1 * random(8, 8), 0.1 * random(8, 8, seed=1), random(2, 2, 3, seed=2)


@pytest.mark.parametrize("where", [CONTRAST, 2 * CONTRAST], ids=["at its point", "elsewhere"])
def test_both_modes_give_the_operators_derivatives_and_solve_nothing(where, monkeypatch):
    data, pushed = func.jvp(FORWARD, (CONTRAST,), (CHANGE,))
    (pulled,) = func.vjp(FORWARD, CONTRAST)[1](RESIDUAL)
    expected = data + func.jvp(FORWARD, (CONTRAST,), (where - CONTRAST,))[1]
    linear = FORWARD.linearise(CONTRAST)
    monkeypatch.delattr(Helmholtz, "solve")
    assert error(linear.data, data) < 1e-12
    assert max(map(error, func.jvp(linear, (where,), (CHANGE,)), (expected, pushed))) < 1e-12
    assert error(func.vjp(linear, where)[1](RESIDUAL)[0], pulled) < 1e-12
    assert error(linear.jacobian(CHANGE), pushed) < 1e-12
    assert error(linear.adjoint(RESIDUAL), pulled) < 1e-12
    assert error(func.vmap(linear)(torch.stack([CONTRAST, where])), torch.stack([data, expected])) < 1e-12


def test_a_linearisation_outlives_a_change_of_its_point_in_place():
    contrast = CONTRAST.clone()
    linear = FORWARD.linearise(contrast)
    contrast += CHANGE
    assert error(linear(contrast), linear.data + linear.jacobian(CHANGE)) < 1e-12


def test_products_are_differentiable_by_the_point_in_a_batch():
    def normal(contrast, change):
        linear = FORWARD.linearise(contrast)
        return 1e4 * linear.adjoint(linear.jacobian(change) + linear.data)

    torch.manual_seed(0)
    inputs = [(0.1 * random(2, 8, 8, seed=seed)).requires_grad_() for seed in (0, 1)]
    assert gradcheck(normal, inputs, fast_mode=True, atol=1e-9, rtol=1e-5)


@pytest.mark.parametrize(("shape", "is_swept"), [((8, 8), False), ((8, 8), True), ((4, 3, 4), True)])
def test_a_batch_gives_the_data_and_gradients_of_a_loop(shape, is_swept, monkeypatch):
    monkeypatch.setattr(helmholtz, "sweep_pays", lambda *_: is_swept)
    forward, batch = operator(shape), (0.1 * random(2, 1, *shape)).requires_grad_()
    density = 1000 + 20 * random(*shape, dtype=torch.float64)
    together = forward(batch, density=density)
    alone = torch.stack([forward(medium, density=density) for medium in batch[:, 0]])[:, None]
    assert together.shape == alone.shape
    assert error(together, alone) < 1e-9
    assert error(*(torch.autograd.grad(data.abs().sum(), batch)[0] for data in (together, alone))) < 1e-9


def test_wrong_shapes_are_refused():
    linear = FORWARD.linearise(CONTRAST)
    for call in (FORWARD, FORWARD.linearise, linear, linear.jacobian, linear.adjoint):
        with pytest.raises(fwi.InputError, match="has shape"):
            call(CONTRAST[1:])
