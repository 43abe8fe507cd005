"""Every derivative of the forward operator, against finite differences or against another mode."""

from dataclasses import replace
from itertools import pairwise

import pytest
import torch
from small_setups import TISSUE, error, operator, random, unresampled_shape
from torch import func
from torch.autograd import gradcheck, gradgradcheck

from fwi_torch.physics.helmholtz import Helmholtz
from fwi_torch.physics.operator import ForwardOperator

FORWARD = operator()
CONTRAST, CHANGE = 0.1 * random(8, 8), 0.1 * random(8, 8, seed=1)
# Data are of order 1e-3, so gradcheck's default absolute tolerance would pass almost anything.
TIGHT = {"atol": 1e-9, "rtol": 1e-5}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def real_data(speed_change):
    return torch.view_as_real(FORWARD(speed_change))


def loss(contrast):
    return (FORWARD(contrast) - 1e-3).abs().square().sum()


def central(function, point, direction, step=1e-4):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def test_gradcheck_entry_by_entry_in_both_modes():
    contrast = (0.1 * random(2, 3)).requires_grad_()
    assert gradcheck(operator((2, 3), (0.3e6, 0.5e6)), contrast, check_forward_ad=True, **TIGHT)


@pytest.mark.parametrize("shape", [(8, 8), unresampled_shape(), (4, 3, 4)], ids=["resampled", "solver's grid", "3D"])
def test_gradcheck_along_random_directions(shape):
    contrast = (0.1 * random(*shape)).requires_grad_()
    assert gradcheck(operator(shape), contrast, check_forward_ad=True, fast_mode=True, **TIGHT)


def test_gradgradcheck():
    contrast = (0.1 * random(2, 2)).requires_grad_()
    assert gradgradcheck(operator((2, 2)), contrast, check_fwd_over_rev=True, **TIGHT)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex128, 1e-12), (torch.complex64, 1e-4)])
def test_the_two_modes_are_adjoint(dtype, tolerance):
    contrast, change = CONTRAST.to(dtype), CHANGE.to(dtype)
    data, pushed = func.jvp(FORWARD, (contrast,), (change,))
    residual = random(*data.shape, seed=2, dtype=dtype)
    (pulled,) = func.vjp(FORWARD, contrast)[1](residual)
    assert error((pulled.conj() * change).sum(), (residual.conj() * pushed).sum()) < tolerance


def test_the_taylor_remainder_is_of_second_order():
    data, slope = func.jvp(FORWARD, (CONTRAST,), (CHANGE,))
    remainders = [(FORWARD(CONTRAST + step * CHANGE) - data - step * slope).norm() for step in (1e-1, 1e-2, 1e-3)]
    assert [float(a / b) for a, b in pairwise(remainders)] == pytest.approx([100, 100], rel=0.05)


def test_vmap_equals_a_loop_for_data_and_gradients():
    batch = torch.stack([CONTRAST, CHANGE], dim=2)
    for function in (FORWARD, func.grad(loss)):
        assert error(func.vmap(function, 2)(batch), torch.stack([function(CONTRAST), function(CHANGE)])) < 1e-10


def test_jacrev_and_jacfwd_agree_with_finite_differences():
    reverse, forward = func.jacrev(real_data)(CONTRAST.real), func.jacfwd(real_data)(CONTRAST.real)
    assert error(forward, reverse) < 1e-10
    assert error((reverse * CHANGE.real).sum((-2, -1)), central(real_data, CONTRAST.real, CHANGE.real)) < 1e-6


def test_hessian_vector_products_agree_with_finite_differences():
    point, direction = CONTRAST.real, CHANGE.real
    expected = central(func.grad(loss), point, direction)

    def slope(contrast):
        return func.jvp(loss, (contrast,), (direction,))[1]

    assert error(func.jvp(func.grad(loss), (point,), (direction,))[1], expected) < 1e-6
    assert error(torch.autograd.functional.vhp(loss, point, direction)[1], expected) < 1e-6
    assert error(func.grad(slope)(point), expected) < 1e-6
    assert error(func.jvp(slope, (point,), (direction,))[1], (expected * direction).sum()) < 1e-6


