"""`prior=learned`: the shipped weights, their file, and the command that trains them."""

from dataclasses import replace
from functools import cache

import pytest
import torch

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.app import cli
from fwi_torch.app.configuration import compose_config
from fwi_torch.app.prior_config import build_prior
from fwi_torch.app.scenario import Scenario
from fwi_torch.io.prior_file import load_prior
from fwi_torch.phantoms import from_mapping
from fwi_torch.priors import blobs
from fwi_torch.priors.trained import SHIPPED_WEIGHTS, TrainedPrior, network_grid
from fwi_torch.training import examples
from fwi_torch.training.resolution import resolution

SMALL = ["+scenario=tiny", "scenario.domain.z=[1e-3,14e-3]", "scenario.domain.x=[-8e-3,8e-3]"]


@cache
def blank(*overrides):
    return from_mapping(Scenario, compose_config("invert", overrides)["scenario"]).blank_measurement()


def shipped():
    return TrainedPrior(blank("+scenario=solid_cyst"), *load_prior(SHIPPED_WEIGHTS))


def maps():
    """The structure, cover and speckle of a lesion whose speckle is three times the tissue's."""
    z, x = torch.meshgrid(torch.arange(72.0), torch.arange(100.0), indexing="ij")
    inside = torch.sigmoid(2 * (14 - torch.hypot(z - 36, x - 30)))
    noise = torch.randn(72, 100, generator=torch.Generator().manual_seed(0))
    band = torch.hypot(torch.fft.fftfreq(72)[:, None], torch.fft.fftfreq(100)) < 0.39  # the echoes of 0.6 MHz
    return -50 * inside, inside, torch.fft.ifft2(band * torch.fft.fft2(noise * (1 + 2 * inside))).real


def test_a_mirrored_medium_gets_the_mirrored_prior():
    prior = shipped()
    for straight, mirrored in zip(
        prior.anticipate(*maps()), prior.anticipate(*(values.flip(-1) for values in maps())), strict=True
    ):
        assert (straight - mirrored.flip(-1)).norm() < 1e-4 * straight.norm()


def test_the_variance_follows_the_speckle_that_is_seen():
    prior, (structure, cover, speckle) = shipped(), maps()
    variance, louder = (prior.anticipate(structure, cover, gain * speckle)[0] for gain in (1, 3))
    assert variance[30:42, 24:36].mean() / variance[30:42, 64:76].mean() == pytest.approx(9, rel=0.5)
    assert torch.allclose(louder, 9 * variance, rtol=1e-3)


@pytest.mark.parametrize("amplitude", [15.0, -15.0, 0.0])
def test_a_blob_is_completed_from_the_half_that_is_seen(amplitude):
    z, x = torch.meshgrid(torch.arange(40.0), torch.arange(48.0), indexing="ij")
    basis, shape = blobs.basis(z.shape, z).flatten(1), torch.exp(-((z - 18) ** 2 + (x - 24) ** 2) / (2 * 6.0**2))
    seen = basis * (x < 24).flatten()
    prior = blobs.BlobPrior(torch.full((len(blobs.WIDTHS), 40, 48), -10.0), 12.0, 5.0)
    found = blobs.posterior_mean(seen @ seen.T, seen @ (amplitude * shape.flatten()), prior) @ basis
    assert (found - amplitude * shape.flatten()).norm() < 1.0 * shape.norm()


@pytest.mark.parametrize(("noise", "dispersion"), [(0.0, 1), (1.0, 1), (2.0, 4)])
def test_evidence_counts_less_where_the_gradient_scatters_more_than_it_should(noise, dispersion):
    generator = torch.Generator().manual_seed(0)
    columns = torch.randn(500, 400, generator=generator, dtype=torch.float64)  # so a fifth of the maps is unseen
    gradient = columns @ (noise * torch.randn(400, generator=generator, dtype=torch.float64))
    assert blobs.credence(columns @ columns.T, gradient) == pytest.approx(1 / (blobs.CAUTION * dispersion), rel=0.2)


def test_the_shipped_file_is_small_and_the_config_names_it():
    assert SHIPPED_WEIGHTS.stat().st_size <= 2e6
    assert build_prior(compose_config("invert", ["prior=learned"])["prior"]) == ["learned"]


def test_another_array_is_named_and_3d_is_refused():
    assert "the element count is 16, not 64" in check_inversion(blank("+scenario=tiny"), prior="learned").doubts[0]
    with pytest.raises(fwi.InputError, match="is 2D"):
        check_inversion(blank("+scenario=spheres_shallow"), prior="learned")


@pytest.mark.parametrize("change", [{"speckle": False}, {"max_modes": 0}, {"speed_range": (1539, 1700)}])
def test_a_method_that_it_cannot_refine_is_refused(change):
    with pytest.raises(fwi.InputError, match="the learned prior needs"):
        check_inversion(blank("+scenario=solid_cyst"), replace(fwi.load_method("default"), **change), "learned")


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
    media = torch.randn(3, *grid.shape, generator=torch.Generator().manual_seed(0))
    view, z, x = resolution(measurement, media), grid.axes["z"][:, None], grid.axes["x"]
    envelope, echo = torch.exp(-((z - 7e-3) ** 2 + x**2) / 3e-3**2), 4 * torch.pi * 0.3e6 / 1540
    truths = torch.stack([envelope * torch.cos(echo * z), envelope * torch.cos(echo * x)]).float()
    seen = torch.stack([view.speckle(truth, 0 * truth, 1.0, torch.zeros_like(view.strengths)) for truth in truths])
    flat, upright = ((seen * truths).sum((1, 2)) / truths.square().sum((1, 2))).tolist()
    assert upright < 0.25 * flat
    assert 0.5 < flat < 1


def test_training_is_seeded_and_gives_a_prior_for_its_array(tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "FIRST_POOL", 4)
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
