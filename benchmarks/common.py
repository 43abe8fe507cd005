"""What the image-quality benchmarks share: reading a case, and a scored run that is kept on disk."""

import argparse
import json
import time
import warnings
from pathlib import Path

import fwi_torch as fwi


def arguments(description, cases=True):
    parser = argparse.ArgumentParser(description=description)
    if cases:
        parser.add_argument("cases", type=Path, help="a folder of NAME.npz and NAME.truth.npz")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks"), help="finished runs are reused")
    return parser


def load_case(folder, name):
    return fwi.load(folder / f"{name}.npz"), fwi.load_medium(folder / f"{name}.truth.npz")


def scored_run(output, name, measurement, truth, method="default", **options):
    """The result and its scores."""
    result_path, scores_path = output / f"{name}.npz", output / f"{name}.json"
    if not scores_path.exists():
        output.mkdir(parents=True, exist_ok=True)
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fwi.FwiWarning)
            result = fwi.invert(measurement, method, **options)
        scores = {"seconds": round(time.perf_counter() - start, 1), "misfit": round(result.misfit, 4)}
        scores |= {"background": result.background_speed}
        scores |= fwi.score(result.grid, result.speed, result.attenuation, truth)
        result.save(result_path)
        scores_path.write_text(json.dumps(scores | {"warnings": result.warnings}))
        print(name, scores_path.read_text(), flush=True)
    return fwi.Result.load(result_path), json.loads(scores_path.read_text())


def print_table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
