"""The files that commits 1a0026b and 3c596fc wrote keep opening, and their runs go on."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.app import cli
from fwi_torch.app.configuration import compose_config
from fwi_torch.app.prior_config import build_prior
from fwi_torch.app.run_writer import RunWriter

FILES = Path(__file__).parent / "1a0026b"
LATER = Path(__file__).parent / "3c596fc"
DISC = fwi.Outline.ellipse((0, 6.5e-3), 2e-3)  # within the scan's, of 1590 m/s


def rmse(result):
    return fwi.score(result.grid, result.speed, result.attenuation, fwi.load_medium(FILES / "truth.npz"))["rmse"]


@pytest.mark.parametrize("folder", [FILES, LATER], ids=lambda folder: folder.name)
def test_the_result_opens(folder):
    result = fwi.Result.load(folder / "result.npz")
    assert (result.finished, result.fit, result.focus) == (True, "waveform", None)
    assert rmse(result) == pytest.approx(1.3, abs=0.1)


@pytest.mark.parametrize("name", ["early", "searching", "finished"])
def test_a_checkpoint_goes_on_to_as_good_a_result(name, tmp_path):
    path, reports = shutil.copy(FILES / f"checkpoint_{name}.pt", tmp_path), []
    steps = torch.load(path)["state"]["steps"]
    result = fwi.invert(fwi.load(FILES / "measurement.npz"), checkpoint=path, callbacks=[reports.append])
    assert [report.step for report in reports[:1]] == ([] if name == "finished" else [steps + 1])
    assert rmse(result) < 1.4
    if name == "finished":
        torch.testing.assert_close(result.speed, fwi.Result.load(FILES / "result.npz").speed, atol=0.05, rtol=0)


def test_a_stopped_run_resumes(tmp_path):
    shutil.copytree(FILES / "stopped_run", tmp_path, dirs_exist_ok=True)
    cli.invert([f"resume={tmp_path}", f"cache_dir={tmp_path}"])
    assert json.loads((tmp_path / "metrics.json").read_text())["rmse"] < 1.4


def test_a_checkpoint_of_version_2_goes_on(tmp_path):
    path = shutil.copy(LATER / "checkpoint_searching.pt", tmp_path)
    assert rmse(fwi.invert(fwi.load(FILES / "measurement.npz"), checkpoint=path)) < 1.4


def test_an_early_checkpoint_of_version_2_takes_its_next_step(tmp_path):
    def stop(report):
        raise KeyboardInterrupt(report)

    path = shutil.copy(LATER / "checkpoint_early.pt", tmp_path)
    saved = torch.load(path)["state"]
    with pytest.raises(KeyboardInterrupt) as stopped:
        fwi.invert(fwi.load(FILES / "measurement.npz"), checkpoint=path, callbacks=[stop])
    (report,) = stopped.value.args
    assert report.step == saved["steps"] + 1
    assert report.current.misfit < 0.5


def test_a_finished_checkpoint_of_version_2_keeps_its_map(tmp_path):
    result = fwi.invert(
        fwi.load(FILES / "measurement.npz"), checkpoint=shutil.copy(LATER / "checkpoint_finished.pt", tmp_path)
    )
    torch.testing.assert_close(result.speed, fwi.Result.load(LATER / "result.npz").speed, atol=0.05, rtol=0)


def test_a_stopped_run_of_version_2_takes_its_next_step(tmp_path, monkeypatch):
    def stop(_, report):
        reports.append(report)
        raise KeyboardInterrupt

    shutil.copytree(LATER / "stopped_run", tmp_path, dirs_exist_ok=True)
    steps, reports = torch.load(tmp_path / "checkpoint.pt")["state"]["steps"], []
    monkeypatch.setattr(RunWriter, "record", stop)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    with pytest.raises(SystemExit, match="130"):
        cli.invert([f"resume={tmp_path}", f"cache_dir={tmp_path}"])
    assert [report.step for report in reports] == [steps + 1]


def test_a_trained_prior_loads():
    config = compose_config("invert", ["prior=learned", f"prior.weights={FILES / 'prior.pt'}"])
    measurement, prior = fwi.load(FILES / "measurement.npz"), build_prior(config["prior"])
    learned, plain = (check_inversion(measurement, prior=own).description["prior"] for own in (prior, None))
    assert "learned" in set(learned) - set(plain)


def test_a_scans_truth_opens():
    truth = fwi.load_medium(LATER / "scan_truth.npz")
    inside = torch.hypot(truth.grid.axes["x"], truth.grid.axes["z"][:, None] - 6.5e-3) < 2e-3
    assert float(truth.speed[inside].mean()) == pytest.approx(1590, abs=1)


def test_a_scans_result_opens_with_its_images_and_its_error_bar():
    result = fwi.Result.load(LATER / "scan_result.npz")
    assert result.focus.bmode.decibels.shape == (len(result.focus.bmode.z), len(result.focus.bmode.x))
    assert result.mean_speed(DISC) == pytest.approx((1593.8, 10.5), abs=0.1)
    assert not result.has_attenuation


def test_a_scans_checkpoint_goes_on_from_its_map(tmp_path):
    path, reports = shutil.copy(LATER / "scan_checkpoint.pt", tmp_path), []
    result = fwi.invert(fwi.load(LATER / "scan.npz"), checkpoint=path, callbacks=[reports.append])
    assert reports[0].step == 3
    assert result.mean_speed(DISC).speed == pytest.approx(1590, abs=6)


def test_a_scans_finished_checkpoint_keeps_its_map(tmp_path):
    stored = torch.load(LATER / "scan_checkpoint.pt")
    stored["state"]["state"] |= {"finished": True, "change": 0.5}
    torch.save(stored, tmp_path / "finished.pt")
    result = fwi.invert(fwi.load(LATER / "scan.npz"), checkpoint=tmp_path / "finished.pt")
    assert torch.equal(result.speed, stored["state"]["estimate"]["values"]["speed"])
