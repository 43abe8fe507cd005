"""`prior=learned` in whole inversions, on a smaller array than its own."""

import shutil
from dataclasses import replace
from functools import cache

import pytest
import torch
from small_cases import CYST, QUICK, SHALLOW_CYST, case, clean_result, scores

import fwi_torch as fwi
from fwi_torch.phantoms import Blob

pytestmark = pytest.mark.filterwarnings("ignore:the learned prior was trained for another array")
BLOB = Blob(centre=(1e-3, 6.5e-3), sigma=2.8e-3, speed=1525)


@cache
def learned(*shapes):
    return fwi.invert(case(*shapes)[0], QUICK, "learned")


def test_it_finds_a_blob_that_the_default_misses():
    measurement, truth = case(BLOB)
    default = fwi.invert(measurement, QUICK)
    assert scores(learned(BLOB), truth)["rmse"] < 0.8 * scores(default, truth)["rmse"]
    assert learned(BLOB).misfit < 1.1 * default.misfit


def test_it_keeps_a_lesion():
    truth = case(CYST)[1]
    assert scores(learned(CYST), truth)["rmse"] < 1.1 * scores(clean_result(), truth)["rmse"]


def test_it_invents_no_lesion_in_speckle():
    result = learned()
    patches = torch.nn.functional.avg_pool2d(result.speed[None] - 1540, round(3e-3 / result.grid.spacing[0]), stride=1)
    assert patches.abs().max() < 3
    assert len(result.warnings) == 1  # of the array


def test_it_bears_a_dead_element_and_unknown_gains():
    measurement, truth = case(SHALLOW_CYST)
    faulty = replace(measurement, data=(0.5 + 2j) * measurement.data, mask=torch.arange(18) != 9)
    found = scores(fwi.invert(faulty, QUICK, "learned", calibration="source"), truth)
    assert found["targets"][0]["speed"] == pytest.approx(1600, abs=5)
    assert found["rmse"] < 0.15 * found["rmse_of_1540"]


def test_it_resumes_between_its_steps(tmp_path):
    def keep(report):
        if "structure_change" in report.scalars and not (tmp_path / "kept.pt").exists():
            shutil.copy(tmp_path / "live.pt", tmp_path / "kept.pt")

    measurement, reports = case(BLOB)[0], []
    whole = fwi.invert(measurement, QUICK, "learned", callbacks=[keep], checkpoint=tmp_path / "live.pt")
    resumed = fwi.invert(measurement, QUICK, "learned", callbacks=[reports.append], checkpoint=tmp_path / "kept.pt")
    assert 0 < len(reports) <= 4
    assert (resumed.speed - whole.speed).abs().max() < 0.05
    with pytest.raises(fwi.InputError, match="another run: prior"):
        fwi.invert(measurement, QUICK, checkpoint=tmp_path / "kept.pt")
