"""Check a GPU against the CPU: results, time and memory. No GPU has run it yet.

    python benchmarks/gpu_check.py
    torchrun --nproc-per-node=2 benchmarks/gpu_check.py

Each job runs on the device, shared over the ranks if there are several, and then on rank 0's CPU alone.
"""

import argparse
import sys
import time

import torch
from common import print_table

import fwi_torch as fwi
from fwi_torch.app.configuration import compose_config
from fwi_torch.app.scenario import Scenario
from fwi_torch.parallel.sharding import Shards, process_group, sharded_over
from fwi_torch.phantoms import from_mapping


def jobs(names):
    """By name: a function of the device, and the relative difference that rounding explains."""
    for name in names:
        scenario = from_mapping(Scenario, compose_config("invert", [f"+scenario={name}"])["scenario"])

        def simulated(device, scenario=scenario):
            return scenario.simulated(scenario.truth(), device, lambda _: None, highest_frequency=1.3e6)

        with sharded_over("none"):
            measurement = simulated(torch.device("cpu"))
        method = "default" if scenario.echoes else "tv"  # the search for regions may tip either way
        yield f"{name}: simulate", lambda device, simulated=simulated: simulated(device).data, 1e-2
        yield (
            f"{name}: invert",
            lambda device, m=measurement, k=method: fwi.invert(m, k, device=device).speed - 1540,
            5e-2,
        )


def timed(job, device):
    if is_gpu := device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    start = time.perf_counter()
    values = job(device).cpu()  # which waits for the GPU
    return values, time.perf_counter() - start, torch.cuda.max_memory_allocated(device) / 1e9 if is_gpu else 0.0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--scenarios", nargs="+", default=["tiny", "solid_cyst", "thyroid"])
    arguments, rows = parser.parse_args(), []
    with process_group(arguments.device) as device:
        shards = Shards.current()
        for name, job, tolerance in jobs(arguments.scenarios):
            found, seconds, memory = timed(job, device)
            if shards.rank == 0:
                with sharded_over("none"):
                    expected, alone, _ = timed(job, torch.device("cpu"))
                off = float((found - expected).norm() / expected.norm())
                rows.append(
                    [
                        name,
                        f"{off:.1e}",
                        "yes" if off < tolerance else "NO",
                        f"{seconds:.1f}",
                        f"{alone:.1f}",
                        f"{memory:.2f}",
                    ]
                )
    if rows:
        print_table(
            ["Job", "Difference", "Agrees", f"Seconds on {shards.size} x {device.type}", "On the CPU", "GPU GB"], rows
        )
    sys.exit(any("NO" in row for row in rows))


if __name__ == "__main__":
    main()
