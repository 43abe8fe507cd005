"""The forward data against the exact series, and the symmetries that any wave field has."""

import math

import pytest
import torch
from small_setups import BOX, PLANE, TISSUE, equation, error, random

from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.medium import Background
from fwi_torch.physics.operator import ForwardOperator
from fwi_torch.simulation.spectra import simulate

from exact_series import ball_medium, disc_data, sphere_data  # isort: skip

DISC = {"centre": (0.7e-3, 6e-3), "radius": 3e-3, "speed": 1620.0, "attenuation": 1.2}
DISC_GRID = Grid.covering(Domain(x=(-4.5e-3, 5.5e-3), z=(1e-3, 11e-3)), 0.0625e-3)
ARRAY = Probe.linear(8, 1.56e-3, 0.7e-3)


def worst(found, expected):
    return max(map(error, found, expected))


@pytest.mark.parametrize(
    ("background", "speed"), [(TISSUE, 1620.0), (Background(1540.0, 0.0), 1620.0), (TISSUE, 1450.0)]
)
def test_a_disc_matches_the_bessel_series_within_one_percent(background, speed):
    acquisition = Acquisition.plane_waves(ARRAY, [0.2e6, 1e6, 2e6, 3e6], [-0.8, 0.0, 0.4], background.speed)
    disc = DISC | {"speed": speed}
    found = simulate(ball_medium(DISC_GRID, background, **disc), acquisition, background).data
    assert worst(found, disc_data(acquisition, background, **disc)) < 0.01


def test_a_strong_disc_inside_a_ring_of_points_matches_too():
    angles = torch.arange(6, dtype=torch.float64) * math.pi / 3
    ring = Probe(12e-3 * torch.stack([angles.cos(), 0 * angles, 0.5 + angles.sin()], 1))
    acquisition, disc = Acquisition.single_elements(ring, [0.2e6, 0.4e6]), DISC | {"speed": 900.0}
    # A contrast of 1.9 needs a finer grid than the default, which is for soft tissue.
    found = simulate(ball_medium(DISC_GRID, TISSUE, **disc), acquisition, TISSUE, points_per_wavelength=8).data
    assert worst(found, disc_data(acquisition, TISSUE, **disc)) < 0.01


@pytest.mark.parametrize(("speed", "attenuation"), [(1400.0, 0.05), (1600.0, 0.7)])
def test_a_sphere_under_tall_elements_matches_its_series_within_two_percent(speed, attenuation):
    acquisition = Acquisition.single_elements(Probe.linear(4, 1.5e-3, 0.27e-3, 10e-3), [0.2e6, 1e6, 2e6])
    sphere = {"centre": (0.3e-3, 0.2e-3, 4e-3), "radius": 0.8e-3, "speed": speed, "attenuation": attenuation}
    grid = Grid.covering(Domain(x=(-1.5e-3, 1.8e-3), z=(2.5e-3, 5.6e-3), y=(-1.5e-3, 1.7e-3)), 0.06e-3)
    found = simulate(ball_medium(grid, TISSUE, **sphere), acquisition, TISSUE).data
    assert worst(found, sphere_data(acquisition, TISSUE, **sphere)) < 0.02


def test_the_error_falls_with_the_resolution():
    acquisition = Acquisition.single_elements(ARRAY, [1.5e6])
    medium, exact = ball_medium(DISC_GRID, TISSUE, **DISC), disc_data(acquisition, TISSUE, **DISC)
    coarse, middle, fine = (
        error(simulate(medium, acquisition, TISSUE, points_per_wavelength=points).data, exact) for points in (3, 5, 10)
    )
    assert coarse > 3 * middle > 9 * fine


def test_the_operator_gives_the_same_data_as_the_series():
    acquisition = Acquisition.plane_waves(ARRAY, [0.5e6, 1e6], [0.3], TISSUE.speed)
    medium = ball_medium(DISC_GRID, TISSUE, **DISC)
    found = ForwardOperator(acquisition, DISC_GRID, TISSUE)(TISSUE.contrast(medium.speed, medium.attenuation))
    assert worst(found, disc_data(acquisition, TISSUE, **DISC)) < 0.01


@pytest.mark.parametrize("domain", [PLANE, BOX])
def test_source_and_receiver_can_change_places(domain):
    solver = equation(domain=domain)
    contrast = 0.1 * random(*solver.grid.shape)
    # Not `response`, which is symmetrised and so could not fail.
    response = solver.pairing.couple(solver.incident, contrast, solver.solve(contrast, solver.incident).value)
    assert error(response.T, response) < 1e-9
    assert error(solver.pairing.couple(solver.incident, contrast, solver.incident), response) > 1e-3


def test_the_response_is_far_more_accurate_than_its_fields():
    rough, exact = equation(1.5e6, tolerance=1e-2), equation(1.5e6)
    contrast = -0.1 + 0.02 * random(*exact.grid.shape)
    expected = exact.pairing.couple(exact.incident, contrast, exact.solve(contrast, exact.incident).value)
    fields, remainder, *_ = rough.solve(contrast, rough.incident)
    plain = error(rough.pairing.couple(rough.incident, contrast, fields), expected)
    assert error(rough.response(contrast, fields, remainder), expected) < plain / 5


@pytest.mark.parametrize(
    "tissue", [{"density": 1.07}, {"density": 0.92, "speed": 1470.0}, {"density": 1.2, "speed": 1540.0}]
)
def test_a_disc_of_another_density_matches_its_series_within_one_percent(tissue):
    acquisition, disc = Acquisition.plane_waves(ARRAY, [0.2e6, 1e6, 2e6], [-0.8, 0.0, 0.4], TISSUE.speed), DISC | tissue
    medium, exact = ball_medium(DISC_GRID, TISSUE, **disc), disc_data(acquisition, TISSUE, **disc)
    assert worst(simulate(medium, acquisition, TISSUE).data, exact) < 0.01
    operator = ForwardOperator(acquisition.at([1]), DISC_GRID, TISSUE)
    assert error(operator(TISSUE.contrast(medium.speed, medium.attenuation), density=medium.density), exact[1]) < 0.01


def test_a_sphere_of_another_density_matches_its_series_within_two_percent():
    acquisition = Acquisition.single_elements(Probe.linear(4, 1.5e-3, 0.27e-3, 10e-3), [0.2e6, 1e6, 2e6])
    sphere = {"centre": (0.3e-3, 0.2e-3, 4e-3), "radius": 0.8e-3, "speed": 1600.0, "attenuation": 0.7, "density": 1.07}
    grid = Grid.covering(Domain(x=(-1.5e-3, 1.8e-3), z=(2.5e-3, 5.6e-3), y=(-1.5e-3, 1.7e-3)), 0.06e-3)
    found = simulate(ball_medium(grid, TISSUE, **sphere), acquisition, TISSUE).data
    assert worst(found, sphere_data(acquisition, TISSUE, **sphere)) < 0.02


@pytest.mark.parametrize("domain", [PLANE, BOX])
def test_the_gradient_by_the_density_passes_gradcheck(domain):
    grid = Grid(domain, (3,) * domain.ndim)
    operator = ForwardOperator(Acquisition.single_elements(Probe.linear(2, 1e-3, 0.5e-3, 1e-3), [0.3e6]), grid, TISSUE)
    inputs = 0.05 * random(*grid.shape), 1000 + 40 * random(*grid.shape, dtype=torch.float64, seed=1)
    inputs = [values.requires_grad_() for values in inputs]
    assert torch.autograd.gradcheck(lambda m, rho: 1e3 * operator(m, density=rho), inputs, eps=1e-4, fast_mode=True)
