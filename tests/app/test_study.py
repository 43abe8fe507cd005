"""fwi-study, and what it shares with fwi-invert: the reference scan and the outline's means."""

import csv
import json
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from tiny_scans import ELLIPSE, METHOD_KEYS, QUICK_KEYS, save_scan

import fwi_torch as fwi
from fwi_torch.app import cli, figure
from fwi_torch.app.configuration import compose_config
from fwi_torch.app.reference_config import build_reference
from fwi_torch.app.study.overview import draw_overview
from fwi_torch.app.study.rows import Row
from fwi_torch.app.tensorboard_log import TensorBoardLog
from fwi_torch.pipeline import Pipeline

COLUMNS = "path,frame,label,speed,speed_error,attenuation,attenuation_error,warnings,error"
STUDY = ["study.path=scans", "output_dir=out", *QUICK_KEYS]


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    monkeypatch.setattr(figure, "draw_result", lambda empty, *_: empty)
    monkeypatch.setattr(TensorBoardLog, "record", lambda *_: None)
    save_scan(Path("scans/a.mat"), [1540])
    save_scan(Path("scans/b.mat"), [1570])


@pytest.fixture
def steps(monkeypatch):
    """The name of the scan of every step that is taken. An exception that is put first is raised at b's first step."""
    taken = []

    def watched(pipeline, callbacks, checkpoint, run=Pipeline.run):
        def note(_):
            taken.append(checkpoint.parent.name[0])
            if isinstance(taken[0], BaseException) and taken[-1] == "b":
                raise taken.pop(0)

        return run(pipeline, [*callbacks, note], checkpoint)

    monkeypatch.setattr(Pipeline, "run", watched)
    return taken


def table(path="out/study.csv", **dialect):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, **dialect))


def failure(command, arguments, capsys, code=1):
    with pytest.raises(SystemExit) as stop:
        command(arguments)
    assert stop.value.code == code
    return capsys.readouterr().err.splitlines()[-1]


def test_a_table_gives_a_row_for_each_scan_frame_and_label(capsys):
    save_scan(Path("scans/=loop ${x.mat"), [1540, None, 1570])
    Path("scans/cut.mat").write_bytes(Path("scans/a.mat").read_bytes()[:999])
    labels, x = np.zeros((30, 30)), np.linspace(-4e-3, 4e-3, 30)
    labels[8:22, 3:14], labels[8:22, 16:27] = 2, 5
    np.savez("scans/labels.npz", mask=labels, x=x, z=x + 6e-3)
    lines = ["Path;outline.path;data.frame", "b.mat;labels.npz;", "cut.mat;;", "none.mat;;", "=loop ${x.mat;;ALL"]
    Path("scans/list.csv").write_text("\n".join(lines))

    assert "3 of the study's 7 rows failed" in failure(cli.study, [*STUDY, "study.path=scans/list.csv"], capsys)
    rows = table()
    assert ",".join(rows[0]) == COLUMNS
    assert [(row["path"], row["frame"], row["label"], bool(row["error"])) for row in rows] == [
        ("b.mat", "0", "2", False),
        ("b.mat", "0", "5", False),
        ("cut.mat", "", "", True),
        ("none.mat", "", "", True),
        ("'=loop ${x.mat", "0", "1", False),
        ("'=loop ${x.mat", "1", "", True),
        ("'=loop ${x.mat", "2", "1", False),
    ]
    assert [float(row["speed"]) for row in rows if row["speed"]] == pytest.approx([1570, 1570, 1540, 1570], abs=15)
    (loop,) = Path("out/runs").glob("_loop*")
    assert compose_config("invert", [f"resume={loop}"])["data"]["path"] == str(Path("scans/=loop ${x.mat").absolute())
    expected = fwi.Result.load(loop / "frames/frame_2.npz").mean_speed(ELLIPSE)
    assert (float(rows[-1]["speed"]), float(rows[-1]["speed_error"])) == pytest.approx(expected, abs=0.01)
    assert Path("out/study.png").read_bytes().startswith(b"\x89PNG")


def test_a_stopped_study_goes_on_and_reuses_only_what_is_unchanged(steps, capsys, monkeypatch):
    monkeypatch.setattr("fwi_torch.app.study.overview.save_overview", lambda *_: None)
    steps.append(KeyboardInterrupt())
    failure(cli.study, STUDY, capsys, code=130)
    assert [row["path"] for row in table("out/study.unfinished.csv")] == ["a.mat"]
    steps.clear()
    cli.study(STUDY)
    first, rest = table(), steps.copy()
    assert set(rest) == {"b"}

    steps.clear()
    assert "other settings" in failure(cli.study, [*STUDY, "outline.radius=1e-3"], capsys)
    monkeypatch.chdir("scans")
    cli.study(["resume=../out", "outline.polygon=[[-1e-3,4e-3],[1e-3,4e-3],[0,7e-3]]"])
    assert not steps
    assert table("../out/study.csv")[0]["speed_error"] != first[0]["speed_error"]

    shutil.copy("b.mat", "a.mat")
    cli.study(["resume=../out"])
    assert steps == ["a"] * (len(rest) + 1)
    assert len({row["speed"] for row in table("../out/study.csv")}) == 1

    steps.clear()
    Path("b.mat").unlink()
    cli.study(["resume=../out", "method.tv_weight=2"])
    assert set(steps) == {"a"}


