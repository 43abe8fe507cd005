"""What the ranks of the tests do. `python rank_jobs.py FOLDER` runs every group and leaves the results in FOLDER.

The ranks are forked from this one process, so that PyTorch is imported once.
"""

import multiprocessing
import os
import shutil
import signal
import sys
import time
from dataclasses import replace
from datetime import timedelta
from functools import cache
from pathlib import Path
from unittest import mock

import small_scans
import torch
import torch._dynamo  # torch.func imports it on first use, which would cost every rank a second
import torch.distributed as dist
from allocations import Allocations

from fwi_torch.api import invert
from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Background, Medium
from fwi_torch.errors import ConvergenceError, FwiError, InputError
from fwi_torch.linalg.cholesky import cholesky
from fwi_torch.method import Method
from fwi_torch.parallel import memory, sharding
from fwi_torch.parallel.sharding import Shards, sharded_over
from fwi_torch.physics import helmholtz
from fwi_torch.physics.helmholtz import Helmholtz, SolverOptions
from fwi_torch.physics.operator import ForwardOperator
from fwi_torch.physics.pairing import Pairing
from fwi_torch.simulation.scan import simulate_scan
from fwi_torch.simulation.spectra import simulate

SIZES, LEARNED_SIZES = (1, 2, 3, 6), (1, 2)
PATIENCE = 420  # s after which a group counts as hung
TISSUE = Background(1540.0, 0.5)
PROBE = Probe.linear(5, 1.4e-3, 0.7e-3, 2e-3)
ACQUISITION = Acquisition.plane_waves(PROBE, [0.15e6, 0.3e6, 0.45e6, 0.6e6], torch.linspace(-0.6, 0.6, 5), 1540)
GRID = Grid(Domain(x=(-4e-3, 4e-3), z=(1e-3, 8e-3)), (28, 32))
DENSE = Method(steps=1, region_attempts=1, admm_iterations=30, cells_per_wavelength=7.0)
IMAGE_ALONE = Method(steps=1, region_attempts=0, admm_iterations=30, cells_per_wavelength=7.0)
TOMOGRAPHY = Method(tomography_steps=1, admm_iterations=30)
MATRIX_FREE = Method(steps=2, max_modes=0, admm_iterations=6, cg_iterations=12, continuation=False)


def true_speed(grid=GRID):
    z, *_, x = torch.meshgrid(*grid.axes.values(), indexing="ij")
    return (1540 + 60 * torch.sigmoid((1.8e-3 - torch.hypot(x - 0.4e-3, z - 4.5e-3)) / 0.1e-3)).float()


def measure(device=None):
    medium = Medium(GRID, true_speed(), torch.full_like(true_speed(), TISSUE.attenuation))
    return simulate(medium, ACQUISITION, TISSUE, noise=0.02, seed=3, device=device)


@cache
def few_waves():
    return small_scans.measured(small_scans.plane_waves([-0.2, -0.1, 0.0, 0.1, 0.2], elements=32))


def derivatives(y_range):
    grid = Grid(Domain(x=(-2e-3, 2e-3), z=(2e-3, 5e-3), y=y_range), (4, 5) if y_range is None else (4, 3, 5))
    forward = ForwardOperator(ACQUISITION.at([1]), grid, TISSUE)
    generator = torch.Generator().manual_seed(0)
    contrast, change = 0.1 * torch.randn(2, *grid.shape, dtype=torch.complex128, generator=generator)
    leaves = [values.clone().requires_grad_() for values in (contrast, ACQUISITION.weights()[1], torch.ones(5) + 0j)]
    data = forward(*leaves)
    (data - 1e-3).abs().square().sum().backward()
    pushed = torch.func.jvp(forward, (contrast,), (change,))[1]
    rows = torch.func.jacrev(lambda real: forward(real)[0, 0, :2].imag)(contrast.real)
    return [data.detach(), *(leaf.grad for leaf in leaves), pushed, rows]


def with_mixtures():
    """Under a dense array, whose lowest frequency has fewer sources than six ranks: their counts, and a few steps."""
    acquisition = Acquisition.plane_waves(Probe.linear(16, 0.2e-3, 0.2e-3), [0.05e6, 0.6e6], [-0.3, 0.0, 0.3], 1540)
    forward = ForwardOperator(acquisition, GRID, TISSUE, SolverOptions(tolerance=1e-2))
    contrast = TISSUE.contrast(true_speed()).requires_grad_()
    (data := forward(contrast)).abs().square().sum().backward()
    counts = [forward.equation(index, data.dtype, data.device).pairing.count for index in range(2)]
    measurement = Measurement(data.detach(), acquisition, TISSUE, GRID.domain)
    with mock.patch.object(sharding, "LONG_ROW", 100):
        speed = invert(measurement, replace(IMAGE_ALONE, steps=2, jacobian_refresh=2, noise=0.02)).speed
    return counts, data.detach(), contrast.grad, speed


