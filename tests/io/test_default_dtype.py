"""Every public call works under a default dtype of float64, which importing another library may have set."""

import ast
import inspect
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from write_interface import find, public_names

import fwi_torch as fwi
from fwi_torch import phantoms
from fwi_torch.api import check_inversion
from fwi_torch.io import measurement_file, medium_file, outline_file
from fwi_torch.io.containers.opening import open_tree
from fwi_torch.io.options import Options
from fwi_torch.parallel.sharding import process_group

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


def clinical_band(elements):
    probe = fwi.Probe.linear(elements, 0.3e-3, 0.27e-3)
    return fwi.Acquisition.plane_waves(probe, [2.4e6, 4.6e6], torch.linspace(-0.25, 0.25, 5), 1540)


def disc(dtype=torch.float64):
    grid = fwi.Grid.covering(DOMAIN, 0.4e-3)
    inside = torch.hypot(grid.axes["z"][:, None] - 3.5e-3, grid.axes["x"]) < 1.5e-3
    speed = torch.where(inside, 1600.0, 1540.0).to(dtype)
    return fwi.Medium(grid, speed, torch.zeros_like(speed))


def measured():
    return fwi.simulate(disc(), low_band(), fwi.Background(1540), noise=0.02)


@dataclass(frozen=True)
class Maps:
    speed: torch.Tensor
    is_done: bool = False


class Image(nn.Module):
    def __init__(self):
        super().__init__()
        self.values = nn.Parameter(torch.zeros(1, 1, 4, 4))

    def forward(self):
        return self.values


def assert_finite(*tensors):
    assert all(values.isfinite().all() and values.any() for values in tensors)


def test_this_file_uses_every_public_name():
    """Members too. Errors, constants and the types that only describe a user's stage compute nothing."""
    nodes = list(ast.walk(ast.parse(Path(__file__).read_text(encoding="utf-8"))))
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {node.id for node in nodes if isinstance(node, ast.Name)} | {"forward"}  # by calling its module
    missing = []
    for path in public_names():
        found, names = find(path), path.split(":")[1].split(".")
        is_error = inspect.isclass(found) and issubclass(found, Exception)
        if (callable(found) or isinstance(found, property)) and not is_error and names[0] != "Stage":
            missing += [] if names[-1] in used else [path]
    assert missing == []


def test_the_geometry():
    grid, probe, background = disc().grid, low_band().probe, fwi.Background(1540, 0.5)
    assert (DOMAIN.axis_names, DOMAIN.ndim, grid.ndim, len(DOMAIN.ranges)) == (("z", "x"), 2, 2, 2)
    assert grid.size * grid.cell_volume == pytest.approx(DOMAIN.lengths[0] * grid.spacing[1] * grid.shape[1])
    focused = fwi.Acquisition.focused_waves(probe, [3e5], [[0.0, 5e-3]], 1540)
    assert_finite(focused.weights(), fwi.Acquisition.single_elements(probe, [3e5, 4e5]).at([1]).weights())
    assert background.wavenumber(1e6).real == pytest.approx(2 * np.pi * 1e6 / 1540)
    torch.testing.assert_close(background.maps(background.contrast(disc().speed))[0], disc().speed)
    triangle = fwi.Outline.polygon([(-2e-3, 2e-3), (2e-3, 2e-3), (0, 5e-3)])
    assert float(triangle.on(grid).double().mean()) == pytest.approx(0.2, rel=0.1)


def test_the_files(tmp_path):
    measurement, medium = fwi.Measurement(measured().data.numpy(), low_band(), fwi.Background(), DOMAIN).at([1]), disc()
    fwi.save_measurement(tmp_path / "scan.h5", measurement)
    medium_file.save_medium(tmp_path / "medium.mat", medium)
    np.savez(mask := tmp_path / "mask.npz", mask=medium.speed > 1570, **medium.grid.axes)
    with open_tree(tmp_path / "scan.h5") as root, open_tree(tmp_path / "medium.mat") as maps:
        assert measurement_file.is_measurement_file(root)
        found = measurement_file.read_measurement(root, Options())
        assert medium_file.read_grid(maps, 2) == medium.grid
    torch.testing.assert_close(found.data, measurement.data, check_dtype=False)
    for outline in medium_file.load_outline(mask), outline_file.load_outlines(mask)[1]:
        assert outline.on(medium.grid).double().mean() == (medium.speed > 1570).double().mean()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_solvers_parts_follow_their_input(dtype, monkeypatch):
    medium, background = disc(dtype), fwi.Background(1540)
    operator = fwi.ForwardOperator(low_band().at([0]), medium.grid, background, fwi.SolverOptions().refined(1.1))
    linear = operator.linearise(background.contrast(medium.speed))
    assert isinstance(linear, fwi.LinearisedOperator)
    gradient = linear.adjoint(linear.jacobian(linear.contrast)).real[None]
    admm = fwi.ADMM([fwi.Method().total_variation(), torch.tanh], 0 * gradient, level=2.0)
    image = admm.step(lambda rhs: fwi.conjugate_gradients(lambda own: own + admm.penalty(own), rhs + gradient))
    weight = torch.ones((), requires_grad=True)
    layer = fwi.GaussNewtonLayer(operator, fwi.TotalVariation(weight), steps=1, updates=2, tolerance=1e-2)
    speed = layer(linear.data)
    monkeypatch.setitem(sys.modules, "deepinv.physics", SimpleNamespace(Physics=nn.Module))
    physics = fwi.deepinv_physics(operator)
    projected = physics.A_adjoint(physics.A(0.5 + (medium.speed[None, None] - 1540) / 400))
    assert {values.dtype for values in (gradient, admm.spectrum, image, speed, projected)} == {dtype}
    assert operator.equation(0, linear.data.dtype, speed.device) is not None
    assert_finite(image, projected - 0.5, *torch.autograd.grad(speed.square().sum(), weight))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_priors_maps_follow_their_input(dtype):
    image = disc(dtype).speed[None] - 1540
    for prior in fwi.TotalVariation(), fwi.Denoiser(torch.tanh), fwi.Generator(Image(), steps=1):
        assert isinstance(prior, fwi.Prior)
        assert prior.stiffness > 0, prior.name
        found = prior.merge(prior.proximal(prior.split(image), fwi.PriorContext(2.0, 0 * image[0], 1540.0)))
        assert found.dtype == prior.spectrum(image[0, :2]).dtype == dtype
        assert_finite(found)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_operators_follow_their_input(dtype):
    medium, background = disc(dtype), fwi.Background(1540)
    speed = medium.speed.requires_grad_()
    data = fwi.ForwardOperator(low_band(), medium.grid, background)(background.contrast(speed))
    propagator, surface = fwi.OneWayPropagator(medium.grid, [2e6]), torch.ones(1, medium.grid.shape[1])
    fields = propagator(speed, surface) + propagator.through(speed)(surface)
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


