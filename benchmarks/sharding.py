"""One rank against two, of one thread each, and a model of 8 and 64 GPUs from the measured work and bytes.

    python benchmarks/sharding.py [--tiny] [--jobs gradient-3d ...] [--repeats N]

It needs two idle cores. The ranks are gloo processes on loopback. Repeats alternate between one rank and two, and the
fastest of each counts.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import pickle
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import fwi_torch as fwi
from fwi_torch.optim import dense
from fwi_torch.physics import helmholtz, hessian
from fwi_torch.sharding import Shards

JOBS = ("gradient-3d", "inversion-3d", "inversion-2d")
# The model's assumptions. None of them is measured.
GPU_GAIN = {"sharded": 40.0, "replicated": 5.0}  # over one CPU thread; replicated work has smaller kernels
BANDWIDTH = {8: 100e9, 64: 12.5e9}  # bytes per second and rank: within a node, and between nodes
LATENCY = 10e-6  # s per collective and per doubling of the ranks


def make_job(name: str, elements: int, tiny: bool) -> Callable[[], object]:
    """The work to time. An inversion's data are simulated beforehand."""
    if name == "inversion-2d":
        half = 4e-3 if tiny else 12e-3
        domain, probe = fwi.Domain((-half, half), (1e-3, 1.6 * half)), fwi.Probe.linear(elements, 0.78e-3, 0.7e-3)
        frequencies, radius, method = [0.2e6, 0.4e6, 0.6e6, 0.8e6], half / 2.5, fwi.load_method("fast")
    else:  # the array, the domain and the frequencies of `spheres_shallow`
        domain = fwi.Domain((-5e-3, 5e-3), (2e-3, 10e-3), (-2e-3, 2e-3))
        probe, radius = fwi.Probe.linear(elements, 0.3e-3, 0.27e-3, 10e-3), 0.8e-3
        frequencies, method = [0.2e6 * order for order in range(1, 11)], fwi.Method()
    background, grid = fwi.Background(1540, 0.7), fwi.Grid.covering(domain, 0.15e-3)
    acquisition = fwi.Acquisition.single_elements(probe, frequencies[:2] if tiny else frequencies)
    cells = torch.stack(torch.meshgrid(*grid.axes.values(), indexing="ij"), -1)
    distance = (cells - torch.tensor(domain.ranges).mean(1)).norm(dim=-1).float()
    speed = 1540 + 80 * torch.sigmoid((radius - distance) / 0.05e-3)
    medium = fwi.Medium(grid, speed, torch.full_like(speed, 0.7))

    def gradient() -> None:
        data = fwi.simulate(medium, acquisition, background, noise=0.02).data
        contrast = (0.5 * background.contrast(speed)).requires_grad_()
        (fwi.ForwardOperator(acquisition, grid, background)(contrast) - data).abs().square().sum().backward()

    if name == "gradient-3d":
        return gradient
    measurement = fwi.simulate(medium, acquisition, background, noise=0.02)
    return lambda: fwi.invert(measurement, replace(method, admm_iterations=10) if tiny else method)


class Ledger:
    """Books each second to the innermost watched call, and each collective's whole array to its kind."""

    def __init__(self) -> None:
        self.reset()
        for owner, name in (
            (helmholtz, "bicgstab"),
            (helmholtz, "element_fields"),
            (helmholtz.Helmholtz, "couple"),
            (helmholtz.Helmholtz, "correlate"),
            (dense, "hessian"),
        ):
            self.watch(owner, name, "sharded")
        blocks = hessian._row_blocks
        hessian._row_blocks = lambda *arguments: list(blocks(*arguments))  # a generator would run after its timer
        self.watch(hessian, "_row_blocks", "replicated")
        self.watch(Shards, "_all_gather", "exchange")
        self.watch(Shards, "_all_to_all", "exchange")
        self.watch(dist, "all_reduce", "exchange", lambda values, *_: values.nbytes)
        self.watch(dist, "all_gather", "exchange", lambda parts, own: len(parts) * own.nbytes)
        self.watch(dist, "all_to_all_single", "exchange", lambda _, own, *__: dist.get_world_size() * own.nbytes)
        self.watch(dist, "broadcast", "exchange", lambda values, _: values.nbytes)
        self.watch(dist, "broadcast_object_list", "exchange", lambda box, _: len(pickle.dumps(box)))

    def reset(self) -> None:
        self.seconds: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()
        self.calls, self.stack, self.since = 0, ["replicated"], time.perf_counter()

    def book(self) -> None:
        now = time.perf_counter()
        self.seconds[self.stack[-1]] += now - self.since
        self.since = now

    def watch(self, owner: object, name: str, kind: str, size: Callable[..., int] | None = None) -> None:
        function = getattr(owner, name)

        def watched(*arguments: Any, **keys: Any) -> Any:
            self.book()
            self.stack.append(kind)
            result = function(*arguments, **keys)
            if size:
                self.bytes[name] += size(*arguments)
                self.calls += 1
            self.book()
            self.stack.pop()
            return result

        setattr(owner, name, watched)


