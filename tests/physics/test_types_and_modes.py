"""The public calls give one answer, whatever the types of their inputs and whatever mode PyTorch is in."""

from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from small_setups import error

import fwi_torch as fwi
from fwi_torch.linalg.cholesky import cholesky

GRID = fwi.Grid(fwi.Domain(x=(-2e-3, 2e-3), z=(1e-3, 5e-3)), (8, 8))
SPEED = 1540 + 64 * (torch.arange(64).view(8, 8) % 13 < 4).numpy()  # exact in half precision
ARRAYS = {
    "float32": lambda values: torch.tensor(values, dtype=torch.float32),
    "float16": lambda values: torch.tensor(values, dtype=torch.float16),
    "integers": torch.tensor,
    "NumPy": lambda values: values.astype(">f8"),
    "Fortran": lambda values: np.asfortranarray(values, np.float32),
}
NUMBERS = {
    "Python": lambda value: value,
    "NumPy": lambda value: np.array(value)[()],
    "array": np.array,
    "tensor": torch.tensor,
}
MODES = {
    "plain": nullcontext,
    "no_grad": torch.no_grad,
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu", dtype=torch.bfloat16),
}


def roughness(image):
    return 0.01 * image.diff().square().sum()


@cache
def answers(arrays="float32", numbers="Python", mode="plain"):
    array, number = ARRAYS[arrays], NUMBERS[numbers]
    with MODES[mode]():
        background, probe = (
            fwi.Background(number(1540.0), number(0.5)),
            fwi.Probe.linear(number(4), number(1e-3), number(5e-4)),
        )
        acquisition = fwi.Acquisition.plane_waves(probe, [4e5], [-0.3, 0.2], number(1540.0))
        medium = fwi.Medium(GRID, array(SPEED), array(0 * SPEED + 1))
        measurement = fwi.simulate(medium, acquisition, background, noise=number(0.01), seed=number(3))
        method = replace(fwi.load_method("basic"), steps=number(1), cg_iterations=number(12))
        result = fwi.invert(measurement, method, fwi.Energy(roughness, scale=number(2.0), steps=number(2)))
        operator = fwi.ForwardOperator(acquisition, GRID, background)
        return (
            measurement.data,
            operator(background.contrast(array(SPEED)), gains=number(2.0)).cfloat(),
            fwi.OneWayPropagator(GRID, [2e6])(array(SPEED), array(SPEED[:1]), number(0.5)).cfloat(),
            result.speed - 1540,
            torch.tensor(fwi.score(GRID, array(SPEED) + 4, array(0 * SPEED), medium)["rmse"]),
        )


@settings(derandomize=True, max_examples=12, deadline=None)
@given(*(st.sampled_from(list(choices)) for choices in (ARRAYS, NUMBERS, MODES)))
def test_every_type_and_mode_gives_the_same(arrays, numbers, mode):
    for found, expected in zip(answers(arrays, numbers, mode), answers(), strict=True):
        assert error(found, expected) < 5e-3


def operator():
    return fwi.ForwardOperator(
        fwi.Acquisition.single_elements(fwi.Probe.linear(2, 1e-3, 0.0), [3e5]), GRID, fwi.Background()
    )


def test_a_replaced_attribute_takes_effect():
    used, fresh, contrast = operator(), operator(), torch.full(GRID.shape, 0.05)
    before = used(contrast)
    used.background = fresh.background = fwi.Background(1400.0)
    assert torch.equal(used(contrast), fresh(contrast))
    assert error(used(contrast), before) > 0.1


def test_a_derivative_that_is_not_computed_is_refused():
    forward = operator()
    forward.acquisition.probe.positions.requires_grad_()
    with pytest.raises(fwi.InputError, match="no derivative by the element positions"):
        forward(torch.zeros(GRID.shape))
    with pytest.raises(fwi.InputError, match="requires a gradient"):
        fwi.Background(torch.tensor(1540.0, requires_grad=True))


def test_the_operators_grid_follows_a_slow_medium():
    speed = torch.full(GRID.shape, 1540.0)
    speed[3:5, 3:5] = 500
    forward, medium = operator(), fwi.Medium(GRID, speed, 0 * speed)
    expected = fwi.simulate(medium, forward.acquisition, forward.background, points_per_wavelength=8).data
    assert error(forward(forward.background.contrast(speed)), expected) < 0.01


def test_degrees_are_noticed():
    with pytest.warns(fwi.FwiWarning, match="look like degrees"):
        fwi.Acquisition.plane_waves(fwi.Probe.linear(2, 1e-3, 0.0), [3e5], [-15, 0, 15], 1540)


def test_a_factorisation_mends_rounding_and_refuses_worse():
    factor = cholesky(torch.tensor([[1.0, 1.0], [1.0, 1 - 1e-6]]))
    torch.testing.assert_close(factor @ factor.T, torch.ones(2, 2), atol=1e-4, rtol=0)
    with pytest.raises(fwi.ConvergenceError, match="not positive definite"):
        cholesky(torch.tensor([[1.0, 5.0], [5.0, 1.0]]))
