"""Small measurements with a known truth, simulated once per test run."""

from dataclasses import replace
from functools import cache

import torch

import fwi_torch as fwi
from fwi_torch.phantoms import Ellipse, Layer, Phantom

BACKGROUND = fwi.Background(1540, 0.5)
DOMAIN = fwi.Domain(x=(-7e-3, 7e-3), z=(1e-3, 12e-3))
CYST = Ellipse(centre=(0.5e-3, 7.5e-3), radius=2.6e-3, speed=1600, attenuation=1.2)
SHALLOW_CYST = Ellipse(centre=(0.0, 5e-3), radius=3e-3, speed=1600)
FAT = Layer(top=2e-3, bottom=4e-3, speed=1480)
QUICK = replace(fwi.load_method("fast"), admm_iterations=60)


@cache
def case(*shapes, noise=0.02):
    """The measurement and its truth."""
    truth = Phantom(DOMAIN, BACKGROUND, shapes, 3.0, 0.0, (1e-3, 0.5e-3), 0).draw(0.125e-3)
    probe = fwi.Probe.linear(18, pitch=0.78e-3, width=0.7e-3)
    acquisition = fwi.Acquisition.plane_waves(probe, [0.3e6, 0.6e6, 0.9e6], torch.linspace(-1, 1, 17), 1540)
    return fwi.simulate(truth, acquisition, BACKGROUND, noise=noise, points_per_wavelength=7), truth


@cache
def clean_result():
    return fwi.invert(case(CYST)[0], QUICK)


def scores(result, truth):
    return fwi.score(result.grid, result.speed, result.attenuation, truth)
