"""Tissue that regions cannot describe: a mottled lesion, and a body wall of thin layers."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import pytest
import torch
from small_cases import CYST, QUICK, SHALLOW_CYST, case, recorded, scores

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.phantoms import Blob, Layer, Wave
from fwi_torch.waveform import polish, refinement
from fwi_torch.waveform.score import Score
from fwi_torch.waveform.texture import FIELDS, SEARCHED_FIELDS
from fwi_torch.waveform.warnings import wall_depth

pytestmark = pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
LESION = replace(CYST, centre=(0.5e-3, 8.2e-3), radius=2.3e-3)


def mottled():
    return case(SHALLOW_CYST, Blob(centre=(0.0, 4.6e-3), sigma=0.6e-3, speed=1640))


@cache
def walled():
    """Seven layers whose edges ripple, each in its own way."""
    edges = [(1.2e-3 + 0.45e-3 * i, (Wave(0.15e-3, (1.3 + 0.17 * i) * 1e-3, 100.0 * i),)) for i in range(8)]
    layers = [
        Layer(top=top, bottom=bottom, top_waves=above, bottom_waves=below, speed=(1600, 1475)[i % 2])
        for i, ((top, above), (bottom, below)) in enumerate(pairwise(edges))
    ]
    return case(*layers, LESION)


def test_a_mottled_lesion_is_drawn_better_than_by_one_speed(monkeypatch, tmp_path):
    (measurement, truth), path = mottled(), tmp_path / "run.pt"
    run = recorded(measurement, QUICK)
    for stored in reversed(run.checkpoints):  # back to the end of the search
        path.write_bytes(stored)
        if torch.load(path)["state"]["stage"] == "search":
            break
    monkeypatch.setattr(polish, "FIELDS", SEARCHED_FIELDS)
    uniform = fwi.invert(measurement, QUICK, checkpoint=path)
    assert scores(run.result, truth)["rmse"] < 0.9 * scores(uniform, truth)["rmse"]  # speckle is most of both


def test_a_lesion_is_found_under_a_body_wall():
    measurement, truth = walled()
    result = fwi.invert(measurement, QUICK)
    assert result.grid.domain == measurement.domain
    assert any("thin layers" in warning for warning in result.warnings)
    assert scores(result, truth)["targets"][0]["speed"] == pytest.approx(LESION.speed, abs=15)
    assert result.misfit < 0.05


@cache
def polished(tissue):
    """The polish's model, and a refiner on its band. So thin a wall as that of `walled` shows on no narrower one."""
    pipeline, reports = check_inversion(tissue()[0], replace(QUICK, region_attempts=1)), []
    stages = pipeline.stages[: pipeline.names.index("polish") + 1]
    replace(pipeline, stages=stages, names=pipeline.names[: len(stages)]).run([reports.append])
    return reports[-1].current.parts, replace(stages[-1].refiner, band=stages[-1].band)


def kept_beside(refiner, model, centre, radii):
    """The regions that a step without moves leaves, when a blank lesion is added to the model's only one."""
    (lesion,) = model.regions
    centre, radii = lesion.values.new_tensor([[centre], [radii]])
    blank = lesion._replace(values=lesion.kind.make(centre, radii, centre.new_zeros(1)), loss=0.0)
    model = refiner.with_regions(model, [lesion, blank])
    score = Score(refiner.problem, model, refiner.band, refiner.band.wavelength, FIELDS)
    return refiner.step(score, model, refiner.band, "none").model.regions


def test_a_lesion_that_explains_nothing_is_dropped():
    model, refiner = polished(mottled)
    (kept,) = kept_beside(refiner, model, [0.8 * model.mesh[0], 0.25 * model.mesh[1]], [5, 5])
    assert (kept.kind.centre(kept.values) - kept.kind.centre(model.regions[0].values)).norm() < 1


@pytest.mark.parametrize(("surcharge", "count"), [(1e6, 1), (-1e6, 2)])
def test_only_a_lesion_within_a_body_wall_pays_the_surcharge(monkeypatch, surcharge, count):
    model, refiner = polished(walled)
    depth = wall_depth(refiner.problem, model)
    monkeypatch.setattr(refinement, "WALL_SURCHARGE", surcharge)
    kept = kept_beside(refiner, model, [depth / 2, model.mesh[1] / 2], [depth / 5, depth / 2])
    assert len(kept) == count
    assert kept[0].kind.foot(kept[0].values) > depth > 0


@pytest.mark.parametrize("tissue", [mottled, walled])
def test_what_a_users_prior_draws_is_in_the_final_map(tissue):
    def mark(image):
        (depth, width), image = image.shape[-2:], image.clone()
        image[..., int(0.75 * depth) : int(0.95 * depth), int(0.75 * width) : int(0.95 * width)] = 15.0
        return image

    result = fwi.invert(tissue()[0], replace(QUICK, region_attempts=1), [fwi.Denoiser(mark, blend=1), "tv"])
    assert result.mean_speed(fwi.Outline.ellipse((4.9e-3, 10.35e-3), 0.6e-3)).speed == pytest.approx(1555, abs=5)
