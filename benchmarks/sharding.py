"""Whole commands on one rank and on two, of one thread each, and a model of 8 and 64 GPUs from their work and bytes.

    python benchmarks/sharding.py CASES TISSUE [--jobs neck cyst spheres] [--pairs N]

It needs two idle cores. Both sides run under torchrun, with gloo on loopback and an empty cache. The pair with the
median speed-up is reported.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fwi_torch.app.process import tune_process

JOBS = {
    "neck": "data.path={tissue}/clinical_neck_solid.mat",
    "cyst": "data.path={cases}/solid_cyst.npz",
    "spheres": "+scenario=spheres_shallow",
}
KINDS = ("fixed", "shared", "dense", "replicated", "exchange")
# The model's assumptions. None of them is measured.
GPU_GAIN = {"shared": 40.0, "dense": 40.0, "replicated": 5.0}  # over one CPU thread; the last has small kernels
BANDWIDTH = {8: 100e9, 64: 12.5e9}  # bytes per second and rank: within a node, and between nodes
LATENCY = 10e-6  # s per collective and per doubling of the ranks


class Ledger:
    """Books each second to the innermost watched call, and each collective's whole array to its kind.

    "dense" work is shared out among CPU ranks, but is too small to split among GPUs. What is not booked is "fixed":
    starting, importing, reading and drawing.
    """

    def __init__(self) -> None:
        import torch.distributed as dist

        from fwi_torch import pipeline
        from fwi_torch.app import run_writer
        from fwi_torch.linalg import cholesky
        from fwi_torch.optim import dense
        from fwi_torch.parallel.sharding import Shards
        from fwi_torch.physics import green, helmholtz, pairing
        from fwi_torch.tomography import migration, phases, rays
        from fwi_torch.waveform import likelihood
        from fwi_torch.waveform.regions import fit, matched_filters

        self.seconds: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()
        self.calls, self.stack, self.since = 0, ["fixed"], time.perf_counter()
        for kind, owner, *names in (
            ("fixed", run_writer.RunWriter, "record"),
            ("replicated", pipeline.Pipeline, "run"),
            ("shared", helmholtz, "bicgstab", "element_fields"),
            ("shared", pairing.Pairing, "couple", "correlate"),
            ("shared", green, "kernel"),
            ("shared", matched_filters.LesionSearch, "_filters", "_peaks"),
            ("shared", dense, "hessian"),
            ("shared", likelihood, "add_gram"),
            ("shared", migration.Migration, "__call__"),
            ("shared", phases, "_correlated"),
            ("shared", rays.Rays, "hessian"),
            ("dense", cholesky, "cholesky"),
            ("dense", fit, "_shared_out"),
            ("exchange", Shards, "_all_gather"),
        ):
            for name in names:
                self.watch(owner, name, kind)
        self.watch(dist, "all_reduce", "exchange", lambda values, *_: values.nbytes)
        self.watch(Shards, "_all_to_all", "exchange", lambda shards, own, _: shards.size * own.nbytes)
        self.watch(Shards, "sum_in_turn", "exchange", lambda _, parts: sum(part.nbytes for part in parts))
        self.watch(dist, "broadcast", "exchange", lambda values: values.nbytes)
        self.watch(dist.Work, "wait", "exchange")
        self.watch(dist, "broadcast_object_list", "exchange", lambda box: len(pickle.dumps(box)))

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


def run_rank(report: str) -> None:
    from fwi_torch.app.cli import invert

    tune_process()  # as a command does, before PyTorch loads
    ledger = Ledger()
    invert()
    if os.environ["RANK"] == "0":
        Path(report).write_text(json.dumps({"seconds": ledger.seconds, "bytes": ledger.bytes, "calls": ledger.calls}))


def run_command(setting: str, ranks: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={ranks}", __file__]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "LEDGER": f"{folder}/ledger.json"}
        environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
        start = time.perf_counter()
        command = [*launch, setting, f"output_dir={folder}/run", f"cache_dir={folder}/cache"]
        if (done := subprocess.run(command, env=environment, capture_output=True, text=True)).returncode:
            sys.exit(done.stderr)
        run = {"total": time.perf_counter() - start} | json.loads(Path(environment["LEDGER"]).read_text())
    run["seconds"]["fixed"] = run["total"] - sum(run["seconds"].get(kind, 0.0) for kind in KINDS[1:])
    print(f"{setting} on {ranks}: {run['total']:.1f} s", flush=True)
    return run


def sent(arrays: dict[str, int], ranks: int) -> float:
    """The bytes that one rank sends for these whole arrays, with ring algorithms."""
    others = (ranks - 1) / ranks
    shares = {"all_reduce": 2 * others, "_all_to_all": others / ranks}
    return sum(size * shares.get(name, others) for name, size in arrays.items())


def modelled_seconds(one: dict[str, Any], two: dict[str, Any], gpus: int) -> float:
    """Without the fixed time."""
    times = {kind: one["seconds"].get(kind, 0.0) / gain for kind, gain in GPU_GAIN.items()}
    seconds = times["shared"] / gpus + times["dense"] + times["replicated"]
    if gpus > 1:
        seconds += sent(two["bytes"], gpus) / BANDWIDTH[gpus] + two["calls"] * LATENCY * math.log2(gpus)
    return seconds


def report(pairs: dict[str, tuple[dict[str, Any], dict[str, Any]]]) -> None:
    print("\nMeasured on rank 0. Exchange includes waiting for the other rank.\n")
    print(f"| Job | Ranks | Seconds | {' | '.join(KINDS)} | MB sent | Speed-up |\n" + "|---" * 10 + "|")
    for name, pair in pairs.items():
        for ranks, run in enumerate(pair, 1):
            times = " | ".join(f"{value:.1f}" for value in (run["total"], *(run["seconds"].get(k, 0) for k in KINDS)))
            megabytes, gain = sent(run["bytes"], ranks) / 1e6, pair[0]["total"] / run["total"]
            print(f"| {name} | {ranks} | {times} | {megabytes:.0f} | {gain:.2f} |")
    print("\nA model, not a measurement: seconds without the fixed time, and the speed-up over one GPU.\n")
    print(f"| Job | 1 GPU | {' | '.join(map(str, BANDWIDTH))} |\n" + "|---" * 4 + "|")
    for name, pair in pairs.items():
        alone, *others = (modelled_seconds(*pair, gpus) for gpus in (1, *BANDWIDTH))
        print(f"| {name} | {alone:.2f} | {' | '.join(f'{value:.2f} ({alone / value:.1f}x)' for value in others)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", help="the folder of the reference cases")
    parser.add_argument("tissue", help="the folder of the tissue cases")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--pairs", type=int, default=3)
    arguments, medians = parser.parse_args(), {}
    for name in arguments.jobs:
        setting = JOBS[name].format(**vars(arguments))
        pairs = [(run_command(setting, 1), run_command(setting, 2)) for _ in range(arguments.pairs)]
        medians[name] = sorted(pairs, key=lambda pair: pair[0]["total"] / pair[1]["total"])[(len(pairs) - 1) // 2]
    report(medians)


if __name__ == "__main__":
    run_rank(os.environ["LEDGER"]) if "LEDGER" in os.environ else main()
