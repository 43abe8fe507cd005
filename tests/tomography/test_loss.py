"""The tomography as a loss: its derivatives, batches, bad input, and the manual's page."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest
import small_scans as scans
import torch

import fwi_torch as fwi
from fwi_torch.core.regrid import regrid
from fwi_torch.linalg.spectral import smooth


@cache
def loss():
    return fwi.TomographyLoss(scans.measured(scans.plane_waves(scans.ANGLES[::2])))


def bump(seed, dtype=torch.float32):
    noise = torch.randn(loss().grid.shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)
    return (blurred := smooth(noise, [2.0, 2.0])) / blurred.std()


def truth():
    return scans.true_speed(loss().grid).float()


@pytest.mark.parametrize("coarse", [False, True])
def test_the_truth_has_the_least_loss_and_the_gradient_points_to_it(coarse):
    error = 10 * bump(0)
    speed = (truth() + error).requires_grad_()
    (value := loss()(speed, coarse=coarse)).backward()
    assert value > loss()(truth(), coarse=coarse)
    assert (speed.grad * error).sum() > 0


def test_jvp_and_vjp_are_adjoint_and_give_the_losss_gradient():
    speed, residual = truth().requires_grad_(), loss().linearise(truth())
    values, pushed = torch.func.jvp(residual, (truth(),), (bump(1),))
    pullback = torch.func.vjp(residual, truth())[1]
    assert float((pullback(pushed)[0] * bump(1)).sum()) == pytest.approx(float(pushed @ pushed), rel=1e-3)
    loss()(speed).backward()
    assert (pullback(values)[0] - speed.grad).norm() < 1e-4 * speed.grad.norm()


def test_the_losss_curvature_is_the_built_in_fits_hessian():
    pushed = torch.func.jvp(loss().linearise(truth()), (truth(),), (bump(1),))[1]
    model, moved = loss()._prepare(truth(), coarse=False)
    phases = model.whole.compare(model.motion.stilled(model.whole.images(1 / truth(), 0.0), moved))
    change = (bump(1) * (1540 / truth()) ** 2).flatten()
    hessian = model.whole.hessian(phases, (1540**-2, 0.0))[:-1, :-1]
    assert float(change @ hessian @ change) == pytest.approx(float(pushed @ pushed), rel=0.03)


def test_a_linearisation_is_differentiable_in_its_map_its_delay_and_the_echoes():
    start, echoes = truth().double() + 5 * bump(2, torch.float64), loss().echoes.to(torch.complex128)
    noise = torch.randn(echoes.shape, dtype=echoes.dtype, generator=torch.Generator().manual_seed(0))

    def value(steps):
        speed, heard = start + steps[0] * bump(3, torch.float64), echoes + 0.01 * steps[2] * noise
        return (
            loss().linearise(speed, 1e-8 * (steps[1] - 5), coarse=True, echoes=heard)(truth().double()).square().sum()
        )

    steps = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    differences = [(value(1e-4 * one) - value(-1e-4 * one)) / 2e-4 for one in torch.eye(3, dtype=torch.float64)]
    torch.testing.assert_close(torch.autograd.grad(value(steps), steps)[0], torch.stack(differences), rtol=1e-3, atol=0)


def test_a_batch_gives_what_its_maps_give_alone():
    maps, delays = torch.stack([truth(), truth() + 8 * bump(4)]), torch.tensor([0.0, 5e-8])
    alone = [loss()(speed, delay, coarse=True) for speed, delay in zip(maps, delays, strict=True)]
    torch.testing.assert_close(loss()(maps, delays, coarse=True), torch.stack(alone), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: loss()(torch.full((4, 4), 1540.0)), "give real maps that end in"),
        (lambda: loss()(truth() / 1000), "give it in m/s"),
        (lambda: loss()(truth() * torch.nan), "give it in m/s"),
        (lambda: loss()(truth(), 0.3), "give it in s"),
        (lambda: loss()(truth(), torch.zeros(3)), "one for each map"),
        (lambda: loss().linearise(truth(), echoes=loss().echoes[1:]), "echoes has shape"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(fwi.InputError, match=message):
        call()


def test_the_manuals_neural_field_comes_near_the_built_in_fit():
    page, names = Path(__file__).parents[2] / "docs" / "tomography_loss.md", {"measurement": scans.nodule()}
    with torch.random.fork_rng():
        for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
            exec(block, names)
    built_in = scans.nodule_result()
    field = replace(built_in, speed=regrid(names["speed"], names["loss"].grid, built_in.grid).float())
    assert scans.errors(field)[1] < 1.5 * scans.errors(built_in)[1]
