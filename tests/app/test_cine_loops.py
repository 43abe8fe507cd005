"""Several frames of one file, from Python and from the command."""

import json
import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from tiny_scans import ELLIPSE, QUICK, QUICK_KEYS, save_scan

import fwi_torch as fwi
from fwi_torch.analysis.frame_mean import FrameMean
from fwi_torch.api import check_inversion
from fwi_torch.app import cli, figure
from fwi_torch.app.run_writer import RunWriter

pytestmark = pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")


@pytest.fixture(scope="module")
def loop(tmp_path_factory):
    """Frame 1 is blank, as a buffer's may be."""
    return save_scan(tmp_path_factory.mktemp("loop") / "loop.mat", speeds=[1540, None, 1570])


def estimate(speed, draws, shape=(4, 4), **more):
    grid, ones = fwi.Grid(fwi.Domain(x=(0, 0.01), z=(0, 0.01)), shape), torch.ones(shape)
    errors = draws[:, None, None] * ones
    return fwi.Estimate(grid, speed * ones, ones, ones, 0.1, ones[0], ones, speed_errors=errors, **more)


def test_the_means_error_is_that_of_one_frame():
    mean, generator = FrameMean(), torch.Generator().manual_seed(1)
    for number in range(16):
        mean.add(number, estimate(1500 + number, 5 * torch.randn(200, generator=generator), (4 + number % 2, 4)))
    found = mean.estimate()
    assert found.speed.shape == (4, 4)
    assert found.speed.mean() == pytest.approx(1507.5)
    assert found.speed_spread.mean() == pytest.approx(np.std(range(16), ddof=1))
    assert found.speed_errors.square().mean().sqrt() == pytest.approx(5, rel=0.15)


def test_a_warning_names_the_frames_that_it_concerns():
    mean = FrameMean()
    for number, own in enumerate([("moved by 3 m/s",), ("moved by 4.5 m/s", "clipped"), ()]):
        mean.add(number, estimate(1500, torch.ones(2), warnings=("narrow", *own)))
    expected = ("narrow", "frame 0, and likewise frame 1: moved by 3 m/s", "frame 1: clipped")
    assert mean.estimate().warnings == expected


def test_each_frame_starts_from_the_last_and_none_is_kept(loop, monkeypatch):
    frames, outcomes, starts, traces = fwi.load_frames(loop), {}, [], []

    def watched(measurement, *arguments, **keys):
        assert all(earlier() is None for earlier in traces)
        traces.append(weakref.ref(measurement.echoes))
        starts.append(measurement.initial_speed)
        return check_inversion(measurement, *arguments, **keys)

    monkeypatch.setattr("fwi_torch.cine.check_inversion", watched)
    result = fwi.invert_frames(frames, QUICK, on_frame=outcomes.__setitem__)
    first, blank, last = outcomes.values()
    assert isinstance(blank, fwi.InputError)
    assert any(warning.startswith("frame 1 was left out") for warning in result.warnings)
    assert starts[0] is None
    assert starts[1].median() == pytest.approx(first.speed.median(), abs=2)
    slow, fast, mean = (own.mean_speed(ELLIPSE).speed for own in (first, last, result))
    assert fast - slow == pytest.approx(30, abs=15)
    assert mean == pytest.approx((slow + fast) / 2, abs=2)
    spread = replace(result, speed=result.speed_spread).mean_speed(ELLIPSE).speed
    assert spread == pytest.approx((fast - slow) / 2**0.5, abs=3)


def test_one_frame_of_several_is_named(loop):
    assert "frame 2 of the file's 3 was used" in fwi.invert(fwi.load(loop, {"frame": 2}), QUICK).notes[0]


@pytest.mark.parametrize(
    ("read", "frame", "message"),
    [
        (fwi.load, "all", "load_frames"),
        (fwi.load_frames, [0, 3], "count from 0 to 2"),
        (fwi.load_frames, [0, 0], "each frame once"),
        (fwi.load_frames, [], "each frame once"),
        (fwi.load_frames, [0.5], "whole number"),
        (fwi.load_frames, "every", "data.frame is 'every'"),
    ],
)
def test_wrong_frames_are_refused(loop, read, frame, message):
    with pytest.raises(fwi.InputError, match=message):
        read(loop, {"frame": frame})


def test_a_stopped_loop_goes_on_at_its_frame(loop, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(figure, "draw_result", lambda empty, *_: empty)
    record, progress = RunWriter.record, []

    def stopped_once(writer, report):
        record(writer, report)
        progress.append(report.progress)
        if report.progress > 0.5 >= progress[-2]:
            raise KeyboardInterrupt

    progress.append(0)
    monkeypatch.setattr(RunWriter, "record", stopped_once)
    keys = [f"data.path={loop}", "data.frame=[0,2]", f"output_dir={tmp_path}", *QUICK_KEYS]
    with pytest.raises(SystemExit, match="130"):
        cli.invert(keys)
    assert not fwi.Result.load(tmp_path / "result.npz").finished
    for refused, message in ((keys, "already holds a run"), ([f"resume={tmp_path}", "data.frame=0"], "was [0, 2]")):
        with pytest.raises(SystemExit, match="1"):
            cli.invert(refused)
        assert message in capsys.readouterr().err

    cli.invert([f"resume={tmp_path}"])
    assert progress == sorted(progress)
    assert progress.count(0.5) == 1
    metrics, result = json.loads((tmp_path / "metrics.json").read_text()), fwi.Result.load(tmp_path / "result.npz")
    assert [own["frame"] for own in metrics["frames"]] == [0, 2]
    speeds = [own["outline"]["speed"] for own in metrics["frames"]]
    assert metrics["outline"]["speed"] == pytest.approx(np.mean(speeds), abs=2)
    assert speeds[1] == pytest.approx(fwi.Result.load(tmp_path / "frames/frame_2.npz").mean_speed(ELLIPSE).speed)
    assert result.finished
    assert result.speed_spread.shape == result.speed.shape