def test_gradients_reach_transmit_weights_and_gains():
    weights, gains = random(2, 3).requires_grad_(), random(1, 1, 3, seed=1).requires_grad_()
    inputs = CONTRAST.clone().requires_grad_(), weights, gains
    assert gradcheck(FORWARD, inputs, check_forward_ad=True, fast_mode=True, **TIGHT)


def test_gradients_reach_delays_apodization_speed_and_attenuation():
    def data(microseconds, apodization, speed, attenuation):
        acquisition = replace(FORWARD.acquisition, delays=1e-6 * microseconds, apodization=apodization)
        return ForwardOperator(acquisition, FORWARD.grid, TISSUE)(TISSUE.contrast(1540 + 50 * speed, attenuation))

    inputs = [random(*shape, seed=i, dtype=torch.float64) for i, shape in enumerate([(2, 3), (2, 3), (8, 8), (8, 8)])]
    assert gradcheck(data, [values.requires_grad_() for values in inputs], fast_mode=True, **TIGHT)


def test_the_backward_pass_solves_nothing_and_its_memory_ignores_the_iterations(monkeypatch):
    iterations, solve = [], Helmholtz.solve

    def counted(*arguments):
        solution = solve(*arguments)
        iterations.append(solution.iterations)
        return solution

    def saved_bytes(tolerance):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.nbytes) or x, lambda x: x):
            data = operator(tolerance=tolerance)((5 * CONTRAST).requires_grad_())
        data.abs().sum().backward()
        return sum(sizes)

    monkeypatch.setattr(Helmholtz, "solve", counted)
    assert saved_bytes(1e-2) == saved_bytes(1e-13) > 0
    few, many = iterations
    assert many > 3 * few


def test_a_first_call_in_inference_mode_or_a_transform_spoils_no_cache():
    def in_inference_mode(forward, contrast):
        with torch.inference_mode():
            forward(contrast)

    def in_transforms(forward, contrast):
        func.jvp(func.grad(lambda m: forward(m).abs().sum()), (contrast,), (contrast,))

    # No other test has these shapes, so their resampling matrices are made here.
    for shape, first_call in (((17, 19), in_inference_mode), ((23, 29), in_transforms)):
        forward, contrast = operator(shape), 0.1 * random(*shape, dtype=torch.float64)
        first_call(forward, contrast)
        gradient = func.grad(lambda m, forward=forward: forward(m).abs().sum())
        found = torch.autograd.functional.vhp(lambda m, forward=forward: forward(m).abs().sum(), contrast, contrast)[1]
        assert error(found, central(gradient, contrast, contrast)) < 1e-5


@pytest.mark.parametrize("outer", [func.jacfwd, func.jacrev])
@pytest.mark.parametrize("inner", [func.jacfwd, func.jacrev])
def test_every_nesting_of_the_modes_gives_the_hessian(outer, inner):
    directions = torch.stack([CHANGE.real, CHANGE.imag], dim=2)

    def restricted(amounts):
        return loss(CONTRAST + directions @ amounts)

    origin, axes = torch.zeros(2, dtype=torch.float64), torch.eye(2, dtype=torch.float64)
    expected = torch.stack([central(func.grad(restricted), origin, axis) for axis in axes])
    assert error(outer(inner(restricted))(origin), expected) < 1e-6


def test_forward_mode_and_vmap_nest_either_way():
    batch = torch.stack([CONTRAST, CHANGE])

    def slope(contrast):
        return func.jvp(FORWARD, (contrast,), (CHANGE,))[1]

    expected = torch.stack([slope(contrast) for contrast in batch])
    assert error(func.vmap(slope)(batch), expected) < 1e-10
    assert error(func.jvp(func.vmap(FORWARD), (batch,), (torch.stack([CHANGE, CHANGE]),))[1], expected) < 1e-10
