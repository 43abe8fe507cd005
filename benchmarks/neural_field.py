"""The neural field of docs/tomography_loss.md beside the built-in fit, on a simulated scan.

fwi-simulate +scenario=thyroid output_dir=FOLDER
python benchmarks/neural_field.py FOLDER/measurement.npz FOLDER/truth.npz
"""

import argparse
import re
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from clinical import compared
from common import print_table

import fwi_torch as fwi

PAGE = Path(__file__).parents[1] / "docs" / "tomography_loss.md"


def trained(measurement):
    names = {"measurement": measurement}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return SimpleNamespace(speed=names["speed"], grid=names["loss"].grid)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measurement", type=Path)
    parser.add_argument("truth", type=Path)
    arguments, rows = parser.parse_args(), []
    measurement, truth = fwi.load(arguments.measurement), fwi.load_medium(arguments.truth)
    for name, fit in {"built-in": fwi.invert, "neural field": trained}.items():
        start = time.process_time()
        scores = compared(fit(measurement), truth, np.ones(truth.grid.shape, bool))[:2]
        rows.append([name, *scores, f"{time.process_time() - start:.0f}"])
    print_table(["Fit", "RMSE", "Contrast (true)", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
