"""What tomography tells a user's prior, and how it holds what a smooth one leaves free."""

from dataclasses import replace

import numpy as np
import pytest
import small_scans as scans
import torch
from torch import nn

import fwi_torch as fwi

pytestmark = pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")


class Coarse(nn.Module):
    def __init__(self):
        super().__init__()
        self.values, self.told = nn.Parameter(torch.zeros(1, 1, 8, 8)), []

    def forward(self, progress):
        self.told.append(progress)
        return self.values


def test_the_map_does_not_drift_under_a_smooth_prior_whose_progress_reaches_1():
    model, reports, method = Coarse(), [], fwi.Method(tomography_steps=7, admm_iterations=10)
    result = fwi.invert(scans.nodule(), method, fwi.Generator(model, scale=30.0), callbacks=[reports.append])
    assert scans.errors(result)[1] < scans.errors(fwi.Result.of(reports[2].current))[1] + 1
    assert model.told == sorted(model.told)
    assert model.told[0] < 0.2  # the first steps take only a few of the iterations
    assert model.told[-1] == 1
    assert result.parameters["values"].max() > 1  # the nodule, in 30 m/s


def test_the_noise_level_follows_the_data():
    def told(measurement):
        sigmas = []
        method = fwi.Method(tomography_steps=4, admm_iterations=10)
        fwi.invert(measurement, method, lambda image, sigma: sigmas.append(sigma) or image)
        return sigmas[-1]  # on the whole band, which the first steps do not use

    clean = scans.plane_waves()
    noise = 0.7 * clean.samples.std() * np.random.default_rng(0).standard_normal(clean.samples.shape, np.float32)
    assert told(scans.measured(replace(clean, samples=clean.samples + noise))) > 1.2 * told(scans.nodule())
