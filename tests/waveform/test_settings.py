from dataclasses import replace

import pytest
import torch
from small_cases import CYST, QUICK, Once, case, clean_result, clean_run

import fwi_torch as fwi
from fwi_torch.api import check_inversion


class Killed(Exception):
    pass


def killed_after(steps, path, method=QUICK):
    def kill(report):
        if report.step == steps:
            raise Killed

    with pytest.raises(Killed):
        fwi.invert(case(CYST)[0], method, callbacks=[kill], checkpoint=path)


def test_the_default_config_holds_the_class_defaults():
    assert fwi.load_method("default") == fwi.Method()


@pytest.mark.parametrize(
    ("key", "value"),
    [("steps", 0), ("steps", 1.5), ("tv_weight", -1), ("speckle", "no"), ("speed_range", [1600]), ("relaxation", 2)],
)
def test_a_bad_setting_is_named(key, value):
    with pytest.raises(fwi.InputError, match=f"method.{key} is"):
        fwi.Method(**{key: value})


def test_a_highest_frequency_in_mhz_is_refused():
    with pytest.raises(fwi.InputError, match="give it in Hz"):
        fwi.invert(case(CYST)[0], fwi.Method(highest_frequency=0.6))


def test_bands_beyond_the_dense_limit_go_matrix_free():
    stages = check_inversion(case(CYST)[0], fwi.Method(max_modes=600)).stages
    bands = {(step.band.count, bool(step.band.modes)) for stage in stages for step in getattr(stage, "schedule", ())}
    assert sorted(bands) == [(1, True), (2, False), (3, False)]


@pytest.mark.parametrize("stage", ["image", "search", "polish"])
def test_a_resumed_run_reaches_the_uninterrupted_result(tmp_path, stage):
    path, reports = tmp_path / "checkpoint.pt", []
    for stored in clean_run().checkpoints:
        path.write_bytes(stored)
        if (saved := torch.load(path)["state"])["stage"] == stage:
            break
    assert saved["stage"] == stage
    resumed = fwi.invert(case(CYST)[0], QUICK, callbacks=[reports.append], checkpoint=path)
    assert [report.step for report in reports] == [report.step for report in clean_run().reports[saved["steps"] :]]
    assert torch.equal(resumed.speed, clean_result().speed)


def test_the_hybrid_jacobian_resumes_between_refreshes(tmp_path):
    method = replace(fwi.load_method("paper"), steps=4, jacobian_refresh=3, krylov_tolerance=1e-4)
    killed_after(2, tmp_path / "checkpoint.pt", method)
    resumed = fwi.invert(case(CYST)[0], method, checkpoint=tmp_path / "checkpoint.pt")
    whole, exact = (fwi.invert(case(CYST)[0], replace(method, jacobian_refresh=n)) for n in (3, 1))
    assert (resumed.speed - whole.speed).norm() < 0.1 * (exact.speed - whole.speed).norm()


def test_a_refreshed_hybrid_jacobian_is_the_exact_one_under_a_density():
    def stepped(refresh):
        method = replace(fwi.load_method("paper"), jacobian_refresh=refresh, krylov_tolerance=1e-4)
        pipeline = check_inversion(case(CYST)[0], method)
        stage = pipeline.stages[0]
        model = stage.step(state := stage.start(pipeline.first))[0].model
        return stage.step(replace(state, model=replace(model, density_ratio=1.0)))[0].model.image

    assert torch.equal(stepped(3), stepped(1))


def test_a_checkpoint_of_another_run_is_refused_by_name(tmp_path):
    path, measurement = tmp_path / "checkpoint.pt", case(CYST)[0]
    path.write_bytes(clean_run().checkpoints[0])
    with pytest.raises(fwi.InputError, match=r"method\.tv_weight was 1\.0 and is now 2"):
        fwi.invert(measurement, replace(QUICK, tv_weight=2.0), checkpoint=path)
    with pytest.raises(fwi.InputError, match="data differs"):
        fwi.invert(replace(measurement, data=1.1 * measurement.data), QUICK, checkpoint=path)
    torch.save({**torch.load(path), "format_version": 5}, path)
    with pytest.raises(fwi.InputError, match="format_version 5"):
        fwi.invert(measurement, QUICK, checkpoint=path)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(fwi.InputError, match="damaged"):
        fwi.invert(measurement, QUICK, checkpoint=path)


def test_a_checkpoint_is_refused_when_a_stage_moves_from_before_to_after(tmp_path):
    measurement, method, path = case(CYST)[0].at([0]), replace(fwi.load_method("basic"), steps=1), tmp_path / "run.pt"
    fwi.invert(measurement, method, before=[Once()], checkpoint=path)
    with pytest.raises(fwi.InputError, match=r"another run: after was \[\] and is now \['Once'\]"):
        fwi.invert(measurement, method, after=[Once()], checkpoint=path)


def test_tv_edge_acts_with_few_admm_iterations():
    measurement, method = case(CYST)[0].at([0, 1]), replace(fwi.load_method("tv"), admm_iterations=10)
    plain, reweighted = (fwi.invert(measurement, replace(method, tv_edge=edge)).speed for edge in (None, 0.3))
    assert (plain - reweighted).abs().max() > 0.5


@pytest.mark.parametrize(
    ("keys", "prior", "ignored"),
    [
        ({"tomography_steps": 3}, None, "tomography_steps"),
        ({"region_attempts": 5, "speckle": False}, None, "region_attempts"),
        ({"detail_modes": 9000}, None, "detail_modes"),
        ({"cg_iterations": 7}, None, "cg_iterations"),
        ({"tv_edge": 0.3}, torch.tanh, "tv_edge"),
        ({"tv_edge": 0.3, "region_attempts": 5, "cg_iterations": 7, "max_modes": 600}, None, None),
    ],
)
def test_a_key_that_a_run_ignores_is_named_before_it(keys, prior, ignored):
    doubts = check_inversion(case(CYST)[0], fwi.Method(**keys), prior).doubts
    assert [doubt.split(" does nothing")[0] for doubt in doubts] == [f"method.{ignored}"] * bool(ignored)


def test_an_ignored_key_is_reported_but_gives_no_stage_a_doubt():
    stage, reports = Once(), []
    pipeline = check_inversion(case(CYST)[0], fwi.Method(tomography_steps=3), before=[stage])
    with pytest.warns(fwi.FwiWarning, match="does nothing"):
        result = replace(pipeline, stages=[stage], names=["before 0"]).run([reports.append])
    assert list(result.warnings) == list(reports[0].current.warnings) == pipeline.doubts
    assert stage.estimate.warnings == ()
