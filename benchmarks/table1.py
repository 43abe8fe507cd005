"""The paper's Table I: `basic`, `paper`, `tv` and `default` on the three cysts' scenarios, and a figure of them.

The two baselines fit the frequencies up to 0.8 MHz, with the weights that gave each case the lowest RMSE against the
truth. `--search` looks for those again. `tv` and `default` have one setting for all.
"""

from dataclasses import replace

import matplotlib.pyplot as plt
import torch
from common import arguments, print_table, scored_run

import fwi_torch as fwi
from fwi_torch.app.configuration import compose_config
from fwi_torch.app.scenario import Scenario
from fwi_torch.phantoms import from_mapping

BASELINES_BAND, SIMULATED_BAND = 0.8e6, 1.2e6  # the default fits nothing higher in this domain
WEIGHTS = {"simple_cyst": (30.0, 100.0), "solid_cyst": (1.0, 300.0), "muscle_cyst": (1.0, 3.0)}
CANDIDATES = {
    "basic": [{"reference_weight": weight} for weight in (1e-5, 1e-3, 1e-1)],
    "paper": [
        {"tv_weight": weight, "tv_threshold": threshold}
        for weight, threshold in ((0.1, 3.0), (1.0, 3.0), (1.0, 30.0), (1.0, 300.0), (30.0, 100.0), (300.0, 300.0))
    ],
}


def simulated(case):
    scenario = from_mapping(Scenario, compose_config("invert", [f"+scenario={case}"])["scenario"], "scenario")
    truth = scenario.truth()
    return scenario.simulated(truth, torch.device("cpu"), None, SIMULATED_BAND), truth


def baseline(output, case, name, candidates, measurement, truth):
    """The run with the lowest RMSE."""
    method, runs = replace(fwi.load_method(name), highest_frequency=BASELINES_BAND), []
    for keys in candidates:
        label = "_".join(["scenario", case, name, *map(str, keys.values())])
        runs.append(scored_run(output, label, measurement, truth, replace(method, **keys)))
    return min(runs, key=lambda run: run[1]["rmse"])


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
    parser = arguments(__doc__, cases=False)
    parser.add_argument("--search", action="store_true", help="try every candidate for the baselines' weights")
    options = parser.parse_args()
    table, rows = [], {}
    for case, (weight, threshold) in WEIGHTS.items():
        measurement, truth = simulated(case)
        best = {"basic": [{"reference_weight": 1e-3}], "paper": [{"tv_weight": weight, "tv_threshold": threshold}]}
        candidates = CANDIDATES if options.search else best
        runs = {name: baseline(options.output, case, name, own, measurement, truth) for name, own in candidates.items()}
        for name in ("tv", "default"):
            runs[name] = scored_run(options.output, f"scenario_{case}_{name}", measurement, truth, name)
        table.append([case, *(f"{scores['rmse']}, {scores['ssim']}" for _, scores in runs.values())])
        panels = [(f"{name}: RMSE {scores['rmse']}", result) for name, (result, scores) in runs.items()]
        rows[case] = [(f"{case}: truth", truth), *panels]
    print_table(["RMSE, SSIM", "basic", "paper", "tv", "default"], table)
    draw(options.output / "table1.png", rows)


if __name__ == "__main__":
    main()
