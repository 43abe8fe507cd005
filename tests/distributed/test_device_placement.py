"""Heavy work stays on the chosen device. Stand-ins check that without a GPU; the last tests need one."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import rank_jobs
import small_scans
import torch
from rank_jobs import ACQUISITION, DENSE, GRID, MATRIX_FREE, PROBE, TISSUE
from stand_in_devices import META, PRETEND, PretendDevice, StrictMeta, on_host

from fwi_torch.api import invert
from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError
from fwi_torch.linalg import spectral
from fwi_torch.linalg.cg import ConjugateGradients
from fwi_torch.parallel import sharding
from fwi_torch.parallel.memory import batch_size
from fwi_torch.physics.helmholtz import Helmholtz, SolverOptions
from fwi_torch.physics.jacobian import Fields, Jacobian
from fwi_torch.physics.operator import ForwardOperator
from fwi_torch.priors.base import PriorContext
from fwi_torch.priors.tv import REWEIGHT_INTERVAL, TotalVariation
from fwi_torch.result import Result
from fwi_torch.simulation.scan import simulate_scan
from fwi_torch.simulation.spectra import simulate
from fwi_torch.waveform.regions import boundary

BOX = Domain(x=(-2e-3, 2e-3), z=(2e-3, 4e-3), y=(-1e-3, 1e-3))
both_spaces = pytest.mark.parametrize("grid", [GRID, Grid(BOX, (4, 3, 5))], ids=["2D", "3D"])
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def meta_equation(grid):
    return Helmholtz(PROBE, grid.domain, TISSUE, 0.3e6, SolverOptions(), torch.complex64, META)


def test_the_stand_ins_catch_a_stray_tensor():
    for mode, device in ((StrictMeta(), META), (PretendDevice(), PRETEND)):
        with mode:
            assert (torch.ones(2, 2).to(device) * torch.tensor(2.0)).device == device
            with pytest.raises(AssertionError, match="mixes host and device"):
                torch.ones(2, 2, device=device) @ (2 * torch.eye(2))


@both_spaces
def test_the_operator_and_its_gradient_stay_on_the_device(grid):
    contrast = torch.zeros(grid.shape, device=META, requires_grad=True)
    with StrictMeta():
        data = ForwardOperator(ACQUISITION.at([0]), grid, TISSUE)(contrast, gains=torch.ones(5))
        data.abs().sum().backward()
    assert data.device == contrast.grad.device == META


@both_spaces
@pytest.mark.parametrize("iterations", [1, 3])
def test_a_preconditioned_solve_reads_one_value_per_iteration(grid, iterations):
    equation = meta_equation(grid)
    # The first read chooses the sweep, and the second is the residual of the start.
    with StrictMeta(lambda reads: 0.5 if reads < 2 + iterations else 0.0) as device:
        solution = equation.solve(equation.incident[0], equation.incident, equation.incident)
    assert (solution.iterations, device.reads, solution.value.device) == (iterations, 2 + iterations, META)


def test_conjugate_gradients_read_their_residual_now_and_then():
    rhs = torch.ones(40, device=META)
    with StrictMeta(lambda _: 0.5) as device:
        solution = ConjugateGradients(lambda x: 2 * x, lambda x: x, 20, rhs).solve(rhs, 1e-4, 20)
    assert (solution.iterations, device.reads) == (20, 5)


@both_spaces
def test_jacobian_products_and_tv_never_reach_the_host(grid):
    equation, blank = meta_equation(grid), torch.zeros(1, 5, 5, dtype=torch.complex64, device=META)
    jacobian = Jacobian([Fields(equation, equation.incident, equation.incident, blank[0], 0)], blank, blank, grid.shape)
    image, prior = torch.zeros(3, *grid.shape, device=META), TotalVariation()
    context = PriorContext(1.0, image[0], TISSUE.speed)
    with StrictMeta() as device:
        image = jacobian.adjoint(jacobian(image))
        for iteration in (0, REWEIGHT_INTERVAL - 1):
            image = prior.merge(prior.proximal(prior.split(image), replace(context, iteration=iteration)))
    assert (image.device, device.reads) == (META, 0)


def test_a_scan_and_its_gradient_stay_on_the_device():
    with PretendDevice():
        acquisition = Acquisition.single_elements(Probe.linear(2, 1e-3, 0.7e-3), [0.3e6, 0.6e6])
        speed = torch.full(GRID.shape, 1540.0).to(PRETEND).requires_grad_()
        scan = simulate_scan(Medium(GRID, speed, torch.zeros(GRID.shape)), acquisition, lens_thickness=1e-3, noise=0.1)
        scan.samples.square().sum().backward()
        assert scan.samples.device == speed.grad.device == PRETEND


def whole_run(case, device, folder):
    """Simulate and invert, with every input made afresh on the host."""
    if case == "tomography":
        measurement = small_scans.measured(
            replace(rank_jobs.few_waves().echoes.recording, probe=Probe.linear(32, 0.3e-3, 0.27e-3))
        )
        return invert(measurement, rank_jobs.TOMOGRAPHY, device=device, checkpoint=folder / "checkpoint.pt").speed
    grid = Grid(BOX, (8, 8, 16)) if case == "3D" else GRID
    probe = Probe.linear(5, 1.4e-3, 0.7e-3, 2e-3)
    acquisition = Acquisition.plane_waves(probe, [0.2e6, 0.4e6], [-0.6, -0.3, 0.0, 0.3, 0.6], TISSUE.speed)
    speed = rank_jobs.true_speed(grid)
    medium = Medium(grid, speed, torch.full_like(speed, 0.5))
    measurement = simulate(medium, acquisition, TISSUE, noise=0.02, device=device)
    method, keys = DENSE, {"device": device, "checkpoint": folder / "checkpoint.pt"}
    if case == "hybrid":
        method = replace(MATRIX_FREE, complex_unknown=True, jacobian_refresh=2, steps=2)
    elif case == "calibrated":
        keys["calibration"] = "elements"
        mask = torch.arange(5, device="cpu") != 3
        measurement = replace(
            measurement, mask=mask, initial_speed=speed.lerp(torch.full_like(speed, TISSUE.speed), 0.9)
        )
    elif case == "learned":
        keys["prior"] = "learned"
    return invert(measurement, method, **keys).speed


@pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
@pytest.mark.parametrize("case", ["regions", "hybrid", "calibrated", "learned", "3D", "tomography"])
def test_a_whole_inversion_never_mixes_host_and_device(case, tmp_path, monkeypatch):
    rank_jobs.few_waves()
    for cached in (
        spectral._blur,
        spectral._wavenumbers,
        boundary.constant,
    ):  # what was cached outside the mode bears no mark
        cached.cache_clear()
    from_numpy = torch.from_numpy
    monkeypatch.setattr(torch, "from_numpy", lambda array: on_host(from_numpy(array)))
    with PretendDevice():
        speed = whole_run(case, PRETEND, tmp_path)
        assert speed.device == torch.device("cpu")
    assert (speed - TISSUE.speed).abs().max() > 1


@pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
@pytest.mark.parametrize("case", ["regions", "tomography"])
def test_a_whole_inversion_ignores_the_default_device(case, tmp_path):
    rank_jobs.few_waves()
    with META:
        speed = whole_run(case, "cpu", tmp_path)
    assert (speed - TISSUE.speed).abs().max() > 1


def test_a_gpu_gets_larger_batches():
    assert batch_size(2**20, torch.device("cuda")) >= 100 * batch_size(2**20, torch.device("cpu"))
    assert batch_size(2**40, torch.device("cuda")) == 1


def test_a_missing_gpu_is_refused():
    with pytest.raises(InputError, match="use device=cpu"):
        sharding.resolve_device(f"cuda:{torch.cuda.device_count()}")


@pytest.mark.parametrize(
    ("gpus", "asked", "backend", "device"),
    [
        (4, "auto", "nccl", "cuda:3"),
        (4, "cuda", "nccl", "cuda:3"),
        (4, "cuda:1", "gloo", "cuda:1"),
        (4, "cpu", "gloo", "cpu"),
        (2, "cuda", "gloo", "cuda:1"),
        (2, "auto", "gloo", "cpu"),
    ],
)
def test_nccl_is_chosen_only_with_a_gpu_per_rank(gpus, asked, backend, device, monkeypatch):
    calls = []
    for name, value in {"WORLD_SIZE": "8", "LOCAL_WORLD_SIZE": "4", "LOCAL_RANK": "3"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)  # no kernel is tried on these GPUs
    monkeypatch.setattr(torch.cuda, "set_device", calls.append)
    monkeypatch.setattr(sharding.dist, "is_nccl_available", lambda: True)
    monkeypatch.setattr(sharding.dist, "init_process_group", lambda name, device_id: calls.append((name, device_id)))
    monkeypatch.setattr(sharding.dist, "destroy_process_group", lambda: calls.append("destroyed"))
    with sharding.process_group(asked) as chosen:
        assert chosen == torch.device(device)
    joined = (backend, chosen if backend == "nccl" else None)
    assert calls == [chosen] * (device != "cpu") + [joined, "destroyed"]


@needs_gpu
@both_spaces
def test_cuda_gives_the_cpus_data_and_gradient(grid):
    def data_and_gradient(device):
        contrast = TISSUE.contrast(rank_jobs.true_speed(grid)).to(device, torch.complex128).requires_grad_()
        data = ForwardOperator(ACQUISITION, grid, TISSUE)(contrast)
        assert data.device.type == device
        return data.cpu(), torch.autograd.grad(data.abs().square().sum(), contrast)[0].cpu()

    for found, expected in zip(data_and_gradient("cuda"), data_and_gradient("cpu"), strict=True):
        assert (found - expected).norm() < 1e-8 * expected.norm()


@needs_gpu
@pytest.mark.parametrize("method", [DENSE, MATRIX_FREE], ids=["dense", "matrix-free"])
def test_cuda_gives_the_cpus_inversion(method):
    found, expected = (invert(rank_jobs.measure(device), method, device=device).speed for device in ("cuda", "cpu"))
    assert (found - expected).abs().max() < 0.5


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_two_gpus_under_nccl_give_the_result_of_one(tmp_path):
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    script = [Path(__file__).parents[2] / "scripts" / "invert.py", "+scenario=tiny", "device=cuda"]
    for ranks in (1, 2):
        command = [*launch, f"--nproc-per-node={ranks}", *script, f"output_dir={tmp_path / str(ranks)}"]
        subprocess.run(command, env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)}, check=True, timeout=300)
    one, two = (Result.load(tmp_path / ranks / "result.npz").speed for ranks in "12")
    assert (one - two).abs().max() < 0.5
