"""A study of eight scans on two ranks of one thread each, against one such rank.

    python benchmarks/study_ranks.py SCAN [SCAN ...] [--scans 8] [--pairs 3] [--keys KEY=VALUE ...]

It needs two idle cores. The given files are copied in turn until there are enough. While the single rank runs, the
other core runs the same study, so that both sides share the caches and the clock alike. Start-up is left out: each
process first joins its group and runs a study of one scan per rank, and the clock starts when all are ready.
"""

from __future__ import annotations

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import cycle
from pathlib import Path

from fwi_torch.app import cli
from fwi_torch.app.process import tune_process


def run_rank(folder: Path, mode: str, keys: list[str]) -> None:
    """One of two processes. They share one study, or each runs the whole of it alone."""
    tune_process()  # as a command does, before PyTorch loads
    from fwi_torch.parallel.sharding import process_group, sharded_over

    with process_group("cpu"), sharded_over(None) as both:
        name = "shared" if mode == "shared" else f"alone_{both.rank}"

        def study(scans: str, output: str) -> None:
            with sharded_over(None if mode == "shared" else "none"):
                cli.study([f"study.path={folder / scans}", f"output_dir={folder / output}", "device=cpu", *keys])

        study("scans/[01]_*" if mode == "shared" else "scans/0_*", f"runs/first_{name}")
        both.largest(0.0)
        start = time.perf_counter()
        study("scans", f"runs/{name}")
        seconds = both.collect(time.perf_counter() - start)
    if both.rank == 0:
        (folder / "seconds").write_text(str(max(seconds) if mode == "shared" else statistics.mean(seconds)))


def timed(folder: Path, mode: str, keys: list[str]) -> float:
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = [*launch, "--nproc-per-node=2", __file__, str(folder), mode, *keys]
    done = subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    shutil.rmtree(folder / "runs")
    return float((folder / "seconds").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", type=Path, metavar="SCAN")
    parser.add_argument("--scans", type=int, default=8)
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument("--keys", nargs="+", default=[], help="for fwi-study, such as an outline's")
    arguments, gains = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        (scans := Path(name, "scans")).mkdir()
        for number, file in zip(range(arguments.scans), cycle(arguments.files)):
            shutil.copyfile(file, scans / f"{number}_{file.name}")
        print("| One rank (s) | Two ranks (s) | Speed-up |\n|---|---|---|")
        for _ in range(arguments.pairs):
            one, two = (timed(Path(name), mode, arguments.keys) for mode in ("alone", "shared"))
            gains.append(one / two)
            print(f"| {one:.1f} | {two:.1f} | {gains[-1]:.2f} |", flush=True)
    print(f"\nMedian speed-up: {statistics.median(gains):.2f}")


if __name__ == "__main__":
    run_rank(Path(sys.argv[1]), sys.argv[2], sys.argv[3:]) if "LOCAL_RANK" in os.environ else main()
