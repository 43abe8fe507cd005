"""`prior=learned` beside the default, on unseen phantoms, the reference cases, and shapes unlike its training."""

from dataclasses import replace
from statistics import mean, median

import torch
from common import arguments, load_case, print_table, scored_run
from quality import CASES
from unseen import EMPTY_SEEDS, SPACING, measured, run, without_lesions

import fwi_torch as fwi
from fwi_torch.io.prior_file import load_prior, save_prior
from fwi_torch.priors.trained import SHIPPED_WEIGHTS

SETTINGS = {"": {}, "_learned": {"prior": "learned"}}  # by the suffix of the runs' names
SEEDS = range(1020, 1040)  # the lower seeds have served to tune the learned steps
# Shapes that the phantom generator never draws, as functions of x and z in mm.
UNLIKE = {
    "rectangle": lambda x, z: 60.0 * ((x.abs() < 9) & ((z - 17).abs() < 5)),
    "triangle": lambda x, z: -60.0 * ((z < 26) & (x.abs() < 0.7 * (z - 10))),
    "ring": lambda x, z: 60.0 * ((torch.hypot(x, z - 18) - 7.5).abs() < 2.5),
}


def unseen(output, options, suffix):
    phantoms = {seed: fwi.random_phantom(seed) for seed in SEEDS}
    runs = {seed: run(output, f"phantom_{seed}", phantom, suffix, **options) for seed, phantom in phantoms.items()}
    errors = {seed: scores["rmse"] for seed, scores in runs.items()}
    groups = {"all": phantoms}
    groups["with blobs"] = [seed for seed, phantom in phantoms.items() if phantom.blobs]
    groups["without blobs"] = [seed for seed, phantom in phantoms.items() if not phantom.blobs]
    medians = {
        f"median RMSE, {name} ({len(seeds)})": f"{median(errors[seed] for seed in seeds):.2f}"
        for name, seeds in groups.items()
    }
    return medians | {
        "mean RMSE": f"{mean(errors.values()):.2f}",
        "worst RMSE": max(errors.values()),
        "median misfit": f"{median(scores['misfit'] for scores in runs.values()):.4f}",
    }


def empty(output, options, suffix):
    runs = {seed: run(output, f"empty_{seed}", without_lesions(seed), suffix, **options) for seed in EMPTY_SEEDS}
    return {f"worst patch, seed {seed}": f"{scores['worst_patch']:.1f}" for seed, scores in runs.items()}


def unlike(output, options, suffix):
    phantom, found = without_lesions(EMPTY_SEEDS[0]), {}
    tissue = phantom.draw(SPACING)
    for name, shape in UNLIKE.items():
        truth = replace(
            tissue, speed=tissue.speed + shape(1e3 * tissue.grid.axes["x"], 1e3 * tissue.grid.axes["z"][:, None])
        )
        measurement = measured(output, name, truth, phantom.background, 0)
        scores = scored_run(output, name + suffix, measurement, truth, **options)[1]
        found[f"{name}, from {scores['rmse_of_1540']}"] = scores["rmse"]
    return found


def without_network(output):
    """Options for the same steps under a flat prior: even speckle, and blobs equally likely everywhere."""
    weights, setup = load_prior(SHIPPED_WEIGHTS)
    output.mkdir(parents=True, exist_ok=True)
    flat = {name: 0 * value if name.startswith("leave.") else value for name, value in weights.items()}
    save_prior(output / "flat.pt", flat, setup)
    return {"prior": output / "flat.pt"}


def main():
    parser = arguments(__doc__)
    parts = {"unseen": unseen, "empty": empty, "unlike": unlike}
    parser.add_argument("--only", choices=[*parts, "cases"], nargs="+", default=[*parts, "cases"])
    chosen = parser.parse_args()

    def cases(output, options, suffix):
        runs = {name: scored_run(output, name + suffix, *load_case(chosen.cases, name), **options) for name in CASES}
        return {name: scores["rmse"] for name, (_, scores) in runs.items()}

    for name in chosen.only:
        settings = SETTINGS | ({"_flat": without_network(chosen.output)} if name == "unseen" else {})
        columns = [parts.get(name, cases)(chosen.output, options, suffix) for suffix, options in settings.items()]
        header = [name, *(suffix[1:] or "default" for suffix in settings)]
        print_table(header, [[row, *(column[row] for column in columns)] for row in columns[0]])


if __name__ == "__main__":
    main()
