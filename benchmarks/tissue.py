"""The waveform fit on cases with density and real anatomy, scored as `clinical.py` scores.

python benchmarks/tissue.py FOLDER/low_*.npz    # each beside its NAME.truth.npz
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from clinical import compared
from common import print_table

import fwi_torch as fwi

if __name__ == "__main__":
    warnings.simplefilter("ignore", fwi.FwiWarning)
    rows = []
    for path in (Path(name) for name in sys.argv[1:] if not name.endswith(".truth.npz")):
        start, result = time.perf_counter(), fwi.invert(fwi.load(path))
        truth = fwi.load_medium(path.with_suffix(".truth.npz"))
        rmse, contrast, _ = compared(result, truth, np.ones(truth.grid.shape, bool))
        rows.append([path.stem, rmse, contrast, len(result.warnings), f"{time.perf_counter() - start:.0f}"])
        print(*rows[-1], file=sys.stderr, flush=True)
    print_table(["Case", "RMSE", "Contrast (true)", "Warnings", "Seconds"], rows)
