"""About the least error that any prior can reach on the unseen phantoms, with their six frequencies.

An oracle is given every shape, blob and attenuation, and the speckle's variance. Only the speckle itself is left to
the data, which are made linear in it. Its posterior mean then has the least squared error.
"""

import json
from dataclasses import replace
from statistics import median

import torch
from common import arguments, print_table
from learned import SEEDS
from unseen import SPACING, measured

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.linalg.spectral import resample, smooth
from fwi_torch.physics.unknowns import stacked
from fwi_torch.waveform.detail import Detail, most_probable_speckle

PRODUCTS = 300
DRAWS = 8  # of other speckle, from which its variance is taken
LEAST_VARIANCE = 1e-4  # (m/s)²


def oracle_rmse(output, phantom):
    truth, shapes = phantom.draw(SPACING), phantom.draw(SPACING, speckled=False)
    pipeline = check_inversion(measured(output, f"phantom_{phantom.seed}", truth, phantom.background, phantom.seed))
    detail = next(stage for stage in pipeline.stages if isinstance(stage, Detail))
    problem, band, mesh = detail.problem.with_margin(None), detail.band, detail.grid.shape
    model = replace(detail, problem=problem).start(pipeline.first).model

    others = torch.stack([replace(phantom, seed=seed).draw(SPACING).speed for seed in range(DRAWS)])
    variance = smooth(resample(others - shapes.speed, mesh).square().mean(0), [1.0, 1.0]).clamp_min(LEAST_VARIANCE)
    contrast = phantom.background.contrast(shapes.speed, shapes.attenuation) / problem.unit
    point = problem.linearise(model, resample(stacked(speed=contrast.real, loss=contrast.imag), mesh), band.count)
    speckle = resample(truth.speed - shapes.speed, mesh)
    echoes = point.jacobian(stacked(speed=speckle))
    noise = 2**0.5 * torch.randn(echoes.shape, dtype=echoes.dtype, generator=torch.Generator().manual_seed(0))

    point = replace(point, residual=echoes + noise)
    found = most_probable_speckle(problem, replace(model, speckle_variance=variance), band, point, PRODUCTS)
    return fwi.score(truth.grid, shapes.speed + resample(found, truth.grid.shape), shapes.attenuation, truth)["rmse"]


def main():
    parser = arguments(__doc__, cases=False)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    errors = {}
    for seed in options.seeds:
        if not (path := options.output / f"phantom_{seed}_oracle.json").exists():
            path.write_text(json.dumps({"rmse": oracle_rmse(options.output, fwi.random_phantom(seed))}))
        errors[seed] = json.loads(path.read_text())["rmse"]
    print_table(["Seed", "RMSE"], [*errors.items(), ["median", f"{median(errors.values()):.2f}"]])


if __name__ == "__main__":
    main()
