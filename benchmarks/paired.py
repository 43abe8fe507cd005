"""Whole commands of this checkout beside those of another, in alternating runs.

    git worktree add ../old 3c596fc
    python benchmarks/paired.py ../old data.path=scan.mat +scenario=spheres_shallow [--pairs 3]

Each job is the keys of one `invert.py`, in quotes if they are several. It needs an idle machine. A scenario is
simulated in every run, since each has an empty cache.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from common import print_table


def seconds(checkout, job):
    with tempfile.TemporaryDirectory() as folder:
        places = [f"output_dir={folder}/run", f"cache_dir={folder}/cache"]
        command = [sys.executable, checkout / "scripts" / "invert.py", *job.split(), *places]
        start = time.perf_counter()
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(checkout)}, check=True, capture_output=True)
        return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path)
    parser.add_argument("jobs", nargs="+")
    parser.add_argument("--pairs", type=int, default=3)
    arguments, rows = parser.parse_args(), []
    checkouts = arguments.other.resolve(), Path(__file__).resolve().parents[1]
    for job in arguments.jobs:
        pairs = [[seconds(checkout, job) for checkout in checkouts] for _ in range(arguments.pairs)]
        gain = median(other / own for other, own in pairs)
        rows.append([job, *(f"{median(side):.1f}" for side in zip(*pairs, strict=True)), f"{gain:.2f}"])
    print_table(["Job", "The other (s)", "This (s)", "Speed-up"], rows)


if __name__ == "__main__":
    main()
