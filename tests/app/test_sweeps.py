"""A sweep takes what a single run takes, counts every job, and loses no finished one."""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from scripted_runs import failure, metrics, script_inversion

from fwi_torch.app import cli
from fwi_torch.app.sweep.choices import read_choices
from fwi_torch.app.tensorboard_log import TensorBoardLog
from fwi_torch.pipeline import Pipeline

CHECKOUT = Path(__file__).parents[2]
MEASUREMENT = CHECKOUT / "tests" / "released" / "1a0026b" / "measurement.npz"
SWEEP = ["-m", "data.path=a.npz", "method.steps=1,2,3", "output_dir=out"]


@pytest.fixture(autouse=True)
def scripted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    monkeypatch.setattr(TensorBoardLog, "record", lambda *_: None)
    shutil.copyfile(MEASUREMENT, "a.npz")
    return script_inversion(monkeypatch)


def table(path="out/sweep.tsv"):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.parametrize(
    ("value", "choices"),
    [
        ("b, left.npz", ["b, left.npz"]),
        ("a.npz,b, left.npz,lost.npz", ["a.npz", "b, left.npz", "lost.npz"]),
        ("it's (é)=[2].npz, a.npz", ["it's (é)=[2].npz", "a.npz"]),
        (r"'x,y.npz',z\,1.npz,null", ["x,y.npz", "z,1.npz", "null"]),
        ("${oc.env:SCANS,here}/a.npz,007", ["${oc.env:SCANS,here}/a.npz", "007"]),
        ("${a.npz,b}.npz", ["${a.npz", "b}.npz"]),
        ("glob(*.npz,exclude=it*)", ["${a.npz", "a.npz", "b, left.npz"]),
        ("choice(a.npz,'c d.npz')", ["a.npz", "c d.npz"]),
    ],
)
def test_a_list_of_paths_is_parted_where_it_was_meant(value, choices):
    for name in ("b, left.npz", "it's (é)=[2].npz", "${a.npz"):
        Path(name).touch()
    assert read_choices([f"data.path={value}"], None) == {"data.path": choices}


def test_it_takes_yaml_files_and_names_as_typed(monkeypatch):
    monkeypatch.setenv("RESULTS", str(Path("out").absolute()))
    shutil.copyfile("a.npz", name := "it's ${é}, [2].npz")
    Path("my method.yaml").write_text("defaults: [tv, _self_]\nsteps: 7\n")
    cli.invert(["-m", f"data.path={name}", "method=my method.yaml,basic", "output_dir=${oc.env:RESULTS}"])
    assert [row["settings"] for row in table()] == ["method=my method.yaml", "method=basic"]
    assert yaml.safe_load(Path("out/0/config.yaml").read_bytes())["method"]["steps"] == 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["data.path=glob(absent/*.mat)"], "the sweep has no job"),
        (["data.path=a.npz", "method.steps=range(0)"], "the sweep has no job"),
        (["data.path=a.npz", "method=tv,best"], "no method named 'best'"),
        (["data.path=a.npz", "+colour=red,blue"], "colour is not a key"),
        (["resume=nowhere"], "no sweep to resume"),
    ],
)
def test_bad_input_is_refused_before_any_folder(arguments, message, capsys):
    assert message in failure(cli.invert, ["-m", *arguments], capsys)
    assert [path.name for path in Path().iterdir()] == ["a.npz"]


def test_every_job_counts_wherever_its_folder_is(capsys):
    keys = ["-m", "data.path=a.npz,deep/lost.npz", "hydra.sweep.dir=out", "hydra.sweep.subdir=../by/${data.path}"]
    assert "1 of the sweep's jobs failed" in failure(cli.invert, keys, capsys)
    assert [bool(row["misfit"]) for row in table()] == [True, False]
    assert metrics("by/a.npz")["finished"]


def test_two_jobs_never_share_a_folder(scripted, capsys):
    assert "2 of the sweep's" in failure(cli.invert, [*SWEEP, "hydra.sweep.subdir=one", "overwrite=true"], capsys)
    assert len(scripted.calls) == 1
    assert ["another job has this folder" in row["note"] for row in table()] == [False, True, True]


@pytest.mark.parametrize("again", [SWEEP, ["-m", "resume=.", "device=cpu"]])
def test_a_stopped_sweep_keeps_its_rows_and_goes_on(again, scripted, capsys, monkeypatch):
    def stopping(*arguments):
        scripted.ending = KeyboardInterrupt() if len(scripted.calls) == 1 else None
        return scripted(*arguments)

    monkeypatch.setattr(Pipeline, "run", stopping)
    failure(cli.invert, SWEEP, capsys, code=130)
    done, stopped = table("out/sweep.unfinished.tsv")
    assert stopped["note"] == "unfinished"
    assert "already holds a sweep" in failure(cli.invert, [*SWEEP, "method.tv_weight=2"], capsys)
    assert "began without method=tv" in failure(cli.invert, ["-m", "resume=out", "method=tv"], capsys)

    out = Path("out").absolute()
    monkeypatch.chdir(out if "resume=." in again else ".")
    cli.invert(again)
    assert [call["resumed"] for call in scripted.calls] == [False, False, True, False]
    assert [row["misfit"] for row in table(out / "sweep.tsv")] == ["0.5"] * 3
    assert table(out / "sweep.tsv")[0] == done
    assert not (out / "sweep.unfinished.tsv").exists()


def test_it_resumes_single_runs_in_their_own_folders(scripted, capsys):
    cli.invert(["data.path=a.npz", "method.steps=3", "output_dir=run, 1", "overwrite=true"])
    config = shutil.copytree("run, 1", Path("run2")) / "config.yaml"
    config.write_text(config.read_text().replace(" steps: 3", " steps: 4"))
    assert "takes one value" in failure(cli.invert, ["-m", "resume=run2", "method.steps=5,6"], capsys)
    assert "lost holds no config.yaml" in failure(cli.invert, ["-m", "resume=run2,lost"], capsys)
    assert "colour is not a key" in failure(cli.invert, ["-m", "resume=run2", "colour=red"], capsys)
    assert not Path("outputs").exists()

    cli.invert(["-m", "resume=glob(run*)", "method.tomography_steps=20", "output_dir=out"])
    assert "already holds a sweep" in failure(cli.invert, ["-m", "resume=run2", "output_dir=out"], capsys)
    cli.invert(["-m", "resume=run, 1", "output_dir=run, 1"])
    assert [call["resumed"] for call in scripted.calls] == [False, True, True, True]
    saved = [yaml.safe_load(Path(row["job"], "config.yaml").read_bytes())["method"] for row in table()]
    assert [(method["steps"], method["tomography_steps"]) for method in saved] == [(3, 20), (4, 20)]


def test_all_ranks_work_on_each_job_and_outlive_a_refused_one():
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    keys = ["-m", "data.path=a.npz", "method=basic", "method.steps=1,0,2", "device=cpu", "timeout=120"]
    command = [*launch, "--nproc-per-node=2", CHECKOUT / "scripts" / "invert.py", *keys]
    output = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert "1 of the sweep's jobs failed" in output.stderr
    (folder,) = Path("outputs").iterdir()
    one, none, two = table(folder / "sweep.tsv")
    assert "method.steps is 0" in none["note"]
    assert float(two["misfit"]) < float(one["misfit"])
