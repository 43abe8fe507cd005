"""The paper's Table I: `basic`, `paper`, `tv` and `default` on the three cysts, and a figure of them.

Each baseline gets the weights with the lowest RMSE against the truth, chosen per case. The search runs on the
frequencies up to 0.8 MHz, where a run is thirty times cheaper. With `--all-frequencies` its winner also runs on all of
them, and the figure shows the better of the two. `tv` and `default` get no search.
"""

from dataclasses import replace

import matplotlib.pyplot as plt
from common import arguments, load_case, print_table, scored_run

import fwi_torch as fwi

CASES = ("simple_cyst", "solid_cyst", "muscle_cyst")
SEARCH_BAND = 0.8e6
CANDIDATES = {
    "basic": [{"reference_weight": weight} for weight in (1e-5, 1e-3, 1e-1)],
    "paper": [
        {"tv_weight": weight, "tv_threshold": threshold}
        for weight, threshold in ((0.1, 3.0), (1.0, 3.0), (1.0, 30.0), (1.0, 300.0), (30.0, 100.0), (300.0, 300.0))
    ],
}
# From the published method to `tv`. Each row adds to those above it.
DIFFERENCES = {
    "paper": {},
    "a real unknown": {"complex_unknown": False, "max_modes": 0},
    "ADMM solved in every step": {"max_modes": 6000, "admm_iterations": 150, "relaxation": 1.6, "steps": 8},
    "a widening band, weighed by its noise": {"continuation": True, "balance": True, "steps": 3, "jacobian_refresh": 1},
    "speckle": {"speckle": True},
    "cheaper lateral jumps": {"tv_lateral": 0.3},
    "reweighting": {"tv_edge": 1.5},
    "a finer mesh": {"cells_per_wavelength": 10.0},
}
DIFFERENCES_BAND = 0.6e6  # the widest that suits a dense Hessian


def search(output, case, name, measurement, truth):
    """The best weights, the name of their run, and that run."""
    method, runs = fwi.load_method(name), []
    for keys in CANDIDATES[name]:
        label = "_".join([case, name, *map(str, keys.values())])
        narrow = replace(method, highest_frequency=SEARCH_BAND, **keys)
        runs.append((keys, label, scored_run(output, label, measurement, truth, narrow)))
    return min(runs, key=lambda run: run[2][1]["rmse"])


def differences(output, measurement, truth):
    method, rows = replace(fwi.load_method("paper"), highest_frequency=DIFFERENCES_BAND), []
    for index, (change, keys) in enumerate(DIFFERENCES.items()):
        method = replace(method, **keys)
        scores = scored_run(output, f"solid_cyst_change_{index}", measurement, truth, method)[1]
        rows.append([change, scores["rmse"], scores["targets"][0]["speed"]])
    print_table(["With", "RMSE", "Cyst's speed"], rows)


def draw(path, rows):
    figure, axes = plt.subplots(len(rows), 5, figsize=(14.5, 2.35 * len(rows)), layout="constrained", squeeze=False)
    for row, (case, panels) in zip(axes, rows.items(), strict=True):
        reach = 45 if case == "simple_cyst" else 95
        for axis, (title, maps) in zip(row, panels, strict=True):
            extent = [1e3 * edge for edge in (*maps.grid.domain.x, *maps.grid.domain.z[::-1])]
            image = axis.imshow(maps.speed, extent=extent, cmap="RdBu_r", vmin=1540 - reach, vmax=1540 + reach)
            axis.set_title(title, fontsize=10)
        row[0].set_ylabel("z (mm)")
        figure.colorbar(image, ax=row, label="m/s", pad=0.01)
    for axis in axes[-1]:
        axis.set_xlabel("x (mm)")
    figure.savefig(path, dpi=85)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=CASES, nargs="+", default=CASES)
    parser.add_argument("--all-frequencies", choices=CANDIDATES, nargs="+", default=[])
    options = parser.parse_args()
    table, rows = [], {}
    cases = {case: load_case(options.cases, case) for case in options.only}
    if "solid_cyst" in cases:
        differences(options.output, *cases["solid_cyst"])
    winners = {(case, name): search(options.output, case, name, *cases[case]) for case in cases for name in CANDIDATES}
    for case, (measurement, truth) in cases.items():
        rows[case] = [(f"{case}: truth", truth)]
        for name in CANDIDATES:
            keys, label, narrow = winners[case, name]
            runs = [narrow]
            if name in options.all_frequencies:
                method = replace(fwi.load_method(name), **keys)
                runs.append(scored_run(options.output, f"{label}_all", measurement, truth, method))
            table.append([case, name, keys, *(f"{scores['rmse']}, {scores['ssim']}" for _, scores in runs)])
            result, scores = min(runs, key=lambda run: run[1]["rmse"])
            rows[case].append((f"{name}: RMSE {scores['rmse']}", result))
        for name in ("tv", "default"):
            result, scores = scored_run(options.output, case + "_tv" * (name == "tv"), measurement, truth, name)
            table.append([case, name, "", f"{scores['rmse']}, {scores['ssim']}"])
            rows[case].append((f"{name}: RMSE {scores['rmse']}", result))
    wide = ["On all frequencies"] if options.all_frequencies else []
    print_table(["Case", "Method", "Best weights", "RMSE, SSIM", *wide], table)
    draw(options.output / "table1.png", rows)


if __name__ == "__main__":
    main()
