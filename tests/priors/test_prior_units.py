"""What a user's model is given, and what becomes of its answer."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from prior_cases import SPEED, Ball, Shrinkage, blurring_convolution
from torch import nn

import fwi_torch as fwi
from fwi_torch.linalg.spectral import smooth

LEVEL = 2.0
exact_denoiser = partial(fwi.Denoiser, blend=1.0)


def as_values(speed):
    """Speeds as the inversion holds them: the contrast times -c0/2."""
    return -SPEED / 2 * fwi.Background(SPEED).contrast(speed).real


def as_speed(values):
    return fwi.Background(SPEED).maps(-2 / SPEED * values)[0]


def context(reference=0.0):
    return fwi.PriorContext(LEVEL, torch.as_tensor(reference), SPEED)


@pytest.fixture
def speed():
    return SPEED + 200 * (2 * torch.rand(1, 6, 8, dtype=torch.float64) - 1)


@pytest.mark.parametrize("mesh", [(6, 8), (6, 4, 8)])
@pytest.mark.parametrize(("scale", "offset"), [(1.0, 0.0), (400, 0.5)])
def test_the_image_is_the_scaled_speed_of_the_whole_medium(mesh, scale, offset):
    speed, regions, seen = SPEED + 100 * torch.randn(1, *mesh, dtype=torch.float64), 20 * torch.randn(mesh), []

    def add_ten(image):
        seen.append(image)
        return image + 10 / scale

    cleaned = exact_denoiser(add_ten, scale, offset).proximal(as_values(speed) - regions, context(regions))
    torch.testing.assert_close(seen[0], ((speed - SPEED) / scale + offset)[None])
    torch.testing.assert_close(as_speed(cleaned + regions), speed + 10)


def test_the_imaginary_channel_is_smoothed_and_bypasses_the_model(speed):
    values = torch.cat([as_values(speed), torch.randn_like(speed)])
    cleaned = exact_denoiser(torch.zeros_like).proximal(values, context())
    torch.testing.assert_close(cleaned, torch.stack([0 * values[0], smooth(values[1], [1.0, 1.0])]))


def test_by_default_half_of_the_correction_is_applied(speed):
    torch.testing.assert_close(
        fwi.Denoiser(torch.zeros_like).proximal(as_values(speed), context()), as_values(speed) / 2
    )


def required(image, strength):
    return image + strength


def positional(image, strength, /):
    return image + strength


def optional(image, gain=1.0, *, noise_level=0.0):
    return gain * image + noise_level


def unrelated(image, shift=1.0):
    return image + shift


class WithSigma(nn.Module):
    def forward(self, x, sigma=None, **kwargs):
        return x + sigma


class WithThreshold(nn.Module):
    """As deepinv's TVDenoiser and TGVDenoiser, whose own `ths` counts if a call gives none."""

    def __init__(self, ths=None):
        super().__init__()
        self.ths = ths

    def forward(self, y, ths=None, **kwargs):
        return y + (self.ths if ths is None else ths)


@pytest.mark.parametrize(
    "model", [required, positional, optional, WithSigma(), WithThreshold(), partial(optional, gain=1.0)]
)
def test_the_noise_level_is_strength_times_the_level_in_the_images_unit(model, speed):
    cleaned = exact_denoiser(model, scale=400, strength=3).proximal(as_values(speed), context())
    torch.testing.assert_close(as_speed(cleaned), speed + 3 * LEVEL)


@pytest.mark.parametrize("model", [unrelated, partial(optional, noise_level=1.0), WithThreshold(1.0)])
def test_other_and_bound_arguments_are_left_alone(model, speed):
    torch.testing.assert_close(as_speed(exact_denoiser(model).proximal(as_values(speed), context())), speed + 1)


def test_a_denoiser_that_scales_with_its_noise_level_does_not_depend_on_the_scale(speed):
    plain, scaled = (exact_denoiser(Shrinkage(), scale).proximal(as_values(speed), context()) for scale in (1, 400))
    torch.testing.assert_close(scaled, plain)


@pytest.mark.parametrize("scale", [1.0, 400.0])
def test_a_gaussian_energy_gives_the_wiener_filter(scale):
    deviation, noise = 20.0, 5 * LEVEL
    values = torch.randn(1, 6, 8, dtype=torch.float64)  # so small that contrast and speed are proportional
    prior = fwi.Energy(lambda image: 0.5 * (image * scale / deviation).square().sum(), scale)
    expected = values * deviation**2 / (deviation**2 + noise**2)
    torch.testing.assert_close(prior.proximal(values, context()), expected, rtol=0, atol=0.01)


