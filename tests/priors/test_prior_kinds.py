"""Every kind of prior, in a whole inversion."""

from dataclasses import replace
from functools import cache, partial

import pytest
import torch
from prior_cases import KINDS, QUICK, SPEED, Ball, blurring_convolution, error_share, faster_only, lesion, roughness

import fwi_torch as fwi

pytestmark = pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")  # so few iterations may leave a misfit
WEAK_TV = replace(QUICK, tv_weight=0.3)  # leaves the other prior something to do


def unchanged(image):
    return image


@cache
def without_the_prior(ndim, with_tv):
    """The same loop, with a denoiser that does nothing."""
    return fwi.invert(lesion(ndim)[1], WEAK_TV, [unchanged] + ["tv"] * with_tv)


@pytest.mark.parametrize("with_tv", [False, True], ids=["alone", "with_tv"])
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_prior_acts_and_improves_on_the_start(kind, ndim, with_tv):
    result = fwi.invert(lesion(ndim)[1], WEAK_TV, [KINDS[kind](ndim)] + ["tv"] * with_tv)
    assert result.finished
    assert error_share(result) < 0.9
    assert result.misfit < 0.15
    plain = without_the_prior(ndim, with_tv)
    if with_tv:  # which alone does as well on this lesion
        assert (result.speed - plain.speed).abs().max() > 0.03
    else:
        assert error_share(result) < error_share(plain) - 0.1


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_constraint_is_obeyed(ndim):
    assert without_the_prior(ndim, False).speed.min() < SPEED - 5
    assert fwi.invert(lesion(ndim)[1], QUICK, fwi.Denoiser(faster_only, blend=1)).speed.min() > SPEED - 1


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_generator_that_knows_the_outline_finds_the_speed_and_stays_as_it_was(ndim):
    model = Ball(ndim)
    height = model.height.item()
    result = fwi.invert(lesion(ndim)[1], QUICK, fwi.Generator(model))
    assert error_share(result) < 0.5 * error_share(without_the_prior(ndim, False))
    assert result.speed.max() == pytest.approx(SPEED + 60, abs=10)
    assert model.height.item() == height
    assert model.height.grad is None


def test_a_denoiser_that_overshoots_converges_by_default():
    smooth = blurring_convolution(2)

    def overshooting(image):  # turns the finest detail over, as a trained network may
        return image + 2.8 * (smooth(image) - image)

    assert error_share(fwi.invert(lesion(2)[1], QUICK, fwi.Denoiser(overshooting, blend=1))) > 0.9
    assert error_share(fwi.invert(lesion(2)[1], QUICK, overshooting)) < 0.6


def test_a_heavier_energy_gives_a_smoother_image():
    def roughness_under(weight):
        prior = fwi.Energy(lambda image: weight * roughness(image))
        return roughness(fwi.invert(lesion(2)[1], QUICK, prior).speed[None, None])

    assert roughness_under(3.0) < 0.9 * roughness_under(0.03)


def test_a_network_beside_an_unknown_attenuation_sees_the_speed_alone():
    result = fwi.invert(lesion(2)[1], replace(QUICK, complex_unknown=True), blurring_convolution(2))
    assert error_share(result) < 0.6
    assert result.attenuation.max() < 3  # it must not soak up the echoes


def test_a_subclass_of_prior_keeps_its_memory_from_call_to_call():
    seen = []

    class Counting(fwi.Prior):
        def proximal(self, values, context):
            context.memory["calls"] = context.memory.get("calls", torch.zeros(())) + 1
            seen.append(int(context.memory["calls"]))
            return values

    fwi.invert(lesion(2)[1], QUICK, Counting())
    assert seen[: 2 * QUICK.admm_iterations] == list(range(1, 2 * QUICK.admm_iterations + 1))


@pytest.mark.parametrize("kind", ["energy", "generator"])
def test_a_resumed_run_equals_an_unbroken_one(kind, tmp_path):
    def stop(report):
        if report.step == last - 1:
            raise KeyboardInterrupt

    # A resumed run solves its fields from another start, and one L-BFGS step leaves much to the memory.
    method, prior = replace(QUICK, krylov_tolerance=1e-5), KINDS[kind](2)
    prior.steps, path, reports = 1, tmp_path / "checkpoint.pt", []
    run = partial(fwi.invert, lesion(2)[1], method, [prior, "tv"])
    unbroken = run(callbacks=[reports.append])
    last, reports = reports[-1].step, []
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path, callbacks=[stop])
    resumed = run(checkpoint=path, callbacks=[reports.append])
    assert [report.step for report in reports] == [last]
    torch.testing.assert_close(resumed.speed, unbroken.speed, rtol=0, atol=0.01)


def test_a_checkpoint_is_refused_under_other_weights(tmp_path):
    model, path = blurring_convolution(2), tmp_path / "checkpoint.pt"
    fwi.invert(lesion(2)[1], QUICK, model, checkpoint=path)
    with torch.no_grad():
        model.weight *= 0.9
    with pytest.raises(fwi.InputError, match=r"prior\[0\].model differs"):
        fwi.invert(lesion(2)[1], QUICK, model, checkpoint=path)