def test_a_crash_and_a_warning_reach_their_own_rows(steps, capsys, monkeypatch):
    def doubtful(*arguments):
        warnings.warn("the data decide little here", fwi.FwiWarning, stacklevel=1)
        return mean_speed(*arguments)

    mean_speed = fwi.Result.mean_speed
    monkeypatch.setattr(fwi.Result, "mean_speed", doubtful)
    steps.append(ZeroDivisionError("oops"))
    failure(cli.study, STUDY, capsys)
    good, bad = table()
    assert "the data decide little here" in good["warnings"]
    assert (good["error"], bad["speed"], bad["error"]) == ("", "", "ZeroDivisionError: oops")

    (run,) = Path("out/runs").glob("a_*")
    cli.invert([f"resume={run}", "export=[mat]"])
    shown, metrics = capsys.readouterr(), json.loads((run / "metrics.json").read_text())
    assert "warning: the data decide little here" in shown.err
    assert "17 m/s" in shown.out
    assert "17 m/s" in metrics["notes"][-1]
    assert list(metrics["outline"]) == ["speed", "error", "attenuation", "attenuation_error"]
    assert fwi.Result.load(run / "result.mat").speed.allclose(fwi.Result.load(run / "result.npz").speed)


def test_ranks_share_out_the_scans():
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    script = Path(__file__).parents[2] / "scripts" / "study.py"
    output = subprocess.run(
        [*launch, "--nproc-per-node=2", script, *STUDY], capture_output=True, text=True, timeout=300
    )
    assert output.returncode == 0, output.stderr
    assert [float(row["speed"]) for row in table()] == pytest.approx([1540, 1570], abs=15)
    # TensorBoard names its file by the process.
    a, b = (next(Path("out/runs").glob(f"{name}_*/tensorboard/*")).name.split(".")[-2] for name in "ab")
    assert a != b


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give a folder, a wildcard or a table"),
        (["study.path=scans/*.h5"], "matches no file"),
        (["study.path=scans", "+scenario=tiny"], "from study.path alone"),
        (["study.path=scans", "method.tomography_steps=0"], "method.tomography_steps is 0"),
        (["study.path=scans", "export=[xls]"], "export names 'xls'"),
        (["study.path=scans", "reference.path=none.mat"], "reference.path: "),
        (["resume=scans"], "no study to resume"),
    ],
)
def test_bad_settings_stop_it_before_any_folder(arguments, message, capsys):
    assert message in failure(cli.study, arguments, capsys)
    assert [path.name for path in Path().iterdir()] == ["scans"]


def test_the_users_own_table_is_never_written_over(capsys):
    Path("scans/study.csv").write_text("path\na.mat\n")
    keys = ["study.path=scans/study.csv", "output_dir=scans", "overwrite=true"]
    assert "its own table" in failure(cli.study, keys, capsys)
    assert Path("scans/study.csv").read_text() == "path\na.mat\n"


def test_the_overview_draws_each_rows_error_bar():
    rows = [Row("$a^$", 0, 1, 1550.0, 5.0, 0.6, 0.1), Row("b", error="cut"), Row("c", 0, 1, 1600.0, 8.0)]
    speed, attenuation = (drawn := draw_overview(rows)).axes
    drawn.draw_without_rendering()
    assert np.array(speed.collections[0].get_segments()).tolist() == [[[1545, 0], [1555, 0]], [[1592, 2], [1608, 2]]]
    assert len(attenuation.collections[0].get_segments()) == 1
    assert [label.get_text() for label in speed.get_yticklabels()] == ["$a^$", "b", "c"]


def test_a_sweep_lists_the_means_and_its_jobs_resume_from_anywhere(monkeypatch):
    cli.invert(["-m", "data.path=scans/a.mat,scans/b.mat", "output_dir=sweep", *QUICK_KEYS])
    assert [float(row["speed"]) for row in table("sweep/sweep.tsv", delimiter="\t")] == pytest.approx(
        [1540, 1570], abs=15
    )
    monkeypatch.chdir("sweep")
    assert Path(compose_config("invert", ["resume=0"])["data"]["path"]).samefile("../scans/a.mat")


def test_a_reference_is_read_once_and_not_at_the_scans_frame():
    keys = ["reference.path=scans/a.mat", "reference.speed=1541", "data.lens_thickness=1e-3"]
    first, second = (build_reference(compose_config("invert", [*keys, f"data.frame={frame}"])) for frame in (3, "all"))
    assert first is second
    assert (first.speed, first.attenuation, first.measurement.echoes.recording.lens.thickness) == (1541, 0.5, 1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["reference.path=scans/cut.mat"], "reference.path: "),
        (["reference.speed=1540"], "give reference.path"),
        (["reference.path=scans/a.mat", "reference.speed=1.54"], "reference.speed is 1.54"),
        (["outline.radius=1e-3", "outline.path=scans/a.mat"], "give one of the two"),
    ],
)
def test_a_wrong_reference_or_outline_is_named(keys, message, capsys):
    Path("scans/cut.mat").write_bytes(Path("scans/a.mat").read_bytes()[:999])
    assert message in failure(cli.invert, ["data.path=scans/b.mat", *METHOD_KEYS, *keys], capsys)
