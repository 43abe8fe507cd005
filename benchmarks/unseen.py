"""`method=default` on random phantoms that no setting was tuned on. Seeds below 1284 are for tuning.

The data are simulated at 7 points per wavelength and inverted at 5. Only the six frequencies that the default
uses on this domain are simulated.
"""

from itertools import pairwise
from statistics import median

import torch
from common import arguments, print_table, scored_run

import fwi_torch as fwi
from fwi_torch.analysis.metrics import resample

PROBE = fwi.Probe.linear(64, pitch=0.78e-3, width=0.7e-3)
FREQUENCIES = [0.2e6 * order for order in range(1, 7)]
ACQUISITION = fwi.Acquisition.plane_waves(PROBE, FREQUENCIES, torch.linspace(-60, 60, 60).deg2rad(), 1540)
SPACING = 0.0625e-3
SEEDS, EMPTY_SEEDS = range(1284, 1304), range(2000, 2004)
PATCH = 3e-3
LEAST_CONTRAST = 10  # m/s; a fluid cyst has none to recover
CONFIDENCE_EDGES = (0.0, 0.25, 0.5, 0.75, 0.9, 1.01)


def measured(output, name, truth, background, seed):
    """The truth's data, simulated once."""
    if not (path := output / f"{name}.measurement.npz").exists():
        settings = {"noise": 0.02, "seed": seed, "points_per_wavelength": 7}
        fwi.save_measurement(path, fwi.simulate(truth, ACQUISITION, background, **settings))
    return fwi.load(path)


def run(output, name, phantom, suffix="", **options):
    """Scores, and the error and the confidence on the inversion's mesh."""
    truth = phantom.draw(SPACING)
    measurement = measured(output, name, truth, phantom.background, phantom.seed)
    result, scores = scored_run(output, name + suffix, measurement, truth, **options)
    error = result.speed - resample(truth.speed, truth.grid, result.grid)
    smooth = phantom.draw(SPACING, speckled=False)
    floor = fwi.score(smooth.grid, smooth.speed, smooth.attenuation, truth)["rmse"]
    patches = torch.nn.functional.avg_pool2d(error[None], round(PATCH / result.grid.spacing[0]), stride=1)
    return scores | {"floor": floor, "worst_patch": float(patches.abs().max()), "error": error, "result": result}


def without_lesions(seed):
    return fwi.random_phantom(seed, lesions=0, blobs=0, layered=bool(seed % 2))


def widened(seed):
    """With ragged, mottled lesions and density. Odd seeds have a wall of thin layers too."""
    return fwi.random_phantom(seed, ragged=True, mottled=True, density=True, wall=bool(seed % 2))


def contrasts(runs):
    """Found over true contrast of every lesion that has one."""
    targets = [target for scores in runs for target in scores["targets"]]
    pairs = [(target["speed"] - 1540, target["true_speed"] - 1540) for target in targets]
    return [found / true for found, true in pairs if abs(true) > LEAST_CONTRAST]


def summarise(phantoms, runs):
    shares = [scores["rmse"] / scores["rmse_of_1540"] for scores in runs]
    layered = [scores for scores, phantom in zip(runs, phantoms, strict=True) if phantom.layers]
    misses = [abs(target["speed"] - target["true_speed"]) for scores in runs for target in scores["targets"]]
    losses = [abs(t["attenuation"] - t["true_attenuation"]) for scores in runs for t in scores["targets"]]
    print(f"{len(runs)} phantoms, {len(layered)} with layers; median RMSE {median(s['rmse'] for s in runs):.2f} m/s")
    print(f"median RMSE of the true shapes without their speckle: {median(s['floor'] for s in runs):.2f} m/s")
    print(f"RMSE over the start's: median {median(shares):.1%}, worst {max(shares):.1%}")
    print(f"under layers: {len(contrasts(layered))} lesions, median contrast {median(contrasts(layered)):.0%}")
    print(f"{sum(miss <= 5 for miss in misses)} of {len(misses)} lesions within 5 m/s; median {median(misses):.1f} m/s")
    print(f"median error of a lesion's attenuation: {median(losses):.2f} dB/cm/MHz")
    print(f"median misfit {median(s['misfit'] for s in runs):.4f}; median {median(s['seconds'] for s in runs)} s")
    error = torch.cat([scores["error"].flatten() for scores in runs])
    confidence = torch.cat([scores["result"].confidence.flatten() for scores in runs])
    rows = []
    for low, high in pairwise(CONFIDENCE_EDGES):
        inside = (confidence >= low) & (confidence < high)
        rows.append(
            [f"{low} to {min(high, 1)}", f"{inside.float().mean():.1%}", f"{error[inside].square().mean().sqrt():.1f}"]
        )
    print_table(["Confidence", "Cells", "RMSE"], rows)


def main():
    parser = arguments(__doc__, cases=False)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    parser.add_argument("--empty", type=int, nargs="*", default=EMPTY_SEEDS, help="seeds without lesions or blobs")
    parser.add_argument("--widened", action="store_true", help=widened.__doc__)
    options = parser.parse_args()
    draw, name = (widened, "widened") if options.widened else (fwi.random_phantom, "phantom")
    phantoms = [draw(seed) for seed in options.seeds]
    runs = [run(options.output, f"{name}_{phantom.seed}", phantom) for phantom in phantoms]
    for seed in options.empty:
        phantoms.append(without_lesions(seed))
        runs.append(run(options.output, f"empty_{seed}", phantoms[-1]))
    rows = [
        [
            p.seed,
            len(p.lesions),
            len(p.layers),
            len(p.blobs),
            s["rmse_of_1540"],
            s["rmse"],
            s["floor"],
            f"{s['worst_patch']:.1f}",
            len(s["warnings"]),
        ]
        for p, s in zip(phantoms, runs, strict=True)
    ]
    header = ["Seed", "Lesions", "Layers", "Blobs", "Start", "RMSE", "Speckle alone", "Worst 3 mm patch", "Warnings"]
    print_table(header, rows)
    summarise(phantoms[: len(options.seeds)], runs[: len(options.seeds)])


if __name__ == "__main__":
    main()
