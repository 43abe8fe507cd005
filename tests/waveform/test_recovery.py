from dataclasses import replace

import pytest
import torch
from small_cases import BACKGROUND, CYST, FAT, QUICK, SHALLOW_CYST, case, clean_result, scores

import fwi_torch as fwi
from fwi_torch.analysis.metrics import resample
from fwi_torch.phantoms import Ellipse, Phantom


def test_a_cyst_gets_its_speed_and_its_attenuation():
    found = scores(clean_result(), case(CYST)[1])
    assert found["rmse"] < 1.7
    assert found["targets"][0]["speed"] == pytest.approx(1600, abs=2)
    assert found["targets"][0]["attenuation"] == pytest.approx(1.2, abs=0.2)
    assert clean_result().misfit == pytest.approx(0.02, rel=0.2)
    assert clean_result().warnings == ()


def test_the_fast_method_finds_the_cyst_too():
    measurement, truth = case(CYST)
    assert scores(fwi.invert(measurement, "fast"), truth)["rmse"] < 1.7


def test_a_ball_gets_its_speed_in_3d():
    domain = fwi.Domain(x=(-3.5e-3, 3.5e-3), y=(-2e-3, 2e-3), z=(2e-3, 7e-3))
    ball = Ellipse(centre=(0.4e-3, 0.0, 4.5e-3), radius=1.4e-3, speed=1600)
    truth = Phantom(domain, BACKGROUND, (ball,)).draw(0.125e-3)
    acquisition = fwi.Acquisition.single_elements(fwi.Probe.linear(12, 0.78e-3, 0.7e-3, 2e-3), [0.25e6, 0.5e6, 0.75e6])
    measurement = fwi.simulate(truth, acquisition, BACKGROUND, noise=0.02, points_per_wavelength=7)
    found = scores(fwi.invert(measurement, replace(QUICK, cells_per_wavelength=8.0)), truth)
    assert found["rmse"] < 0.25 * found["rmse_of_1540"]
    assert found["targets"][0]["speed"] == pytest.approx(1600, abs=5)


def test_a_cyst_under_an_unknown_layer_is_recovered():
    measurement, truth = case(FAT, CYST)
    found = scores(fwi.invert(measurement), truth)
    assert found["rmse"] < 0.2 * found["rmse_of_1540"]
    assert found["targets"][0]["speed"] == pytest.approx(1600, abs=8)


def test_speckle_alone_gives_no_lesion():
    measurement, truth = case()
    result = fwi.invert(measurement, QUICK)
    assert scores(result, truth)["rmse"] < 1.05 * scores(result, truth)["rmse_of_1540"]
    patches = torch.nn.functional.avg_pool2d(result.speed[None] - 1540, round(3e-3 / result.grid.spacing[0]), stride=1)
    assert patches.abs().max() < 2
    assert result.warnings == ()


def test_the_error_is_larger_where_the_confidence_is_lower():
    result, truth = clean_result(), case(CYST)[1]
    error = (result.speed - resample(truth.speed, truth.grid, result.grid)).square()
    doubtful = result.confidence < result.confidence.quantile(0.2)
    assert 0 <= result.confidence.min() < result.confidence.max() <= 1
    assert error[doubtful].mean() > 1.5 * error[~doubtful].mean()


def test_the_matrix_free_solver_reaches_the_dense_solver_s_image():
    measurement, truth = case(SHALLOW_CYST)
    found = [
        scores(fwi.invert(measurement, fwi.Method(region_attempts=0, max_modes=modes)), truth) for modes in (0, 6000)
    ]
    assert found[0]["rmse"] < 1.6 * found[1]["rmse"] < 4.5
    assert found[0]["targets"][0]["speed"] == pytest.approx(found[1]["targets"][0]["speed"], abs=2)


@pytest.mark.parametrize("name", ["paper", "basic"])
def test_the_baselines_fit_all_frequencies_at_once(name):
    reports = []
    fwi.invert(case(CYST)[0], replace(fwi.load_method(name), steps=6), callbacks=[reports.append])
    assert all(len(report.misfits) == 3 for report in reports)
    assert reports[-1].current.misfit < 0.04  # twice the noise
    assert (reports[-1].scalars["admm/primal_residual"] > 0) == (name == "paper")


def test_a_run_stops_at_the_noise_level():
    reports = []
    result = fwi.invert(case(CYST, noise=0.2)[0], fwi.load_method("basic"), callbacks=[reports.append])
    assert len(reports) < fwi.load_method("basic").steps
    assert result.misfit == pytest.approx(0.2, rel=0.15)


def test_speeds_stay_within_the_bounds_without_regularisation():
    method = replace(fwi.load_method("basic"), steps=4, noise=0.01, speed_range=(1440, 1640), reference_weight=0.0)
    speed = fwi.invert(case(CYST, noise=0.2)[0], method).speed
    assert 1439 < speed.min() < speed.max() < 1641


def test_a_step_that_raises_the_objective_is_shortened():
    measurement, reports = case(CYST)[0], []
    strong = replace(measurement, data=30 * measurement.data)  # far beyond where the linearisation holds
    method = replace(fwi.load_method("basic"), steps=4, speed_range=(1300, 4000))
    with pytest.warns(fwi.FwiWarning, match="cannot be trusted"):
        fwi.invert(strong, method, callbacks=[reports.append])
    assert min(report.scalars["step_length"] for report in reports) < 1
    assert reports[-1].current.misfit < 1.05  # full steps would leave the data far behind


def test_silent_data_give_the_background():
    measurement = case(CYST)[0]
    result = fwi.invert(replace(measurement, data=torch.zeros_like(measurement.data)), QUICK)
    assert (result.speed - 1540).abs().max() < 0.01
    assert result.confidence.isfinite().all()


def test_the_order_of_the_frequencies_does_not_matter():
    shuffled = fwi.invert(case(CYST)[0].at([2, 0, 1]), QUICK)
    assert torch.allclose(shuffled.speed, clean_result().speed, atol=0.1)


def test_a_last_step_on_a_wider_band_sharpens_the_speckle_and_keeps_the_lesion():
    measurement, truth = case(SHALLOW_CYST)
    narrow = replace(QUICK, max_modes=900)
    plain, detailed = (fwi.invert(measurement, replace(narrow, detail_modes=modes)) for modes in (0, 2000))
    assert (len(plain.frequencies), len(detailed.frequencies)) == (2, 3)
    assert scores(detailed, truth)["ssim"] > scores(plain, truth)["ssim"]
    assert scores(detailed, truth)["targets"][0]["speed"] == pytest.approx(1600, abs=6)


def test_regions_are_still_fitted_when_the_wider_bands_go_matrix_free():
    measurement, truth = case(SHALLOW_CYST)
    method = replace(QUICK, max_modes=600, cg_iterations=30)
    found = scores(fwi.invert(measurement, method), truth)
    assert found["rmse"] < 0.2 * found["rmse_of_1540"]