def estimate_and_peak(_folder):
    """The bytes of a gradient, with batches so small that the fields outweigh them."""
    acquisition = Acquisition.plane_waves(Probe.linear(32, 1.4e-3, 0.7e-3), [0.6e6, 0.7e6, 0.8e6], [0.0], 1540)
    grid = Grid(Domain(x=(-12e-3, 12e-3), z=(1e-3, 18e-3)), (30, 40))
    forward, contrast = ForwardOperator(acquisition, grid, TISSUE), torch.full(grid.shape, 0.02, requires_grad=True)
    with (
        mock.patch.object(memory, "CPU_BATCH_BYTES", 2**14),
        mock.patch.object(helmholtz, "require_memory") as check,
        Allocations() as run,
    ):
        forward(contrast).abs().sum().backward()
    return check.call_args.args[0], run.peak


def scan_derivatives():
    speed = true_speed().double().requires_grad_()
    samples = simulate_scan(Medium(GRID, speed, torch.zeros(GRID.shape)), ACQUISITION, lens_thickness=1e-3).samples
    samples.square().sum().backward()
    return [samples.detach(), speed.grad]


def collectives():
    shards, whole = Shards.current(), torch.arange(20.0).reshape(5, 4) * (1 + 2j)
    own, pairing = whole[shards.part(5)], Pairing(1.0, 5, (2, 2), shards)
    columns = list(((shards.rank + 1) * whole).T)
    shards.sum_in_turn(columns)
    return {
        "sums in turn": columns[shards.rank :: shards.size],
        "whole": pairing.whole(pairing.slab(own.unflatten(1, (2, 2)))),
        "gather": shards.gather(own.conj(), 5).resolve_conj(),
        "transpose": shards.transpose(own, 5),
        "transpose back": shards.transpose_back(whole[:, shards.part(4)], 4),
        "sum": shards.sum(own.sum(0)),
        "largest": shards.largest(float(shards.rank)),
        "agree": shards.agree(torch.tensor([shards.rank + 7])),
    }