def test_a_users_stage_with_a_start_and_a_resume(tmp_path):
    class Faster:
        def memory(self):
            return 0

        def start(self, estimate):
            return Maps(estimate.speed + torch.ones(estimate.grid.shape))

        def step(self, state):
            grid, speed = fwi.Grid(DOMAIN, state.speed.shape), state.speed
            estimate = fwi.Estimate(grid, speed, 0 * speed, 0 * speed, 1.0, torch.ones(2), torch.ones(2, 8) + 0j)
            return Maps(speed, True), estimate, fwi.Report(1.0, {}, {})

        def done(self, state):
            return state.is_done

    method, reports = replace(fwi.load_method("tv"), **BRIEF), []
    with process_group("cpu") as device:
        pipeline = check_inversion(measured(), method, device=device, before=[Faster()], initial=disc())
        first, again = (pipeline.run([reports.append], tmp_path / "checkpoint.pt") for _ in range(2))
    assert isinstance(reports[0], fwi.StepReport)
    assert fwi.Result.of(reports[0].current).speed.max() == pytest.approx(1601)
    torch.testing.assert_close(again.speed, first.speed)


def test_phantoms_and_their_dataset():
    shapes = (
        phantoms.Layer(top=1.5e-3, bottom=2e-3, top_waves=(phantoms.Wave(1e-4, 2e-3),), speed=1480, known=True),
        phantoms.Blob(centre=(2e-3, 5e-3), sigma=0.4e-3, speed=1560),
        phantoms.Ellipse(centre=(0, 4e-3), radius=1e-3, lobes=(phantoms.Lobe(3, 0.1),), speed=1600),
    )
    walled = replace(shapes[2], wall=phantoms.from_mapping(phantoms.Wall, {"thickness": 2e-4, "speed": 1620}))
    assert walled.radii == (1e-3, 1e-3)
    phantom = phantoms.Phantom(DOMAIN, fwi.Background(), (*shapes[:2], walled), speckle=3.0)
    assert (len(phantom.layers), len(phantom.blobs), len(phantom.lesions)) == (1, 1, 1)
    assert_finite(phantom.draw(0.3e-3).speed - 1540, phantom.echogenicity(0.3e-3), phantom.initial_speed(0.3e-3))
    assert_finite(fwi.random_phantom(1, DOMAIN).draw(0.3e-3).speed)
    for echoes, acquisition in (False, low_band()), (True, clinical_band(8)):
        dataset = fwi.PhantomDataset(acquisition, DOMAIN, 1, 0.4e-3, echoes=echoes)
        assert dataset.phantom(0).domain == DOMAIN
        assert_finite(dataset.measurement(dataset[0]["data"]).data)


def test_a_scan_with_its_reference_and_frames(tmp_path):
    grid, waves = fwi.Grid(fwi.Domain(x=(-5e-3, 5e-3), z=(0, 10e-3)), (2, 2)), clinical_band(32)
    scan = fwi.simulate_scan(fwi.Medium(grid, torch.full((2, 2), 1550.0), torch.zeros(2, 2)), waves)
    measurement = fwi.load(fwi.ChannelData(**vars(scan.detach())), {"background_speed": 1540})
    fwi.save_measurement(tmp_path / "scan.npz", measurement)
    reference = fwi.Reference(measurement, 1550)
    result = fwi.invert_frames(fwi.load_frames(tmp_path / "scan.npz"), fwi.Method(**BRIEF), reference=reference)
    assert result.fit == "tomography"
    assert result.mean_speed(fwi.Outline.ellipse((0, 5e-3), 2e-3)).speed == pytest.approx(1550, abs=25)
    assert result.has_attenuation
    assert np.isfinite(result.mean_attenuation(fwi.Outline.ellipse((0, 5e-3), 2e-3))).all()
    loss = fwi.TomographyLoss(measurement, reference)
    for dtype in torch.float32, torch.float64:
        start = torch.full(loss.grid.shape, 1540.0, dtype=dtype, requires_grad=True)
        assert loss.linearise(start.detach(), coarse=True)(start).dtype == dtype
        assert_finite(*torch.autograd.grad(loss(start), start))
    assert_finite(fwi.GaussNewtonLayer(loss, steps=1, updates=1, tolerance=1e-1)(loss.echoes) - loss.speed)
