"""A prior that fails stops the run under its own name, and the last good iterate is kept."""

import pytest
import torch
from prior_cases import QUICK, SPEED, Ball, faster_only, lesion
from torch import nn

import fwi_torch as fwi


def crash(image):
    raise KeyError("missing\nlayer")


FAULTS = {
    "nan": (lambda image: image * torch.nan, "NaN"),
    "infinite": (lambda image: image + torch.inf, "infinite"),
    "cropped": (lambda image: image[..., 1:], r"of shape \(1, 1, \d+, \d+\); it must return a real \(1, 1,"),
    "unbatched": (lambda image: image[0], "must return a real"),
    "complex": (lambda image: image + 0j, "complex"),
    "array": (lambda image: image.numpy(), "ndarray"),
    "exception": (crash, "missing"),
}


@pytest.mark.parametrize("with_tv", [False, True], ids=["alone", "after_tv"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_late_fault_names_the_prior_and_keeps_the_last_good_iterate(fault, with_tv):
    (spoil, message), reports, calls = FAULTS[fault], [], []

    def fragile(image):
        calls.append(len(reports))
        return spoil(image) if calls.count(2) > 3 else faster_only(image)

    with pytest.raises(fwi.PriorError, match=rf"Denoiser\(fragile\).*{message}") as caught:
        fwi.invert(lesion(2)[1], QUICK, ["tv"] * with_tv + [fragile], callbacks=[reports.append])
    kept = caught.value.result
    assert len(reports) == 2
    assert not kept.finished
    assert kept.speed.max() > SPEED + 5
    torch.testing.assert_close(kept.speed, reports[-1].current.speed)


class Diverged(Ball):
    def forward(self):
        return super().forward() * torch.nan


class Unbatched(Ball):
    def forward(self):
        return super().forward()[0, 0]


class Shortening(fwi.Prior):
    def proximal(self, values, context):
        return values[..., 1:]


class Undefined(fwi.Prior):
    def proximal(self, values, context):
        return values * torch.nan


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nn.Conv2d(3, 3, 1), r"Denoiser\(Conv2d\) failed.*channels"),
        (lambda: fwi.Energy(torch.square), r"Energy\(square\) must return one finite number"),
        (lambda: fwi.Energy(lambda image: image.sum() * torch.nan), "Energy.*one finite number"),
        (lambda: fwi.Energy(lambda image: image.detach().sum()), "Energy.*has no gradient"),
        (lambda: fwi.Generator(Diverged(2)), r"Generator\(Diverged\) returned NaN"),
        (lambda: fwi.Generator(Unbatched(2)), r"Generator\(Unbatched\) returned .* of shape"),
        (Shortening, "Shortening must return a tensor of shape"),
        (Undefined, "Undefined returned NaN"),
    ],
)
def test_a_fault_in_the_first_step_keeps_the_start(make, message):
    with pytest.raises(fwi.PriorError, match=message) as caught:
        fwi.invert(lesion(2)[1], QUICK, make())
    kept = caught.value.result
    torch.testing.assert_close(kept.speed, torch.full(kept.grid.shape, SPEED))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "smooth", "prior is 'smooth'"),
        (lambda: 3, "give a Prior, an nn.Module or a function"),
        (lambda: nn.Identity, "give an instance"),
        (lambda: fwi.Denoiser(faster_only, scale=0), "prior.scale"),
        (lambda: fwi.Denoiser(faster_only, offset=torch.nan), "prior.offset"),
        (lambda: fwi.Denoiser(faster_only, strength=-1), "prior.strength"),
        (lambda: fwi.Denoiser(faster_only, blend=2), "prior.blend"),
        (lambda: fwi.Denoiser(faster_only, noise=30), "give a function from the progress"),
        (lambda: fwi.Denoiser(faster_only, noise=lambda progress: 1 - 2 * progress), "-1.0 at a progress of 1"),
        (lambda: fwi.Energy(torch.sum, steps=0), "prior.steps"),
        (lambda: fwi.Generator(nn.Identity()), "trainable parameters"),
    ],
)
def test_what_cannot_be_a_prior_is_refused(make, message):
    with pytest.raises(fwi.InputError, match=message):
        fwi.invert(lesion(2)[1], QUICK, make())
