"""The identities that ADMM's linear solve relies on, and the proximal map."""

from dataclasses import replace

import pytest
import torch

import fwi_torch as fwi
from fwi_torch.linalg.spectral import dst, dst_wavenumbers
from fwi_torch.priors.tv import REWEIGHT_INTERVAL, TotalVariation

SHAPES = [(1, 5, 7), (2, 5, 7), (1, 4, 3, 6), (2, 4, 3, 6)]


@pytest.mark.parametrize("shape", SHAPES)
def test_merge_is_the_adjoint_of_split(shape):
    prior, image = TotalVariation(), torch.randn(shape, dtype=torch.float64)
    differences = prior.split(image)
    values = torch.randn_like(differences)
    torch.testing.assert_close((differences * values).sum(), (image * prior.merge(values)).sum())


@pytest.mark.parametrize("shape", SHAPES)
def test_the_spectrum_diagonalises_the_differences(shape):
    prior, image, mesh = TotalVariation(), torch.randn(shape, dtype=torch.float64), shape[1:]
    expected = prior.spectrum(dst_wavenumbers(mesh, image)) * dst(image, mesh)
    torch.testing.assert_close(dst(prior.merge(prior.split(image)), mesh), expected)


@pytest.mark.parametrize("lateral", [1.0, 0.3])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_proximal_map_minimises_its_objective(shape, lateral):
    prior, level = TotalVariation(weight=2.0, threshold=0.5, lateral=lateral, edge=None), 1.5
    values = prior.split(torch.randn(shape, dtype=torch.float64))

    def objective(jumps):
        if lateral == 1:
            variation = jumps.square().sum((0, 1)).sqrt().sum()
        else:
            variation = jumps[0].norm(dim=0).sum() + lateral * jumps[1:].norm(dim=1).sum()
        return prior.weight / level * variation + prior.stiffness / level**2 / 2 * (jumps - values).square().sum()

    best = prior.proximal(values, fwi.PriorContext(level, torch.zeros(shape[1:]), 1540.0))
    nearby = [0.99 * best, 1.01 * best, best.lerp(values, 0.01), best + 1e-3 * torch.randn_like(best)]
    assert objective(best) < min(map(objective, nearby))


@pytest.mark.parametrize(("edge", "lost"), [(None, 3.0), (1.5, 3 / (1 + 0.57 * 27 / 1.5))])
def test_reweighting_lets_a_high_edge_keep_its_height(edge, lost):
    prior, image = TotalVariation(edge=edge), torch.zeros(1, 20, 20)
    image[:, 10:] = 30
    context = fwi.PriorContext(1.0, image[0], 1540.0)
    for iteration in (0, REWEIGHT_INTERVAL - 1):
        jumps = prior.proximal(prior.split(image), replace(context, iteration=iteration))
    assert 30 - jumps[0, 0, 10, 10] == pytest.approx(lost, rel=0.02)
