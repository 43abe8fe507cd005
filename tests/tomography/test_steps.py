"""What keeps a step in hand: the B-mode image's guidance, the cap on the phases' weights, and the damping."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import small_scans as scans
import torch

import fwi_torch as fwi
from fwi_torch.tomography.equations import Equations
from fwi_torch.tomography.guide import guided_costs
from fwi_torch.tomography.phases import Phases

CELLS = fwi.Grid(fwi.Domain(x=(0.0, 16e-3), z=(0.0, 32e-3)), (40, 20))
AXES = SimpleNamespace(z=torch.arange(320, dtype=torch.float64) * 1e-4, x=torch.arange(80, dtype=torch.float64) * 2e-4)


def speckle():
    return 20 * torch.randn(320, 80, dtype=torch.complex64, generator=torch.Generator().manual_seed(0)).abs().log10()


@pytest.mark.parametrize("rows", [slice(240, None), slice(239, 242)], ids=["a step", "a line"])
def test_a_jump_is_cheap_at_the_depth_of_a_boundary_alone(rows):
    bmode = speckle()
    bmode[rows] += 15
    by_row = guided_costs(bmode, AXES, CELLS, under_gel=False).any.mean(1)
    assert by_row[30] < 0.4 * by_row[[26, 27, 28, 32, 33, 34]].min()


def test_the_costs_do_not_depend_on_the_images_gain_or_range():
    plain, scaled = (guided_costs(own, AXES, CELLS, under_gel=False) for own in (speckle(), 2 * speckle() - 30))
    torch.testing.assert_close(plain, scaled, rtol=1e-3, atol=1e-3)


def test_a_blank_image_gives_finite_costs():
    assert all(own.isfinite().all() for own in guided_costs(torch.zeros(320, 80), AXES, CELLS, under_gel=True))


def test_a_nodule_as_bright_as_its_surroundings_is_found_with_the_guide_and_without():
    guided, plain = scans.nodule_result(), fwi.invert(scans.nodule(), replace(scans.QUICK, bmode_guide=False))
    assert (guided.speed - plain.speed).abs().max() > 1
    assert max(scans.errors(guided)[0], scans.errors(plain)[0]) < 9


def test_capped_phases_keep_their_values_and_lose_only_excess_weight():
    generator = torch.Generator().manual_seed(0)
    weights, angles = 1 + torch.rand(2, 3, 5, 40, 6, generator=generator)
    most = weights * torch.where(torch.arange(40) < 20, 0.5, 2.0)[:, None]
    capped = Phases(weights, weights * angles, torch.ones(3, 5, 5)).capped(most)
    torch.testing.assert_close(capped.weighted / capped.weights, angles)
    torch.testing.assert_close(capped.weights[..., :8, :], most[..., :8, :])
    torch.testing.assert_close(capped.weights[..., 32:, :], weights[..., 32:, :])


@pytest.mark.parametrize("information", [0.2, 20.0])
def test_stripes_are_damped_however_clean_the_echoes_are_and_layers_are_not(information):
    hessian, none = information * torch.eye(4 * 30), torch.zeros(4 * 30)
    Equations(hessian, none, none[0], none).damp(30, 1.0, 1.0)
    stripes, layer = (-1.0) ** torch.arange(4 * 30), (torch.arange(4 * 30) < 30).float()
    assert stripes @ hessian @ stripes > 1.5 * information * len(stripes)
    assert layer @ hessian @ layer == pytest.approx(information * 30, rel=0.01)


def test_the_end_of_the_ring_down_is_no_boundary():
    bmode = speckle()
    bmode[:24] -= 40
    seen, hidden = (guided_costs(bmode, AXES, CELLS, False, blind).any.mean(1) for blind in (0.0, 2.3e-3))
    assert seen[3] < 0.5 * seen[6]
    assert hidden[:4].min() > hidden[6]
