from dataclasses import replace

import pytest
import torch
from small_cases import CYST, QUICK, case, clean_result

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
    bands = {(leg.band.count, bool(leg.band.modes)) for stage in stages for leg in getattr(stage, "legs", ())}
    assert sorted(bands) == [(1, True), (2, False), (3, False)]


@pytest.mark.parametrize("steps", [2, 4])
def test_a_resumed_run_reaches_the_uninterrupted_result(tmp_path, steps):
    killed_after(steps, tmp_path / "checkpoint.pt")
    reports = []
    resumed = fwi.invert(case(CYST)[0], QUICK, callbacks=[reports.append], checkpoint=tmp_path / "checkpoint.pt")
    assert reports[0].step == steps + 1
    assert torch.equal(resumed.speed, clean_result().speed)


def test_the_hybrid_jacobian_resumes_between_refreshes(tmp_path):
    method = replace(fwi.load_method("paper"), steps=4, jacobian_refresh=3, krylov_tolerance=1e-4)
    killed_after(2, tmp_path / "checkpoint.pt", method)
    resumed = fwi.invert(case(CYST)[0], method, checkpoint=tmp_path / "checkpoint.pt")
    whole, exact = (fwi.invert(case(CYST)[0], replace(method, jacobian_refresh=n)) for n in (3, 1))
    assert (resumed.speed - whole.speed).norm() < 0.1 * (exact.speed - whole.speed).norm()


def test_a_checkpoint_of_another_run_is_refused_by_name(tmp_path):
    path, measurement = tmp_path / "checkpoint.pt", case(CYST)[0]
    killed_after(1, path)
    with pytest.raises(fwi.InputError, match=r"method\.tv_weight was 1\.0 and is now 2"):
        fwi.invert(measurement, replace(QUICK, tv_weight=2.0), checkpoint=path)
    with pytest.raises(fwi.InputError, match="data differs"):
        fwi.invert(replace(measurement, data=1.1 * measurement.data), QUICK, checkpoint=path)
    torch.save({**torch.load(path), "format_version": 4}, path)
    with pytest.raises(fwi.InputError, match="format_version 4"):
        fwi.invert(measurement, QUICK, checkpoint=path)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(fwi.InputError, match="damaged"):
        fwi.invert(measurement, QUICK, checkpoint=path)
