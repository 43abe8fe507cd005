"""A lesion small enough to invert in a fraction of a second, and priors of every kind to try on it."""

from functools import cache

import torch
from torch import nn
from torch.nn import functional

import fwi_torch as fwi

SPEED = 1540.0
QUICK = fwi.Method(region_attempts=0, admm_iterations=20, cells_per_wavelength=6.0)


@cache
def lesion(ndim):
    """The truth and its measurement: a ball 60 m/s above the background, under ten elements."""
    domain = fwi.Domain(x=(-4e-3, 4e-3), z=(1e-3, 7e-3), y=(-1.5e-3, 1.5e-3) if ndim == 3 else None)
    grid = fwi.Grid.covering(domain, 0.25e-3)
    depth, *across = torch.meshgrid(*grid.axes.values(), indexing="ij")
    radius = ((depth - 4e-3) ** 2 + sum(axis**2 for axis in across)).sqrt()
    speed = (SPEED + 60 * torch.sigmoid((1.4e-3 - radius) / 1e-4)).float()
    truth = fwi.Medium(grid, speed, torch.full_like(speed, 0.5))
    probe = fwi.Probe.linear(10, 0.8e-3, 0.7e-3, 1e-3 if ndim == 3 else 0.0)
    acquisition = fwi.Acquisition.single_elements(probe, [0.2e6, 0.4e6])
    return truth, fwi.simulate(truth, acquisition, fwi.Background(SPEED, 0.5), noise=0.02, seed=0)


def error_share(result):
    """The RMSE as a share of the uniform start's."""
    scores = fwi.score(result.grid, result.speed, result.attenuation, lesion(result.grid.ndim)[0])
    return scores["rmse"] / scores["rmse_of_1540"]


def faster_only(image):
    return image.clamp_min(0)


def blurring_convolution(ndim):
    layer = (nn.Conv2d if ndim == 2 else nn.Conv3d)(1, 1, 3, padding=1, bias=False)
    with torch.no_grad():
        layer.weight.fill_(0.5 / 3**ndim)
        layer.weight[(0, 0, *[1] * ndim)] += 0.5
    return layer


class Shrinkage(nn.Module):
    """With the signature of deepinv's denoisers."""

    def forward(self, x, sigma, **kwargs):
        return functional.softshrink(x, 0.1 * sigma)


def roughness(image):
    return 0.01 * sum((image.diff(dim=axis).square() + 1).sqrt().sum() for axis in range(2, image.ndim))


class Ball(nn.Module):
    """The lesion's outline, with an unknown speed."""

    def __init__(self, ndim):
        super().__init__()
        self.register_buffer("outline", (lesion(ndim)[0].speed[None, None] - SPEED) / 60)
        self.height = nn.Parameter(torch.rand(()))

    def forward(self):
        return self.height * self.outline


KINDS = {
    "function": lambda ndim: faster_only,
    "convolution": blurring_convolution,
    "noise_level": lambda ndim: Shrinkage(),
    "energy": lambda ndim: fwi.Energy(roughness),
    "generator": lambda ndim: fwi.Generator(Ball(ndim)),
}
