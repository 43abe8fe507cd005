"""The layer's gradients against finite differences, its batches, its memory, and what it refuses."""

from dataclasses import replace
from functools import cache

import pytest
import small_scans as scans
import torch
from layer_helpers import random, rms, run_page
from torch import nn

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.linalg.cg import ConjugateGradients

GRID, BACKGROUND = fwi.Grid(fwi.Domain(x=(-2e-3, 2e-3), z=(2e-3, 5e-3)), (5, 6)), fwi.Background(1540.0, 0.5)
ACQUISITION = fwi.Acquisition.single_elements(fwi.Probe.linear(4, 1.2e-3, 0.7e-3), [0.4e6])
OPERATOR = fwi.ForwardOperator(ACQUISITION, GRID, BACKGROUND)


@cache
def waveform_data():
    return OPERATOR(BACKGROUND.contrast(1540 + 80 * (random(2, 5, 6) > 0.5).double()))


@cache
def tomography():
    return fwi.TomographyLoss(scans.measured(scans.plane_waves(scans.ANGLES[::2])))


@pytest.mark.parametrize("fit", ["waveform", "tomography"])
def test_every_gradient_agrees_with_finite_differences(fit):
    """Two steps, so that the second one's Jacobian depends on all the inputs."""
    operator, data, keys = (OPERATOR, waveform_data(), {})
    if fit == "tomography":
        operator, data, keys = tomography(), tomography().echoes.to(torch.complex128), {"coarse_steps": 2, "damping": 5}
    mesh, kernel = operator.grid.shape, 0.1 * random(1, 1, 3, 3)

    def value(tv, network, weights, echoes, start):
        def denoise(image):
            return image - network * nn.functional.conv2d(torch.tanh(image / 10), 10 * kernel, padding=1)

        priors = [fwi.TotalVariation(tv, threshold=0.5, lateral=1.0, edge=None), denoise]
        layer = fwi.GaussNewtonLayer(operator, priors, steps=2, updates=2, **keys)
        changed = data * (1 + 0.02 * echoes * random(*data.shape, dtype=data.dtype))
        weights = weights if fit == "tomography" else weights ** random(4, 4)
        return (layer(changed, 1545 + start * random(*mesh, seed=1), weights) * random(*mesh, seed=2)).sum()

    inputs, steps = torch.ones(5, dtype=torch.float64, requires_grad=True), 1e-5 * torch.eye(5, dtype=torch.float64)
    (gradient,) = torch.autograd.grad(value(*inputs), inputs)
    assert gradient.abs().min() > 0.01
    steps = steps if fit == "waveform" else (steps / gradient).sum(0, keepdim=True)  # each input has a fifth of it
    with torch.no_grad():
        differences = torch.stack([value(*(inputs + step)) - value(*(inputs - step)) for step in steps]) / 2
    torch.testing.assert_close(steps @ gradient, differences, rtol=1e-3, atol=0)


@pytest.mark.parametrize("lateral", [1.0, 0.3])
def test_a_reweighted_tv_has_a_gradient_where_the_image_is_flat(lateral):
    def value(weight):
        layer = fwi.GaussNewtonLayer(OPERATOR, fwi.TotalVariation(weight, lateral=lateral), steps=1, updates=27)
        return layer(waveform_data()[0]).square().mean()

    weight = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    value(weight).backward()
    assert float(weight.grad) == pytest.approx(float(value(1 + 1e-5) - value(1 - 1e-5)) / 2e-5, rel=1e-3)


def test_a_batch_gives_what_its_media_give_alone_in_any_mode():
    layer, data = fwi.GaussNewtonLayer(OPERATOR, steps=2, updates=2), waveform_data()
    together = layer(data[:, None])
    with torch.inference_mode():
        torch.testing.assert_close(together[:, 0], torch.stack([layer(own) for own in data]), rtol=0, atol=1e-5)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        torch.testing.assert_close(layer(data.cfloat()), together[:, 0].float(), rtol=0, atol=0.3)


def test_a_sample_without_weight_changes_nothing():
    layer, data, mask = fwi.GaussNewtonLayer(OPERATOR, steps=1, updates=2), waveform_data(), torch.arange(4) != 1
    torch.testing.assert_close(layer(data + ~mask, weights=mask), layer(data, weights=mask))