def test_a_generator_projects_onto_its_range():
    model = Ball(2)
    outline = model.outline[0]
    values = as_values(SPEED + 50 * outline)
    cleaned = fwi.Generator(model).proximal(values + 10 * torch.randn_like(values), context())
    torch.testing.assert_close(cleaned, values, rtol=0, atol=3.0)


class StoredKernel(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.tensor(0))
        self.register_buffer("weight", blurring_convolution(2).weight.detach())

    def forward(self, image):
        return nn.functional.conv2d(image, self.weight, padding=1)


@pytest.mark.parametrize("model", [blurring_convolution(2), StoredKernel()], ids=["parameters", "buffers"])
def test_a_module_runs_in_its_own_precision(model, speed):
    cleaned = exact_denoiser(model).proximal(as_values(speed), context())
    assert cleaned.dtype == torch.float64
    assert not cleaned.requires_grad
    expected = SPEED + model((speed - SPEED).float()[None])[0].double()
    torch.testing.assert_close(as_speed(cleaned), expected, rtol=0, atol=1e-3)


def test_a_module_is_evaluated_and_each_layer_keeps_its_mode(speed):
    model = nn.Sequential(nn.Dropout(0.5), nn.BatchNorm2d(1, eps=1e-12).eval())
    cleaned = exact_denoiser(model).proximal(as_values(speed), context())
    torch.testing.assert_close(as_speed(cleaned), speed, rtol=0, atol=1e-3)
    assert [layer.training for layer in model.modules()] == [True, True, False]


class Thresholding(nn.Module):
    """With the signature of deepinv's TV and TGV denoisers."""

    def __init__(self, ths=None):
        super().__init__()
        self.ths = ths

    def forward(self, y, ths=None, **kwargs):
        return y + (self.ths if ths is None else ths)


class PassingOn(nn.Module):
    """As deepinv's equivariant denoiser."""

    def __init__(self, denoiser):
        super().__init__()
        self.denoiser = denoiser

    def forward(self, x, *arguments, **keywords):
        return self.denoiser(x, *arguments, **keywords)


class Holding(nn.Module):
    """It is no mere wrapper, so its module's arguments are not its own."""

    def __init__(self):
        super().__init__()
        self.module = WithSigma()

    def forward(self, x):
        return self.module(x, 1.0)


@pytest.mark.parametrize("wrapped", [lambda model: model, nn.DataParallel, PassingOn, partial])
@pytest.mark.parametrize(
    ("model", "added"), [(WithSigma(), 5 * LEVEL), (Thresholding(), 5 * LEVEL), (Thresholding(1.0), 1), (Holding(), 1)]
)
def test_a_wrapped_denoiser_gets_what_the_bare_one_does(model, added, wrapped, speed):
    cleaned = exact_denoiser(wrapped(model)).proximal(as_values(speed), context())
    torch.testing.assert_close(as_speed(cleaned), speed + added)


@pytest.mark.parametrize("mesh", [(7, 9), (5, 3, 6)])
def test_a_network_that_needs_even_sizes_gets_them(mesh):
    def halving(image):
        return image + (image[..., ::2, :].repeat_interleave(2, -2) * 0 + 10)

    speed = SPEED + 100 * torch.randn(1, *mesh, dtype=torch.float64)
    torch.testing.assert_close(as_speed(exact_denoiser(halving).proximal(as_values(speed), context())), speed + 10)


def test_a_schedule_adds_the_noise_that_the_model_is_told_of():
    seen, values, told = [], torch.zeros(1, 100, 100), replace(context(), progress=0.25)

    def model(image, progress, sigma):
        seen.append((image, progress, sigma))
        return image

    prior = fwi.Denoiser(model, scale=100, noise=lambda progress: 32 * (1 - progress))
    for _ in range(2):
        prior.proximal(values, told)
    (first, progress, sigma), (second, *_) = seen
    assert (progress, sigma) == (0.25, pytest.approx(0.26))  # 24 m/s, with ADMM's own 10
    assert float(first.std()) == pytest.approx(0.24, rel=0.03)
    assert abs(float(torch.corrcoef(torch.stack([first.flatten(), second.flatten()]))[0, 1])) < 0.05


def test_an_energy_and_a_generator_are_told_the_progress(speed):
    seen = []

    class Growing(Ball):
        def forward(self, progress):
            seen.append(("generator", progress))
            return super().forward()

    def energy(image, progress):
        seen.append(("energy", progress))
        return image.square().sum()

    for prior in (fwi.Energy(energy), fwi.Generator(Growing(2))):
        prior.proximal(as_values(speed), replace(context(), progress=0.25))
    assert set(seen) == {("energy", 0.25), ("generator", 0.25)}
