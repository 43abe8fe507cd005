"""A Gauss-Newton step of the paper's 3D case on one rank and on two, and a model of 8 and 64 GPUs.

    python scripts/simulate.py +scenario=spheres_wide output_dir=outputs/spheres_wide
    python benchmarks/sharding.py outputs/spheres_wide/measurement.npz [--pairs 3]

It needs two idle cores, and each rank has one thread. While the single rank runs, the other core runs the same job, so
that both sides share the caches and the clock alike. The first step builds the kernels, and the second is timed. The
memory is a process's peak, less what it held before the first step.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fwi_torch.app.process import tune_process

# The model's assumptions. None of them is measured.
GPU_GAIN = {"shared": 40.0, "replicated": 5.0}  # over one CPU thread; the second has small kernels
BANDWIDTH = {8: 100e9, 64: 12.5e9}  # bytes per second and rank: within a node, and between nodes
LATENCY = 10e-6  # s per collective and per doubling of the ranks


class Ledger:
    """Books each second to the innermost watched call, and each collective's whole array to its kind."""

    def __init__(self) -> None:
        import torch.distributed as dist

        from fwi_torch.parallel.sharding import Shards
        from fwi_torch.physics import helmholtz, pairing

        self.seconds: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()
        self.calls, self.stack, self.since = 0, ["replicated"], time.perf_counter()
        self.watch(helmholtz.Helmholtz, "solve", "shared")
        for name in ("heard", "correlate"):
            self.watch(pairing.Pairing, name, "shared")
        self.watch(helmholtz.Helmholtz, "response", "shared")
        self.watch(dist, "all_reduce", "exchange", lambda values, *_: values.nbytes)
        self.watch(dist, "broadcast", "exchange", lambda values, *_: values.nbytes)
        self.watch(
            Shards, "_all_to_all", "exchange", lambda shards, own, _: shards.size * sum(block.nbytes for block in own)
        )
        self.watch(dist.Work, "wait", "exchange")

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


def run_rank(measurement: str, mode: str, report: str) -> None:
    """One of two processes. They share the job, or each runs the whole of it alone."""
    tune_process()  # as a command does, before PyTorch loads
    import psutil
    import torch._dynamo  # noqa: F401  # start-up too, though `torch.func.vjp` would load it only in the first step

    import fwi_torch as fwi
    from fwi_torch.api import check_inversion
    from fwi_torch.parallel.sharding import process_group, sharded_over
    from fwi_torch.pipeline import running

    with process_group("cpu"), sharded_over(None) as both, running(group := None if mode == "shared" else "none"):
        pipeline = check_inversion(fwi.load(measurement), "paper", group=group)
        stage, before = pipeline.stages[0], psutil.Process().memory_info().rss
        state = stage.step(stage.start(pipeline.first))[0]
        both.largest(0.0)
        ledger = Ledger()
        stage.step(state)
        ledger.book()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        run = json.dumps({"seconds": ledger.seconds, "bytes": ledger.bytes, "calls": ledger.calls})
        memory = both.largest(float(peak - before))
    if both.rank == 0:
        Path(report).write_text(json.dumps(json.loads(run) | {"memory": memory}))


def timed(measurement: Path, mode: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
        command = [*launch, "--nproc-per-node=2", __file__, str(measurement), mode, f"{folder}/report"]
        done = subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        run = json.loads(Path(folder, "report").read_text())
    return run | {"total": sum(run["seconds"].values())}


def modelled_seconds(one: dict[str, Any], two: dict[str, Any], gpus: int) -> float:
    """The work of one rank at a GPU's speed, and the bytes of two as ring algorithms would send them."""
    seconds = one["seconds"]["shared"] / GPU_GAIN["shared"] / gpus
    seconds += one["seconds"]["replicated"] / GPU_GAIN["replicated"]
    if gpus == 1:
        return seconds
    shares = {"all_reduce": 2, "broadcast": 1, "_all_to_all": 1 / gpus}
    sent = (gpus - 1) / gpus * sum(size * shares[name] for name, size in two["bytes"].items())
    return seconds + sent / BANDWIDTH[gpus] + two["calls"] * LATENCY * math.log2(gpus)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measurement", type=Path)
    parser.add_argument("--pairs", type=int, default=3)
    arguments, pairs = parser.parse_args(), []
    print("| Ranks | Seconds | Shared | Replicated | Exchange | GB per rank |\n" + "|---" * 6 + "|")
    for _ in range(arguments.pairs):
        pairs.append([timed(arguments.measurement, mode) for mode in ("alone", "shared")])
        for ranks, run in enumerate(pairs[-1], 1):
            parts = [run["total"], *(run["seconds"].get(kind, 0) for kind in ("shared", "replicated", "exchange"))]
            print(f"| {ranks} |", *(f"{own:.1f} |" for own in parts), f"{run['memory'] / 1e9:.2f} |", flush=True)
    one, two = sorted(pairs, key=lambda pair: pair[0]["total"] / pair[1]["total"])[(len(pairs) - 1) // 2]
    print(f"\nMedian speed-up {one['total'] / two['total']:.2f}, in {two['memory'] / one['memory']:.0%} of the memory")
    for gpus in (1, *BANDWIDTH):
        print(f"A model, not a measurement: {modelled_seconds(one, two, gpus):.3f} s on {gpus} GPUs")


if __name__ == "__main__":
    run_rank(*sys.argv[1:]) if "LOCAL_RANK" in os.environ else main()
