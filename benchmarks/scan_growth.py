"""How a scan's command grows at ten times the depth, the elements, the area and the frames.

It needs an idle machine. Each time is that of a new process, from its start to its exit.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import torch
from common import print_table
from speed import command

import fwi_torch as fwi

PITCH, WIDTH, BAND, WAVES, NOISE = 0.3e-3, 0.27e-3, (2.4e6, 4.8e6), 13, 0.05
TENFOLD = {  # elements, depth in m, and frames
    "base": (48, 10e-3, 1),
    "depth": (48, 100e-3, 1),
    "elements": (480, 10e-3, 1),
    "area": (152, 31.6e-3, 1),
    "frames": (48, 10e-3, 10),
}


def save_scan(path, elements, depth, frames):
    """A nodule in even speckle. It does not attenuate, so that the speckle is heard at any depth.

    Returns the keys that read the file.
    """
    grid = fwi.Grid.covering(fwi.Domain(x=(-elements * PITCH / 2, elements * PITCH / 2), z=(0, depth)), 0.25e-3)
    z, x = torch.meshgrid(*grid.axes.values(), indexing="ij")
    medium = fwi.Medium(grid, 1540 + 40.0 * (torch.hypot(x, z - 5e-3) < 3e-3), torch.zeros(grid.shape))
    angles = torch.linspace(-0.35, 0.35, WAVES)
    waves = fwi.Acquisition.plane_waves(fwi.Probe.linear(elements, PITCH, WIDTH), BAND, angles, 1540)
    scan = fwi.simulate_scan(medium, waves)
    clean = scan.samples.numpy()
    noise = np.random.default_rng(0).standard_normal((frames, *clean.shape), np.float32)
    header = {"sampling_frequency": scan.sampling_frequency, "start_time": scan.start_time, "tx_delays": scan.delays}
    np.savez(path, samples=clean + NOISE * clean.std() * noise, **header)
    keys = [f"{name}={name}" for name in ("samples", *header)]
    keys += [f"path={path}", "axes=[frame,transmit,receiver,time]", "sound_speed=1540"]
    keys += [f"pitch={PITCH}", f"element_width={WIDTH}"]
    return [f"data.{key}" for key in keys + ["frame=all"] * (frames > 1)]


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = []
    for name, sizes in TENFOLD.items():
        with tempfile.TemporaryDirectory() as folder:
            keys = [*save_scan(Path(folder, "scan.npz"), *sizes), f"output_dir={folder}/run"]
            seconds = command("invert.py", *keys)
            metrics = json.loads(Path(folder, "run", "metrics.json").read_text())
        rows.append([name, f"{seconds:.1f}", f"{metrics['peak_memory_gb']:.2f}", len(metrics["warnings"])])
    print_table(["Ten times the", "Seconds", "Peak GB", "Warnings"], rows)


if __name__ == "__main__":
    main()
