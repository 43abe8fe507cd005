"""The manual's stage and misfits, run as they stand in it."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from small_cases import CYST, QUICK, SHALLOW_CYST, case, clean_result, scores

import fwi_torch as fwi

IMAGE = replace(QUICK, region_attempts=0, steps=3)


@cache
def manual():
    names = {"measurement": case(CYST)[0], "__name__": __name__}
    text = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
    for block in text.split("```python")[1:]:
        exec(block.split("```")[0], names)
    return names


def test_a_stage_after_the_method_starts_from_its_result_and_resumes(tmp_path):
    measurement, reports = case(CYST)[0], []

    def interrupt(report):
        reports.append(report)
        if not report.misfits and len(reports[-2].misfits):
            raise KeyboardInterrupt

    def run(callback):
        stages = [manual()["Descent"](measurement)]
        return fwi.invert(measurement, QUICK, after=stages, callbacks=[callback], checkpoint=tmp_path / "run.pt")

    with pytest.raises(KeyboardInterrupt):
        run(interrupt)
    result = run(reports.append)
    assert (reports[-3].current.speed - clean_result().speed).abs().max() == pytest.approx(0.5, abs=1e-3)
    assert [report.step for report in reports] == list(range(1, len(reports) + 1))
    assert reports[-1].progress == 1
    assert result.misfit < reports[-3].current.misfit


def test_a_state_that_no_checkpoint_could_hold_is_refused(tmp_path):
    class Arrays(manual()["Descent"]):
        def step(self, state):
            return replace(state, speed=np.zeros(3)), self.estimate, None

    with pytest.raises(fwi.InputError, match="holds a ndarray"):
        fwi.invert(case(CYST)[0], QUICK, before=[Arrays(case(CYST)[0])], checkpoint=tmp_path / "run.pt")


@pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
def test_l1_shrugs_off_outliers_that_ruin_least_squares():
    measurement, truth = case(SHALLOW_CYST)
    spikes = torch.rand(measurement.data.shape, generator=torch.Generator().manual_seed(0)) < 0.03
    spoilt = replace(measurement, data=measurement.data + 5 * measurement.data.abs().mean((1, 2), True) * spikes)
    method = replace(IMAGE, noise=0.02, steps=6)  # the weights follow the residual one step behind
    squares, l1 = (
        scores(fwi.invert(spoilt, method, misfit=misfit), truth)["rmse"] for misfit in (None, manual()["l1"])
    )
    assert l1 < 0.5 * squares


@pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
def test_phases_alone_find_the_cyst():
    measurement, truth = case(SHALLOW_CYST)
    found = scores(fwi.invert(measurement, IMAGE, misfit=manual()["phase_only"]), truth)
    assert found["rmse"] < 0.6 * found["rmse_of_1540"]


def test_a_misfit_that_is_not_finite_is_refused():
    with pytest.raises(fwi.InputError, match="the misfit must return"):
        fwi.invert(case(CYST)[0], QUICK, misfit=lambda prediction, data: (data - prediction, -1.0))
