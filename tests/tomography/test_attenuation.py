"""The attenuation comes from the tilt of the speckle's spectrum, against a reference or a model of the beam."""

import math
from dataclasses import replace
from functools import cache

import pytest
import small_scans as scans
import torch

import fwi_torch as fwi
from fwi_torch.tomography.tilt import elevation_tilt

pytestmark = pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
MIDDLE = fwi.Outline.ellipse((0, 9e-3), 5e-3)


@cache
def reference():
    return fwi.Reference(scans.measured(scans.uniform(1540.0, 0.5)), attenuation=0.5)


@pytest.mark.parametrize("attenuation", [0.2, 1.3])
def test_a_uniform_attenuation_is_found_against_a_reference(attenuation):
    result = fwi.invert(scans.measured(scans.uniform(1540.0, attenuation, seed=7)), scans.QUICK, reference=reference())
    found, error = result.mean_attenuation(MIDDLE)
    assert abs(found - attenuation) < min(error, 0.2)


def test_a_lossy_lesion_stands_out():
    scan = scans.measured(scans.uniform(1540.0, 0.5, lesion=3.0, seed=7))
    result = fwi.invert(scan, scans.QUICK, reference=reference())
    beside = fwi.Outline.ellipse((-5.5e-3, 8e-3), 1.5e-3)
    assert result.mean_attenuation(scans.INSIDE).attenuation > 2
    assert result.mean_attenuation(beside).attenuation < 1


def test_a_stated_elevation_stands_in_for_the_reference():
    scan = scans.uniform(1540.0, 1.3, seed=7)  # in 2D, as under elements that are very tall and unfocused
    tall = replace(scan, probe=replace(scan.probe, height=30e-3), elevation_focus=math.inf)
    result = fwi.invert(scans.measured(tall), scans.QUICK)
    assert result.mean_attenuation(MIDDLE).attenuation == pytest.approx(1.3, abs=0.3)


def test_with_neither_the_result_says_that_it_has_none():
    result = scans.nodule_result()
    assert result.mean_attenuation(MIDDLE) is None
    assert result.notes[-1].startswith("Attenuation was not estimated; give reference.path")


def test_at_the_elevation_focus_the_speckles_power_grows_as_the_frequency():
    """There p is a sinc of height √f and width 1/f, so ∫ |p|⁴ dy ∝ f."""
    frequencies, depths = (
        torch.tensor([4.9, 5.1], dtype=torch.float64),
        torch.tensor([1e-5, 20e-3], dtype=torch.float64),
    )
    tilts = elevation_tilt(5e-3, 20e-3, 1540.0, frequencies, depths)
    assert tilts.tolist() == pytest.approx([0, 1 / 5], abs=0.01)