def sent(arrays: dict[str, int], ranks: int) -> float:
    """The bytes that one rank sends for these whole arrays, with ring algorithms."""
    others = (ranks - 1) / ranks
    shares = {"all_reduce": 2 * others, "all_gather": others, "all_to_all_single": others / ranks}
    return sum(size * shares.get(name, 1) for name, size in arrays.items())


def run_rank(rank: int, size: int, folder: Path, jobs: list[str], elements: int, tiny: bool) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", fwi.FwiWarning)
    if size > 1:
        dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=size)
    torch.func.jvp(torch.func.grad(torch.sum), (torch.ones(1),), (torch.ones(1),))  # its first call imports much
    ledger, found = Ledger(), {}
    for name in jobs:
        job = make_job(name, elements, tiny)
        Shards.current().largest(0.0)  # start together
        ledger.reset()
        job()
        ledger.book()
        found[name] = {"seconds": dict(ledger.seconds), "bytes": dict(ledger.bytes), "calls": ledger.calls}
    if rank == 0:
        (folder / f"{size}.json").write_text(json.dumps(found))
    if size > 1:
        dist.destroy_process_group()


def total_seconds(run: dict[str, Any]) -> float:
    return sum(run["seconds"].values())


def modelled_seconds(one: dict[str, Any], two: dict[str, Any], elements: int, gpus: int) -> float:
    seconds = one["seconds"]["replicated"] / GPU_GAIN["replicated"]
    seconds += one["seconds"]["sharded"] / GPU_GAIN["sharded"] * math.ceil(elements / gpus) / elements
    if gpus > 1:
        seconds += sent(two["bytes"], gpus) / BANDWIDTH[gpus] + two["calls"] * LATENCY * math.log2(gpus)
    return seconds


def report(alone: dict[str, Any], paired: dict[str, Any], elements: int) -> None:
    print(f"Measured on rank 0, with {elements} elements. Exchange includes waiting for the other rank.\n")
    print("| Job | Ranks | Seconds | Sharded | Replicated | Exchange | Collectives | MB sent | Speed-up |")
    print("|---" * 9 + "|")
    for name, one in alone.items():
        for ranks, run in ((1, one), (2, paired[name])):
            parts = [run["seconds"].get(kind, 0.0) for kind in ("sharded", "replicated", "exchange")]
            times = " | ".join(f"{seconds:.1f}" for seconds in (sum(parts), *parts))
            traffic = f"{run['calls']} | {sent(run['bytes'], ranks) / 1e6:.1f}"
            print(f"| {name} | {ranks} | {times} | {traffic} | {total_seconds(one) / sum(parts):.2f} |")
    print(
        f"\nA model, not a measurement. It assumes that a GPU is {GPU_GAIN['sharded']:g} times as fast as one thread "
        f"on sharded work and {GPU_GAIN['replicated']:g} times on replicated work, that a rank sends "
        f"{BANDWIDTH[8] / 1e9:g} GB/s among 8 GPUs and {BANDWIDTH[64] / 1e9:g} GB/s among 64, and that a collective "
        f"costs {LATENCY * 1e6:g} µs per doubling of the ranks.\n"
    )
    print("| Job | GPUs | Seconds | MB sent per rank | Speed-up over one GPU |\n" + "|---" * 5 + "|")
    for name, one in alone.items():
        seconds = {gpus: modelled_seconds(one, paired[name], elements, gpus) for gpus in (1, *BANDWIDTH)}
        for gpus in BANDWIDTH:
            megabytes = sent(paired[name]["bytes"], gpus) / 1e6
            print(f"| {name} | {gpus} | {seconds[gpus]:.2g} | {megabytes:.1f} | {seconds[1] / seconds[gpus]:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tiny", action="store_true", help="only check that the benchmark runs")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    elements = 6 if arguments.tiny else 64
    os.environ.update(OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo")
    fastest: dict[int, dict[str, Any]] = {1: {}, 2: {}}
    for size in (1, 2) * arguments.repeats:
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(run_rank, (size, Path(folder), arguments.jobs, elements, arguments.tiny), size)
            for name, run in json.loads(Path(folder, f"{size}.json").read_text()).items():
                print(f"{name} on {size}: {total_seconds(run):.1f} s", flush=True)
                fastest[size][name] = min(fastest[size].get(name, run), run, key=total_seconds)
    report(fastest[1], fastest[2], elements)


if __name__ == "__main__":
    main()
