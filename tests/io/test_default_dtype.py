"""Every public call works under a default dtype of float64, which importing another library may have set."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import fwi_torch as fwi

pytestmark = pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")

DOMAIN = fwi.Domain(x=(-3e-3, 3e-3), z=(1e-3, 6e-3))
BRIEF = {"steps": 1, "admm_iterations": 4, "tomography_steps": 1}


@pytest.fixture(autouse=True)
def _in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def low_band():
    return fwi.Acquisition.plane_waves(fwi.Probe.linear(8, 0.8e-3, 0.7e-3), [3e5, 5e5], torch.linspace(-1, 1, 7), 1540)


def disc(dtype=torch.float64):
    grid = fwi.Grid.covering(DOMAIN, 0.4e-3)
    inside = torch.hypot(grid.axes["z"][:, None] - 3.5e-3, grid.axes["x"]) < 1.5e-3
    speed = torch.where(inside, 1600.0, 1540.0).to(dtype)
    return fwi.Medium(grid, speed, torch.zeros_like(speed))


def measured():
    return fwi.simulate(disc(), low_band(), fwi.Background(1540), noise=0.02)


class Image(nn.Module):
    def __init__(self):
        super().__init__()
        self.values = nn.Parameter(torch.zeros(1, 1, 4, 4))

    def forward(self):
        return self.values


def assert_finite(*tensors):
    assert all(values.isfinite().all() and values.any() for values in tensors)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_operators_follow_their_input(dtype):
    medium, background = disc(dtype), fwi.Background(1540)
    speed = medium.speed.requires_grad_()
    data = fwi.ForwardOperator(low_band(), medium.grid, background)(background.contrast(speed))
    fields = fwi.OneWayPropagator(medium.grid, [2e6])(speed, torch.ones(1, medium.grid.shape[1]))
    assert data.dtype == fields.dtype == dtype.to_complex()
    assert_finite(*(torch.autograd.grad(values.abs().sum(), speed)[0] for values in (data, fields)))


def test_the_waveform_fit_and_its_result(tmp_path):
    fwi.save_measurement(tmp_path / "scan.npz", measured())
    result = fwi.invert(fwi.load(tmp_path / "scan.npz"), replace(fwi.load_method("default"), admm_iterations=25))
    assert result.mean_speed(fwi.Outline.ellipse((0, 3.5e-3), 1e-3)).speed == pytest.approx(1600, abs=15)
    assert np.isfinite(fwi.score(result.grid, result.speed, result.attenuation, disc())["rmse"])
    assert result.plot(disc()).axes
    result.save(tmp_path / "result.npz")
    for stored in (fwi.Result.load(tmp_path / "result.npz"), fwi.load_medium(tmp_path / "result.npz")):
        assert torch.allclose(stored.speed.float(), result.speed.float())


@pytest.mark.parametrize(
    "prior",
    [
        lambda: fwi.Denoiser(nn.Conv2d(1, 1, 1)),
        lambda: fwi.Denoiser(nn.Conv2d(1, 1, 1).float()),
        lambda: fwi.Energy(lambda image: image.square().mean(), steps=1),
        lambda: fwi.Generator(Image(), steps=1),
        lambda: "learned",
    ],
    ids=["denoiser", "single denoiser", "energy", "generator", "learned"],
)
def test_priors(prior):
    assert_finite(fwi.invert(measured(), replace(fwi.load_method("tv"), **BRIEF), prior()).speed - 1540)


def test_phantoms_and_their_dataset():
    assert_finite(fwi.random_phantom(1, DOMAIN).draw(0.3e-3).speed)
    assert_finite(fwi.PhantomDataset(low_band(), DOMAIN, 1, 0.4e-3)[0]["data"])


def test_a_scan_with_its_reference_and_frames(tmp_path):
    grid, probe = fwi.Grid(fwi.Domain(x=(-5e-3, 5e-3), z=(0, 10e-3)), (2, 2)), fwi.Probe.linear(32, 0.3e-3, 0.27e-3)
    waves = fwi.Acquisition.plane_waves(probe, [2.4e6, 4.6e6], torch.linspace(-0.25, 0.25, 5), 1540)
    scan = fwi.simulate_scan(fwi.Medium(grid, torch.full((2, 2), 1550.0), torch.zeros(2, 2)), waves)
    measurement = fwi.load(fwi.ChannelData(**vars(scan)), {"background_speed": 1540})
    fwi.save_measurement(tmp_path / "scan.npz", measurement)
    reference = fwi.Reference(measurement, 1550)
    result = fwi.invert_frames(fwi.load_frames(tmp_path / "scan.npz"), fwi.Method(**BRIEF), reference=reference)
    assert result.fit == "tomography"
    assert result.mean_speed(fwi.Outline.ellipse((0, 5e-3), 2e-3)).speed == pytest.approx(1550, abs=25)
    assert_finite(result.attenuation)