def factors():
    """The error of a shared factor of several panels, that of a mended one, and the message for a matrix with none."""
    rows = torch.randn(700, 900, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    matrix, message = rows @ rows.T, None
    try:
        cholesky(matrix - 1e5 * torch.diag(torch.arange(700) == 300), Shards.current())
    except ConvergenceError as error:
        message = str(error)
    error = (cholesky(matrix.tril(), Shards.current()) - torch.linalg.cholesky(matrix)).abs().max()
    singular = rows[:, :400] @ rows[:, :400].T - 1e-11 * torch.eye(700)
    mended = cholesky(singular.tril(), Shards.current())
    return float(error), float((mended @ mended.T - singular).abs().max()), message


def refusals():
    """The messages of errors that every rank must raise, and the number of fields that this rank holds."""
    options, messages = SolverOptions(max_iterations=50), {}
    solver = Helmholtz(PROBE, GRID.domain, TISSUE, 0.25e6, options, torch.complex64, torch.device("cpu"))
    rhs = solver.incident * (torch.nan if solver.shards.rank == solver.shards.size - 1 else 1)
    try:
        solver.solve(torch.zeros(solver.grid.shape) + 0j, rhs)
    except ConvergenceError as error:
        messages["one rank's solve"] = str(error)
    forward, contrast = ForwardOperator(ACQUISITION.at([0]), GRID, TISSUE), TISSUE.contrast(true_speed())
    try:
        torch.autograd.functional.vhp(lambda values: forward(values).abs().sum(), contrast, contrast)
    except InputError as error:
        messages["second derivative"] = str(error)
    return messages, len(solver.incident)


def textures_of(model):
    return {"maps": model.speckle + model.mottle, **model.variances}


def everything(folder):
    shards = Shards.current()
    if (shards.size, shards.rank) == (2, 1):
        time.sleep(2)  # a rank that starts late
    measurement, reports = measure(), []
    checkpoint = folder / f"written_on_{shards.size}.pt"

    def record(report):
        reports.append(report)
        if shards.rank == 0 and "regions" in report.scalars and not checkpoint.exists():
            shutil.copy(checkpoint.with_suffix(".live"), checkpoint)

    found = {
        "data": measurement.data,
        "dense": invert(measurement, DENSE, callbacks=[record], checkpoint=checkpoint.with_suffix(".live")).speed,
        "regions": max(report.scalars.get("regions", 0) for report in reports),
        "steps": len(reports),
        "textures": textures_of(reports[-1].current.parts),
        "factors": factors(),
        "matrix-free": invert(measurement, MATRIX_FREE).speed,
        "hybrid": invert(measurement, replace(MATRIX_FREE, jacobian_refresh=2)).speed,
        "learned": invert(measurement, IMAGE_ALONE, "learned").speed if shards.size in LEARNED_SIZES else None,
        "tomography": invert(few_waves(), TOMOGRAPHY).speed,
        "2D": derivatives(None),
        "scan": scan_derivatives(),
        "3D": derivatives((-1e-3, 1e-3)),
        "collectives": collectives(),
        "mixtures": with_mixtures(),
    }
    found["refusals"], found["fields"] = refusals()
    return found


def resume(folder, written_on):
    steps = []
    result = invert(measure(), DENSE, callbacks=[steps.append], checkpoint=folder / f"written_on_{written_on}.pt")
    return {"speed": result.speed, "steps": [report.step for report in steps]}


def lose_a_rank(_folder):
    def die(_report):
        if Shards.current().rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        invert(measure(), DENSE, callbacks=[die])
    except RuntimeError as error:
        return {"error": str(error)}
    return {"error": None}


def trained(_folder):
    """A network's gradients over two media, which under DDP are each on a rank of their own."""
    shards, grid = Shards.current(), Grid(GRID.domain, (6, 6))
    torch.manual_seed(0)
    network, inputs = torch.nn.Linear(3, grid.size), torch.randn(2, 3)
    model = torch.nn.parallel.DistributedDataParallel(network) if shards.size > 1 else network
    found = {}
    for group in ("none", None):
        forward = ForwardOperator(ACQUISITION.at([1]), grid, TISSUE, group=group)
        network.zero_grad()
        losses = [forward(0.05 * maps.view(grid.shape)).abs().square().sum() for maps in model(inputs[shards.part(2)])]
        torch.stack(losses).mean().backward()
        found[str(group)] = network.weight.grad.clone()
    return found


def in_a_subgroup(_folder):
    """The last two ranks share an inversion, so their numbers in the group are not their own."""
    group = dist.new_group([1, 2])
    if dist.get_rank() == 0:
        return None
    with sharded_over(group):
        measurement = measure()
    return invert(measurement, DENSE, group=group).speed


def disagree(_folder):
    """What two ranks that differ in some way end with."""
    rank, measurement, found = Shards.current().rank, measure(), {}

    def failing(image):
        if rank == 1:
            raise ValueError("a bad weight")
        return image

    def different_losses():
        contrast = TISSUE.contrast(true_speed()).requires_grad_()
        ForwardOperator(ACQUISITION.at([0]), GRID, TISSUE)(contrast)[0, rank].abs().sum().backward()

    def wait_alone(exchange):
        dist.barrier()  # making the group has the same limit
        impatient = dist.new_group(timeout=timedelta(seconds=1))
        try:
            with sharded_over(impatient) as shards:
                exchange(shards) if rank == 0 else time.sleep(2)
        finally:
            dist.barrier()

    found["turns"] = []
    for task in Shards.current().take_turns(5):
        found["turns"].append(task)
        if task in (1, 4):  # task 1 lasts until the last has begun
            dist.barrier()
    found["rounding"] = invert(measurement, IMAGE_ALONE, ["tv", lambda image: image * (1 + 1.2e-7 * rank)]).speed
    for name, call in {
        "prior": lambda: invert(measurement, IMAGE_ALONE, failing),
        "data": lambda: invert(replace(measurement, data=measurement.data * (1 + rank)), IMAGE_ALONE),
        "losses": different_losses,
        "timeout in a sum": lambda: wait_alone(lambda shards: shards.largest(1.0)),
        "timeout in a gather": lambda: wait_alone(lambda shards: shards.gather(torch.ones(1), 2)),
        "timeout in a trade": lambda: wait_alone(lambda shards: shards.transpose(torch.ones(1, 2), 2)),
    }.items():
        try:
            call()
        except FwiError as error:
            found[name] = str(error)
    return found


def _rank(folder, name, rank, size, job, arguments):
    if size > 1:
        dist.init_process_group("gloo", (folder / f"{name}.store").as_uri(), rank=rank, world_size=size)
    torch.save(job(folder, *arguments), folder / f"{name}.{rank}.result")
    if size > 1 and job not in (lose_a_rank, disagree, in_a_subgroup):
        dist.destroy_process_group()


def run_groups(folder, groups):
    """Run groups of (name, size, job, *arguments) side by side, and end any rank that outlasts `PATIENCE`."""
    fork, deadline = multiprocessing.get_context("fork"), time.monotonic() + PATIENCE
    ranks = [
        fork.Process(target=_rank, args=(folder, name, rank, size, job, arguments))
        for name, size, job, *arguments in groups
        for rank in range(size)
    ]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(max(0, deadline - time.monotonic()))
        process.kill()


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    few_waves()  # made once, before the ranks fork
    results = Path(sys.argv[1]).resolve()
    run_groups(results, [(f"all_{size}", size, everything) for size in SIZES])
    run_groups(results, [("from_3", 1, resume, 3), ("from_1", 2, resume, 1), ("lost", 3, lose_a_rank)])
    run_groups(results, [("subgroup", 3, in_a_subgroup), ("memory", 2, estimate_and_peak)])
    run_groups(results, [("trained_1", 1, trained), ("trained_2", 2, trained), ("disagree", 2, disagree)])