def test_the_memory_does_not_grow_with_the_krylov_iterations(monkeypatch):
    iterations, kept, solve = [], [], ConjugateGradients.solve

    def counted(solver, *arguments):
        solution = solve(solver, *arguments)
        iterations[-1] += solution.iterations
        kept[-1] += solver._directions.nbytes
        return solution

    monkeypatch.setattr(ConjugateGradients, "solve", counted)
    for tolerance in (0.3, 1e-11):
        iterations.append(0), kept.append(0)
        operator = fwi.ForwardOperator(ACQUISITION, GRID, BACKGROUND, fwi.SolverOptions(tolerance=tolerance))
        layer, sizes = fwi.GaussNewtonLayer(operator, steps=2, updates=1, tolerance=tolerance), []
        with torch.autograd.graph.saved_tensors_hooks(lambda x, sizes=sizes: sizes.append(x.nbytes) or x, lambda x: x):
            layer(waveform_data().clone().requires_grad_())
        kept[-1] += sum(sizes)
    assert iterations[1] > 2 * iterations[0]
    assert kept[0] == kept[1]


def test_the_priors_parameters_are_the_layers_and_a_step_in_place_takes_effect():
    weight, network = nn.Parameter(torch.tensor(1.0)), nn.Conv2d(1, 1, 3, padding=1)
    layer = fwi.GaussNewtonLayer(OPERATOR, [fwi.TotalVariation(weight), network], steps=1, updates=2)
    assert set(layer.parameters()) == {weight, *network.parameters()}
    (before := layer(waveform_data().cfloat())).square().mean().backward()
    assert all(values.grad.any() for values in layer.parameters())
    weight.data *= 3
    assert (layer(waveform_data().cfloat()) - before).abs().max() > 1


def test_the_layers_page_learns_a_weight_and_passes_gradients_in_both_fits():
    torch.manual_seed(0)
    page = run_page("layer.md", scan=scans.measured(scans.plane_waves(scans.ANGLES[::2])))
    assert page["errors"][-1] < page["errors"][0]
    assert all(values.grad.any() for values in (*page["network"].parameters(), page["weight"], page["echoes"]))
    truth = scans.true_speed(page["loss"].grid)
    assert rms(page["speed"].detach() - truth) < 0.5 * rms(truth - page["loss"].speed)


def test_a_solve_that_stops_short_warns():
    with pytest.warns(fwi.FwiWarning, match="raise max_iterations"):
        fwi.GaussNewtonLayer(OPERATOR, steps=1, updates=1, max_iterations=2)(waveform_data())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda layer, data: fwi.GaussNewtonLayer(nn.Identity()), "give a ForwardOperator or a TomographyLoss"),
        (lambda layer, data: fwi.GaussNewtonLayer(OPERATOR, fwi.Energy(torch.sum)), "give a Denoiser"),
        (lambda layer, data: fwi.GaussNewtonLayer(OPERATOR, "tv"), "give a Prior"),
        (lambda layer, data: fwi.GaussNewtonLayer(OPERATOR, steps=0), "steps is 0"),
        (lambda layer, data: fwi.GaussNewtonLayer(OPERATOR, coarse_steps=1), "only for tomography"),
        (lambda layer, data: fwi.GaussNewtonLayer(OPERATOR, level=torch.ones((), requires_grad=True)), "gradient"),
        (lambda layer, data: fwi.TotalVariation(threshold=torch.ones((), requires_grad=True)), "gradient"),
        (lambda layer, data: layer(data.real), "give complex values"),
        (lambda layer, data: layer(data * torch.nan), "NaN"),
        (lambda layer, data: layer(data * 0), "all zero"),
        (lambda layer, data: layer(data, start=1.54), "give it in m/s"),
        (lambda layer, data: layer(data, weights=-1.0), "negative"),
        (lambda layer, data: layer(data, weights=torch.ones(3)), "broadcast"),
        (lambda layer, data: torch.func.vmap(layer)(data), "torch.func"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(fwi.InputError, match=message):
        call(fwi.GaussNewtonLayer(OPERATOR), waveform_data())


def test_invert_refuses_a_gradient_that_it_would_drop_and_names_the_layer():
    plain = fwi.Measurement(waveform_data()[0], ACQUISITION, BACKGROUND, GRID.domain)
    delayed = replace(ACQUISITION, delays=ACQUISITION.delays.clone().requires_grad_())
    traces = torch.zeros(4, 4, 64, requires_grad=True)
    for call in (
        lambda: fwi.invert(replace(plain, data=plain.data.clone().requires_grad_())),
        lambda: fwi.invert(replace(plain, acquisition=delayed)),
        lambda: fwi.invert(plain, prior=fwi.TotalVariation(nn.Parameter(torch.ones(())))),
        lambda: fwi.load({"rf": traces}),
    ):
        with pytest.raises(fwi.InputError, match="GaussNewtonLayer"):
            call()
    start = torch.full(GRID.shape, 1550.0, requires_grad=True)
    with pytest.warns(fwi.FwiWarning, match="detached; use GaussNewtonLayer"):
        assert not replace(plain, initial_speed=start).initial_speed.requires_grad
    with pytest.warns(fwi.FwiWarning, match="detached; use GaussNewtonLayer"):
        check_inversion(plain, "tv", initial=fwi.Medium(GRID, start, torch.zeros(GRID.shape)))
