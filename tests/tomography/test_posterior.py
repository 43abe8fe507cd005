"""The posterior's shortcuts against the dense formulas, on a grid so small that the prior keeps all its modes."""

import pytest
import torch

import fwi_torch as fwi
from fwi_torch.tomography.uncertainty import FREE, LENGTH, SPEED, lateral_decrement, posterior

GRID = fwi.Grid(fwi.Domain(x=(0, 7e-3), z=(0, 5e-3)), (5, 7))


def matern(cells):
    distance = 3**0.5 / LENGTH * (torch.arange(cells)[:, None] - torch.arange(cells)).abs().double()
    return (1 + distance) * torch.exp(-distance)


PRIOR = SPEED.deviation**2 * torch.kron(*map(matern, GRID.shape))


def equations(size):
    values = torch.randn(size + 1, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return 1e-2 * values[1:] @ values[1:].T, values[0]


def test_the_coverage_is_the_share_of_the_priors_deviation_that_the_data_remove():
    hessian = equations(GRID.size)[0]
    left = (PRIOR.inverse() + SPEED.independent * hessian).inverse()
    expected = 1 - (left.diagonal() / PRIOR.diagonal()).sqrt()
    assert torch.allclose(posterior(hessian, GRID, SPEED)[0].flatten(), expected)


def test_the_lateral_decrement_is_what_the_smooth_modes_explain_beyond_layers_and_delay():
    hessian, descent = (SPEED.independent * own for own in equations(GRID.size + 1))
    layers = torch.kron(torch.eye(GRID.shape[0]), torch.ones(GRID.shape[1], GRID.shape[1])).double()
    free = FREE**2 * torch.block_diag(SPEED.deviation**2 * layers, torch.ones(1, 1))
    smooth = torch.block_diag(PRIOR, torch.zeros(1, 1))

    def gain(prior):
        return torch.linalg.solve(torch.eye(len(prior)) + prior @ hessian, prior)

    explained = descent @ (gain(free + smooth) - gain(free)) @ descent
    freedom = torch.trace(torch.linalg.solve(hessian.inverse() + free + smooth, smooth))
    assert lateral_decrement(*equations(GRID.size + 1), GRID) == pytest.approx(float(explained / freedom))
