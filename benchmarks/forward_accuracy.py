"""The error of scripts/simulate.py per frequency, against another solver and against the exact series.

    python benchmarks/forward_accuracy.py CASES_FOLDER [--frequencies 0.2 0.4]

CASES_FOLDER holds solid_cyst.npz, solid_cyst.truth.npz (with `clean_data`) and exact_disc.npz. The command runs on
the cyst's maps, and on a band-limited map of the disc. The exit status is 1 if any error is above 1%.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch
from exact_series import ball_medium, disc_data
from torch import Tensor

import fwi_torch as fwi
from fwi_torch.app import cli
from fwi_torch.io.medium_file import save_medium

DISC = {"centre": (0.0, 15e-3), "radius": 10e-3, "speed": 1620.0, "attenuation": 1.2}
MAP_SPACING = 0.0625e-3
TARGET = 0.01


def run_simulate(measurement: fwi.Measurement, maps: Path, folder: Path) -> Tensor:
    folder.mkdir()
    fwi.save_measurement(folder / "acquisition.npz", measurement)
    cli.simulate([f"data.path={folder / 'acquisition.npz'}", f"medium.path={maps}", f"output_dir={folder}"])
    return fwi.load(folder / "measurement.npz").data


def errors(found: Tensor, reference: Tensor) -> Tensor:
    return (found - reference).flatten(1).norm(dim=1) / reference.flatten(1).norm(dim=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path, metavar="CASES_FOLDER")
    parser.add_argument("--frequencies", type=float, nargs="+", metavar="MHZ", help="only the nearest to these")
    arguments = parser.parse_args()
    cyst, disc = (fwi.load(arguments.cases / f"{name}.npz") for name in ("solid_cyst", "exact_disc"))
    truth = arguments.cases / "solid_cyst.truth.npz"
    megahertz = cyst.acquisition.frequencies / 1e6
    chosen = sorted({int((megahertz - wanted).abs().argmin()) for wanted in arguments.frequencies or megahertz})
    cyst, disc, clean = cyst.at(chosen), disc.at(chosen), torch.from_numpy(np.load(truth)["clean_data"])[chosen]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        grid = fwi.Grid.covering(disc.domain, MAP_SPACING)
        save_medium(folder / "disc.npz", ball_medium(grid, disc.background, **DISC))
        columns = {
            "solid cyst": errors(run_simulate(cyst, truth, folder / "cyst"), clean),
            "disc": errors(run_simulate(disc, folder / "disc.npz", folder / "disc"), disc.data),
            "our series": errors(disc_data(disc.acquisition, disc.background, **DISC), disc.data),
        }
    print(f"\n| MHz | {' | '.join(columns)} |\n|---|{'---|' * len(columns)}")
    for row, index in enumerate(chosen):
        print(f"| {megahertz[index]:.2f} | {' | '.join(f'{column[row]:.3%}' for column in columns.values())} |")
    if not all((column <= TARGET).all() for column in columns.values()):
        raise SystemExit(f"an error is above {TARGET:.0%}")


if __name__ == "__main__":
    main()
