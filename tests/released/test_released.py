"""What commit 1a0026b offered keeps working, and the files that it and 3c596fc wrote keep opening."""

import inspect
import json
import shutil
from importlib import import_module
from pathlib import Path

import pytest
import torch

import fwi_torch as fwi
from fwi_torch.app import cli
from fwi_torch.app.configuration import compose_config

FILES = Path(__file__).parent / "1a0026b"
LATER = Path(__file__).parent / "3c596fc"
DISC = fwi.Outline.ellipse((0, 6.5e-3), 2e-3)  # within the scan's, of 1590 m/s
INTERFACE = json.loads((FILES / "interface.json").read_text(encoding="utf-8"))


def rmse(result):
    return fwi.score(result.grid, result.speed, result.attenuation, fwi.load_medium(FILES / "truth.npz"))["rmse"]


@pytest.mark.parametrize("path", INTERFACE["names"])
def test_a_name_keeps_its_arguments_in_their_order(path):
    module, name = path.split(":")
    found = import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    if released := INTERFACE["names"][path]:
        parameters = inspect.signature(found).parameters
        ordered = [name for name, own in parameters.items() if own.kind is not own.KEYWORD_ONLY and name in released]
        assert ordered == released[: len(ordered)] == list(parameters)[: len(ordered)]
        assert set(released) <= set(parameters)
        assert all(own.default is not own.empty for name, own in parameters.items() if name not in released)


@pytest.mark.parametrize("command", INTERFACE["keys"])
def test_a_command_keeps_its_keys(command):
    config = compose_config(command, [])
    for key in INTERFACE["keys"][command]:
        group, _, name = key.partition(".")
        assert group in config
        assert not name or name in config[group]


def test_the_result_opens():
    result = fwi.Result.load(FILES / "result.npz")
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
    shutil.copy(FILES / "config.yaml", tmp_path)
    shutil.copy(FILES / "checkpoint_searching.pt", tmp_path / "checkpoint.pt")
    cli.invert([f"resume={tmp_path}", f"cache_dir={tmp_path}"])
    assert json.loads((tmp_path / "metrics.json").read_text())["rmse"] < 1.4


def test_a_checkpoint_of_version_2_goes_on(tmp_path):
    path = shutil.copy(LATER / "checkpoint_searching.pt", tmp_path)
    assert rmse(fwi.invert(fwi.load(FILES / "measurement.npz"), checkpoint=path)) < 1.4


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
