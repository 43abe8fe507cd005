"""The one-way propagator against exact solutions, and its derivatives against themselves."""

import numpy as np
import pytest
import torch
from scipy.special import hankel2

import fwi_torch as fwi

FREQUENCY = 3e6
SMALL = fwi.Grid(fwi.Domain(x=(-1e-3, 1e-3), z=(0.0, 1.5e-3)), (3, 8))


def small_case():
    generator = torch.Generator().manual_seed(0)
    speed = 1540 + 30 * torch.randn(SMALL.shape, dtype=torch.float64, generator=generator)
    surface = torch.randn(2, 2, 8, dtype=torch.complex128, generator=generator)
    return fwi.OneWayPropagator(SMALL, [2e6, 3e6]), speed, surface


@pytest.mark.parametrize("attenuation", [0.0, 0.5])
def test_a_beam_is_the_exact_field_of_a_source_at_a_complex_point(attenuation):
    grid, speed = fwi.Grid(fwi.Domain(x=(-12e-3, 12e-3), z=(0.0, 20e-3)), (20, 120)), 1500.0
    k = 2 * np.pi * FREQUENCY / speed - 1j * attenuation * 100 / 8.686 * FREQUENCY / 1e6
    x, z = grid.axes["x"].numpy(), np.linspace(0, 20e-3, 21)[:, None]
    exact = hankel2(0, k * np.sqrt((x + 2e-3 + 0.5e-3j) ** 2 + (z + 3e-3 + 3e-3j) ** 2))
    exact = torch.from_numpy(exact / np.abs(exact).max())
    found = fwi.OneWayPropagator(grid, [FREQUENCY])(torch.full(grid.shape, speed).double(), exact[:1], attenuation)[0]
    assert (found - exact).norm() < 0.01 * exact.norm()


def test_a_steered_wave_through_layers_has_snells_phase():
    grid = fwi.Grid(fwi.Domain(x=(-30e-3, 30e-3), z=(0.0, 9e-3)), (9, 300))
    speeds, x = torch.tensor([1470.0, 1590.0, 1540.0]).repeat_interleave(3), grid.axes["x"]
    omega, lateral = 2 * np.pi * FREQUENCY, 2 * np.pi * FREQUENCY * np.sin(0.4) / 1540
    surface = torch.exp(-1j * lateral * x - (x / 18e-3) ** 8)[None]
    found = fwi.OneWayPropagator(grid, [FREQUENCY])(speeds[:, None].expand(grid.shape).double(), surface)[0, -1, 150]
    phase = lateral * x[150] + 1e-3 * ((omega / speeds.double()) ** 2 - lateral**2).sqrt().sum()
    assert abs(found - torch.exp(-1j * phase)) < 1e-3


def test_gradcheck_in_the_speed_the_surface_and_the_attenuation():
    propagate, speed, surface = small_case()
    inputs = [values.requires_grad_() for values in (speed, surface, speed / 3000)]
    assert torch.autograd.gradcheck(propagate, inputs, eps=1e-4, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(propagate, inputs, eps=1e-4, fast_mode=True)


def test_the_backward_pass_is_the_adjoint_of_the_forward_mode():
    propagate, speed, surface = small_case()
    changes = speed.flip(0) - 1540, surface.flip(0)
    fields, pushed = torch.func.jvp(propagate, (speed, surface), changes)
    pulled = torch.func.vjp(propagate, speed, surface)[1](fields)
    products = [(a.conj() * b).sum().real for a, b in zip((fields, *pulled), (pushed, *changes), strict=True)]
    assert float(products[0]) == pytest.approx(float(products[1] + products[2]), rel=1e-11)
