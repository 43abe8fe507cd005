"""Density, and a background whose stated speed is wrong."""

from dataclasses import replace

import pytest
from small_cases import CYST, QUICK, SHALLOW_CYST, case, clean_result, scores

import fwi_torch as fwi


def test_a_denser_cyst_gets_its_speed_and_its_density(tmp_path):
    measurement, truth = case(replace(CYST, density=1070.0))
    fwi.invert(measurement, QUICK).save(tmp_path / "result.npz")
    result = fwi.Result.load(tmp_path / "result.npz")
    assert scores(result, truth)["rmse"] < 2
    inside = fwi.Outline.ellipse(CYST.centre, 0.7 * CYST.radius)
    assert replace(result, speed=result.density).mean_speed(inside).speed == pytest.approx(1070, abs=8)


@pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
def test_an_image_alone_tells_a_denser_cyst_from_one_of_the_same_density():
    image = replace(QUICK, region_attempts=0)
    same, denser = (fwi.invert(case(cyst)[0], image) for cyst in (CYST, replace(CYST, density=1070.0)))
    assert (same.density - 1000).abs().max() < 5
    assert ((denser.density - 1000) * (denser.speed - 1540)).sum() > 0.2 * (denser.speed - 1540).square().sum()


@pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
@pytest.mark.parametrize(
    ("speed", "density"),
    [(1500, 1060.0), (1600, 975.0), (1490, 1030.0)],
    ids=["slow", "fast", "nearly matched impedance"],
)
def test_a_cyst_whose_density_goes_against_its_speed_keeps_its_sign(speed, density):
    measurement, truth = case(replace(SHALLOW_CYST, speed=speed, density=density))
    (target,) = scores(fwi.invert(measurement, QUICK), truth)["targets"]
    assert target["speed"] - 1540 == pytest.approx(speed - 1540, rel=0.2)


def test_a_cyst_of_the_same_density_is_given_none():
    assert (clean_result().density - 1000).abs().max() < 2
    assert clean_result().background_speed == 1540


@pytest.mark.parametrize("stated", [1510.0, 1544.0, 1555.0])
def test_a_wrong_background_speed_is_corrected(stated):
    measurement, truth = case(CYST)
    result = fwi.invert(replace(measurement, background=fwi.Background(stated, 0.5)), QUICK)
    assert result.background_speed == pytest.approx(1540, abs=3)
    assert scores(result, truth)["rmse"] < 4


@pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
def test_a_key_holds_the_background():
    measurement = replace(case(CYST)[0], background=fwi.Background(1570.0, 0.5))
    assert fwi.invert(measurement, replace(QUICK, fit_background=False, region_attempts=0)).background_speed == 1570
