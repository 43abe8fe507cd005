"""`prior=learned`: the shipped weights, their file, and the command that trains them."""

from dataclasses import replace
from functools import cache

import pytest
import torch

import fwi_torch as fwi
from fwi_torch.app import cli
from fwi_torch.app.api import check_inversion
from fwi_torch.app.configuration import compose_config
from fwi_torch.app.invert_command import _inputs
from fwi_torch.app.prior_config import build_prior
from fwi_torch.io.prior_file import load_prior
from fwi_torch.priors.base import PriorContext
from fwi_torch.priors.trained import SHIPPED_WEIGHTS, TrainedPrior, network_grid
from fwi_torch.training import episodes
from fwi_torch.training.sight import sights

IMAGE_ALONE = fwi.Method(region_attempts=0, highest_frequency=0.4e6, cells_per_wavelength=8)
SMALL = ["+scenario=tiny", "scenario.domain.z=[1e-3,14e-3]", "scenario.domain.x=[-8e-3,8e-3]"]


@cache
def blank(*overrides):
    return _inputs(compose_config("invert", overrides)).measurement


def simulated(phantom):
    truth, acquisition = phantom.draw(0.125e-3), blank("+scenario=solid_cyst").acquisition.at([0, 1])
    return fwi.simulate(truth, acquisition, phantom.background, noise=0.02, points_per_wavelength=6), truth


def test_the_shipped_prior_beats_tv_under_a_layer():
    measurement, truth = simulated(fwi.random_phantom(27))
    results = (fwi.invert(measurement, IMAGE_ALONE, prior) for prior in ("learned", "tv"))
    learned, tv = (fwi.score(result.grid, result.speed, result.attenuation, truth)["rmse"] for result in results)
    assert learned < 0.6 * tv


def test_the_shipped_prior_invents_no_lesion_in_speckle():
    measurement, _ = simulated(fwi.random_phantom(20, lesions=0, layered=False, blobs=0))
    result = fwi.invert(measurement, IMAGE_ALONE, "learned")
    patches = torch.nn.functional.avg_pool2d(result.speed[None] - 1540, round(3e-3 / result.grid.spacing[0]), stride=1)
    assert patches.abs().max() < 5
    assert not result.warnings


@torch.no_grad()
def correction(change, reference):
    prior = TrainedPrior(blank("+scenario=solid_cyst"), *load_prior(SHIPPED_WEIGHTS))
    return prior.proximal(change, PriorContext(1.0, reference, 1540.0, previous=torch.zeros_like(change)))[0]


def test_a_mirrored_image_gets_the_mirrored_correction():
    change = torch.randn(1, 72, 100, generator=torch.Generator().manual_seed(0))
    straight, mirrored = (correction(values, torch.zeros(72, 100)) for values in (change, change.flip(-1)))
    assert (straight - mirrored.flip(-1)).norm() < 1e-4 * straight.norm()


@pytest.mark.parametrize(("contrast", "redrawn"), [(60.0, False), (-60.0, False), (10.0, True)])
def test_the_network_redraws_only_faint_regions(contrast, redrawn):
    change, reference = torch.randn(1, 72, 100, generator=torch.Generator().manual_seed(0)), torch.zeros(72, 100)
    reference[20:50, 30:70] = contrast
    found = correction(change, reference).abs()
    assert bool(found[26:44, 36:64].mean() > 0.01 * found[:, :24].mean()) is redrawn


def test_the_shipped_file_is_small_and_the_config_names_it():
    assert SHIPPED_WEIGHTS.stat().st_size <= 2e6
    assert build_prior(compose_config("invert", ["prior=learned"])["prior"]) == ["learned"]


def test_another_array_is_named_and_3d_is_refused():
    assert "the element count is 16, not 64" in check_inversion(blank("+scenario=tiny"), prior="learned").doubts[0]
    with pytest.raises(fwi.InputError, match="is 2D"):
        check_inversion(blank("+scenario=spheres_shallow"), prior="learned")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: stored | {"format_version": 2}, "format_version 2"),
        (lambda stored: stored["state_dict"], "prior=custom"),
        (lambda stored: stored | {"state_dict": {"weight": torch.ones(1)}}, "another network"),
    ],
)
def test_a_wrong_weights_file_is_named(change, message, tmp_path):
    torch.save(change(torch.load(SHIPPED_WEIGHTS)), tmp_path / "prior.pt")
    with pytest.raises(fwi.InputError, match=message):
        check_inversion(blank("+scenario=solid_cyst"), prior=tmp_path / "prior.pt")


def test_the_training_sees_what_the_array_sees():
    measurement = blank(*SMALL)
    grid = network_grid(measurement)
    examples = torch.randn(3, *grid.shape, generator=torch.Generator().manual_seed(0))
    sight, z, x = sights(measurement, examples)[0], grid.axes["z"][:, None], grid.axes["x"]
    envelope, echo = torch.exp(-((z - 7e-3) ** 2 + x**2) / 3e-3**2), 4 * torch.pi * 0.3e6 / 1540
    truths = torch.stack([envelope * torch.cos(echo * z), envelope * torch.cos(echo * x)]).float()
    seen = sight.change(0 * truths, truths, torch.full((2,), 1e3), torch.zeros(2, len(sight.strengths)))
    flat, upright = ((seen * truths).sum((1, 2)) / truths.square().sum((1, 2))).tolist()
    assert upright < 0.25 * flat
    assert 0.5 < flat < 1


def test_training_is_seeded_and_gives_a_prior_for_its_array(tmp_path, monkeypatch):
    monkeypatch.setattr(episodes, "POOL", 12)
    monkeypatch.setattr(episodes, "EXAMPLES", 4)
    for name in "ab":
        cli.train_prior([*SMALL, "steps=4", "seed=3", "device=cpu", f"output_dir={tmp_path / name}"])
    first, second = (load_prior(tmp_path / name / "prior.pt")[0] for name in "ab")
    assert first["leave.weight"].any()
    assert all(torch.equal(first[name], second[name]) for name in first)
    assert list((tmp_path / "a" / "tensorboard").iterdir())
    measurement = blank(*SMALL)
    assert check_inversion(measurement, prior=tmp_path / "a" / "prior.pt").doubts == []
    wider = replace(measurement, domain=replace(measurement.domain, x=(-12e-3, 12e-3)))
    assert "domain width" in check_inversion(wider, prior=tmp_path / "a" / "prior.pt").doubts[0]
    with pytest.raises(SystemExit):
        cli.train_prior([*SMALL, "steps=4", f"output_dir={tmp_path / 'a'}"])
