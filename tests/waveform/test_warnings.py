"""What the waveform fit says of a result that may be wrong. test_faulty_data.py has what it says beforehand."""

from dataclasses import replace
from functools import cache

import pytest
import torch
from small_cases import CYST, QUICK, SHALLOW_CYST, case, scores

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.physics.unknowns import stacked
from fwi_torch.waveform import score, search
from fwi_torch.waveform.regions.lesion import CAPSULE, Lesion
from fwi_torch.waveform.regions.shapes import Region
from fwi_torch.waveform.warnings import warnings_after

MESH = (40, 50)


@cache
def blank(calibration):
    pipeline = check_inversion(case(CYST)[0], "tv", calibration=calibration)
    return pipeline.stages[0].problem, pipeline.stages[0].start(pipeline.first).model.on(MESH)


def assert_warns(doubt, calibration="none", misfit=0.02, **parts):
    problem, model = blank(calibration)
    found = warnings_after(problem, replace(model, **parts), torch.full((3,), misfit))
    assert [doubt in warning for warning in found] == [True] * bool(doubt)


def lesion_at(depth, inside, capsule):
    kind, cells = Lesion(MESH, 1.0), torch.tensor([MESH], dtype=torch.float64)
    values = kind.make(cells * torch.tensor([depth, 0.5]), 0.2 * cells, cells.new_zeros(1))
    values[0, 0], values[0, CAPSULE] = inside, capsule
    return Region(kind, values)


@pytest.mark.parametrize(
    ("lesions", "doubt"),
    [
        ([(0.9, -1.0, 0.0)], "reaches below the domain"),
        ([(0.9, 0.0, 0.6)], "reaches below the domain"),
        ([(0.7, -1.0, 0.6)], ""),
        ([(0.9, 0.1, 0.1)], ""),
        ([(0.4, 1.0, 0.0), (0.6, -1.0, 0.0)], "lesions that overlap"),
        ([(0.4, 1.0, 0.0), (0.6, 0.1, 0.0)], "faint lesion beside"),
        ([(0.2, 1.0, 0.0), (0.9, 0.1, 0.0)], ""),
        ([(0.3, 1.0, 0.0), (0.7, -1.0, 0.0)], "overlap or touch"),
        ([(0.22, 1.0, 0.0), (0.75, -1.0, 0.0)], ""),
    ],
)
def test_lesions_that_reach_below_the_domain_or_look_like_patches_are_doubted(lesions, doubt):
    assert_warns(doubt, regions=[lesion_at(*lesion) for lesion in lesions])


def test_data_left_unexplained_are_named():
    assert_warns("leaves 30% of the data unexplained", misfit=0.3)


@pytest.mark.parametrize(("rows", "doubt"), [(4, "10% of the cells are at the bounds"), (0, "")])
def test_cells_at_the_bounds_are_named(rows, doubt):
    assert_warns(doubt, image=stacked(speed=1e3 * (torch.arange(MESH[0]) < rows)[:, None].expand(MESH)))


@pytest.mark.parametrize(("lesions", "doubt"), [([], "read the map as relative"), ([(0.5, 1.0, 0.0)], "")])
def test_a_gain_that_no_region_pins_is_named(lesions, doubt):
    assert_warns(doubt, "source", regions=[lesion_at(*lesion) for lesion in lesions])


@pytest.mark.parametrize(("columns", "doubt"), [(50, "thin layers"), (15, "")], ids=["body wall", "mottled lesion"])
def test_strong_texture_is_named_only_if_it_spans_the_domain(columns, doubt):
    texture = torch.zeros(MESH)
    texture[:10, :columns] = 30 * torch.randn(10, columns, generator=torch.Generator().manual_seed(0))
    assert_warns(doubt, speckle=stacked(speed=texture), variances={"speed": torch.ones(1)})


def test_a_search_whose_starts_never_agree_says_so_and_keeps_the_best(monkeypatch):
    monkeypatch.setattr(search, "AGREEMENT", -1)
    monkeypatch.setattr("fwi_torch.waveform.model.PLAIN", 0)
    measurement, truth = case(SHALLOW_CYST)
    with pytest.warns(fwi.FwiWarning, match="no two starts"):
        result = fwi.invert(measurement.at([0, 1]), replace(QUICK, region_attempts=2))
    assert scores(result, truth)["targets"][0]["speed"] == pytest.approx(1600, abs=5)


def test_a_search_that_keeps_no_region_says_that_the_prior_drew_the_map(monkeypatch):
    monkeypatch.setattr(score, "REGION_COST", 1e6)
    monkeypatch.setattr(search, "image_prior", lambda *_: 0.0)  # or the textures would beat the image
    measurement, truth = case(SHALLOW_CYST)
    with pytest.warns(fwi.FwiWarning, match="the prior alone drew the map"):
        result = fwi.invert(measurement.at([0, 1]), replace(QUICK, region_attempts=1))
    assert len(result.warnings) == 1
    assert scores(result, truth)["targets"][0]["speed"] > 1570
