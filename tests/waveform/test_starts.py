"""A user's starting map counts, however it is given."""

from dataclasses import replace

import pytest
import torch
from small_cases import CYST, QUICK, Once, case, clean_result

import fwi_torch as fwi
from fwi_torch.app import cli
from fwi_torch.phantoms import Blob, Ellipse

BLOB = Blob(centre=(3.5e-3, 8.5e-3), sigma=1.5e-3, speed=1565)


def test_a_blob_that_only_the_start_shows_is_kept():
    measurement, truth = case(Ellipse(centre=(-2.5e-3, 5e-3), radius=2e-3, speed=1600), BLOB)
    spot = fwi.Outline.ellipse(BLOB.centre, 1e-3)
    guess = Once(grid=truth.grid, speed=truth.speed.float(), warnings=("a guess",))
    with pytest.warns(fwi.FwiWarning, match="a guess"):
        staged = fwi.invert(measurement, QUICK, before=[guess])
    # Cells twice as large, over a domain that reaches further to the right.
    speed = torch.nn.functional.avg_pool2d(torch.nn.functional.pad(truth.speed[None], (0, 16), value=1540), 2)[0]
    grid = fwi.Grid(replace(truth.grid.domain, x=(-7e-3, 9e-3)), tuple(speed.shape))
    given = fwi.invert(measurement, QUICK, initial=fwi.Medium(grid, speed, torch.zeros_like(speed)))
    expected = replace(staged, grid=truth.grid, speed=truth.speed, speed_errors=None).mean_speed(spot).speed
    assert expected > 1555
    assert [result.mean_speed(spot).speed for result in (staged, given)] == pytest.approx([expected] * 2, abs=5)


@pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
def test_the_command_starts_from_the_result_of_another_run(tmp_path):
    measurement = case(CYST)[0]
    fwi.save_measurement(tmp_path / "data.npz", measurement)
    clean_result().save(tmp_path / "start.npz")
    files = [f"data.path={tmp_path / 'data.npz'}", f"initial.path={tmp_path / 'start.npz'}"]
    cli.invert([*files, "method=basic", "method.steps=1", "device=cpu", f"output_dir={tmp_path / 'run'}"])
    cold = fwi.invert(measurement, replace(fwi.load_method("basic"), steps=1))
    assert fwi.Result.load(tmp_path / "run" / "result.npz").misfit < 0.5 * cold.misfit


@pytest.mark.parametrize(
    ("domain", "cause"),
    [
        (fwi.Domain(x=(-7e-3, 7e-3), y=(-1e-3, 1e-3), z=(1e-3, 12e-3)), "is 3D, but the domain is 2D"),
        (fwi.Domain(x=(-7e-3, 7e-3), z=(20e-3, 30e-3)), "lies outside"),
    ],
)
def test_a_start_of_another_place_is_refused(domain, cause):
    speed = torch.full((4,) * domain.ndim, 1540.0)
    with pytest.raises(fwi.InputError, match=cause):
        fwi.invert(case(CYST)[0], initial=fwi.Medium(fwi.Grid(domain, tuple(speed.shape)), speed, 0 * speed))
