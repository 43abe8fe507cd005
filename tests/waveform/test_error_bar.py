"""The waveform fit's mean in an outline has an error bar, which is narrow only where the data decide the speed."""

from dataclasses import replace

import pytest
import small_cases as cases

import fwi_torch as fwi

CORE = fwi.Outline.ellipse(cases.CYST.centre, 0.6 * cases.CYST.radius)


def test_a_plain_lesion_gets_a_narrow_bar_that_holds(tmp_path):
    speed, error = cases.clean_result().mean_speed(CORE)
    assert abs(speed - cases.CYST.speed) < error < 10
    cases.clean_result().save(tmp_path / "result.npz")
    assert fwi.Result.load(tmp_path / "result.npz").mean_speed(CORE).error == pytest.approx(error)


def test_a_level_that_the_prior_drew_gets_a_wide_bar():
    speed, error = fwi.invert(cases.case(cases.CYST)[0], "tv").mean_speed(CORE)
    assert abs(speed - cases.CYST.speed) < error
    assert error > 3 * cases.clean_result().mean_speed(CORE).error


def test_data_without_low_frequencies_claim_no_more_than_is_known_of_tissue():
    measurement = replace(cases.case(cases.CYST)[0].at([2]), domain=fwi.Domain((-3e-3, 3e-3), (1e-3, 22e-3)))
    with pytest.warns(fwi.FwiWarning) as heard:
        result = fwi.invert(measurement, replace(cases.QUICK, region_attempts=0, steps=1, admm_iterations=5))
    assert "the speeds between them cannot be trusted" in str(heard[0].message)
    assert result.mean_speed(CORE).error > 60
