"""Whole commands' time and memory, their growth, and the share of the default run inside the numerical kernels.

It needs an idle machine. Each time is that of a new process, from its start to its exit.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import torch
from common import print_table
from torch.utils._python_dispatch import TorchDispatchMode

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.app.configuration import compose_config

SCRIPTS = Path(__file__).parents[1] / "scripts"
BASE = [
    "+scenario=tiny",
    "scenario.probe.elements=32",
    "scenario.angles.count=30",
    "scenario.frequencies={first:0.2e6,last:0.6e6,count:3}",
    "scenario.domain={x:[-12.5e-3,12.5e-3],z:[1e-3,19e-3]}",
    "scenario.shapes.0.centre=[0,9e-3]",
    "scenario.shapes.0.radius=5e-3",
]
TENFOLD = {  # for the simulation, and for the inversion
    "base": ([], []),
    "mesh cells": ([], ["method.cells_per_wavelength=31.6"]),
    "area": (["scenario.domain={x:[-39.5e-3,39.5e-3],z:[1e-3,58e-3]}"], []),
    "transmits": (["scenario.angles.count=300"], []),
    "frequencies": (["scenario.frequencies.count=30"], []),
}
KERNELS = {
    "products": ("mm", "bmm", "mv", "addmm_", "baddbmm_", "_linear_pointwise"),
    "FFTs": ("_fft_c2c", "_fft_r2c", "_fft_c2r"),
    "factors and solves": (
        "linalg_cholesky_ex",
        "linalg_solve_triangular",
        "_linalg_eigh",
        "_linalg_solve_ex",
        "_linalg_svd",
    ),
}


def seconds_of(function, *arguments, **keys):
    start = time.perf_counter()
    function(*arguments, **keys)
    return time.perf_counter() - start


def command(script, *keys):
    return seconds_of(subprocess.run, [sys.executable, SCRIPTS / script, *keys], check=True, capture_output=True)


def inversion(folder, path, *keys):
    """Seconds, the peak and its estimate in GB, and the RMSE."""
    seconds = command("invert.py", *keys, f"cache_dir={folder}/cache", f"output_dir={folder}/run", "overwrite=true")
    metrics, estimate = json.loads((folder / "run" / "metrics.json").read_text()), ""
    if path:
        method = fwi.Method(**compose_config("invert", keys)["method"])
        prior = "learned" if "prior=learned" in keys else None
        estimate = f"{check_inversion(fwi.load(path), method, prior).memory / 1e9:.2f}"
    return [f"{seconds:.1f}", f"{metrics['peak_memory_gb']:.2f}", estimate, metrics["rmse"]]


def commands(cases, folder):
    path = cases / "solid_cyst.npz"
    case = [f"data.path={path}", f"truth.path={cases}/solid_cyst.truth.npz"]
    rows = [[key, *inversion(folder, path, *case, key)] for key in ("method=default", "method=fast", "prior=learned")]
    rows += [[f"+scenario={name}", *inversion(folder, None, f"+scenario={name}")] for name in ("tiny", "solid_cyst")]
    rows.append(["--help", f"{command('invert.py', '--help'):.2f}", "", "", ""])
    print_table(["Command", "Seconds", "Peak GB", "Estimate", "RMSE"], rows)


def growth(_, folder):
    rows, path = [], folder / "data" / "measurement.npz"
    for name, (scenario, keys) in TENFOLD.items():
        places = [f"cache_dir={folder}/{len(rows)}", f"output_dir={path.parent}", "overwrite=true"]
        simulating = command("simulate.py", *BASE, *scenario, *places)
        found = inversion(folder, path, f"data.path={path}", f"truth.path={path.parent}/truth.npz", *keys)
        target = json.loads((folder / "run" / "metrics.json").read_text())["targets"][0]
        rows.append([name, f"{simulating:.1f}", *found, target["speed"]])
    print_table(["Ten times the", "Simulation", "Inversion", "Peak GB", "Estimate", "RMSE", "Cyst (1600)"], rows)


class KernelClock(TorchDispatchMode):
    """Seconds and floating-point operations by kind of kernel. An FFT of n points counts 5 n log2 n."""

    def __init__(self):
        super().__init__()
        self.seconds, self.operations = Counter(), Counter()
        self._kinds = {name: kind for kind, names in KERNELS.items() for name in names}

    def __torch_dispatch__(self, function, types, arguments=(), keys=None):
        start = time.perf_counter()
        result = function(*arguments, **(keys or {}))
        name = function.overloadpacket.__name__
        if kind := self._kinds.get(name):
            self.seconds[kind] += time.perf_counter() - start
            if kind == "products":
                inner = arguments[name.endswith("_")].shape[-1]
                self.operations[kind] += 2 * result.numel() * inner * (4 if result.is_complex() else 1)
            elif kind == "FFTs":
                size = math.prod(result.shape[axis] for axis in arguments[1])
                self.operations[kind] += 5 * min(result.numel(), arguments[0].numel()) * math.log2(size)
        return result


def kernels(cases, _):
    measurement, square = fwi.load(cases / "solid_cyst.npz"), torch.randn(3000, 3000)
    fields = torch.randn(4, 256, 256, dtype=torch.complex64)
    best = {
        "products": 2 * 3000**3 / min(seconds_of(torch.mm, square, square) for _ in range(5)),
        "FFTs": 5 * fields.numel() * 16 / min(seconds_of(torch.fft.fft2, fields) for _ in range(200)),
    }
    total = seconds_of(fwi.invert, measurement)
    with KernelClock() as clock:  # a run of its own, since the clock slows everything between the kernels
        fwi.invert(measurement)
    rows = []
    for kind, seconds in clock.seconds.items():
        rate = clock.operations[kind] / seconds
        rates = (
            [f"{rate / 1e9:.0f}", f"{best[kind] / 1e9:.0f}", f"{rate / best[kind]:.2f}"] if kind in best else [""] * 3
        )
        rows.append([kind, f"{seconds:.1f}", f"{seconds / total:.0%}", *rates])
    print(f"fwi.invert takes {total:.1f} s, {clock.seconds.total() / total:.0%} of it in kernels")
    print_table(["Kernel", "Seconds", "Share", "GFLOP/s", "One large call", "Ratio"], rows)


def main():
    parts = {part.__name__: part for part in (commands, growth, kernels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, help="a folder with solid_cyst.npz and solid_cyst.truth.npz")
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in options.only:
            parts[name](options.cases, Path(folder))


if __name__ == "__main__":
    main()
