"""The commands, run in this process. Where only the app's own behaviour is at stake, the inversion is scripted."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from scripted_runs import failure, metrics, script_inversion
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fwi_torch.app import cli, scenario
from fwi_torch.errors import InputError, PriorError
from fwi_torch.io.loading import load
from fwi_torch.result import Result

TINY = "+scenario=tiny"
SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)


@pytest.fixture
def scripted(monkeypatch):
    return script_inversion(monkeypatch)


def test_a_real_run_fills_its_folder_and_beats_the_start():
    cli.invert([TINY])
    (folder,) = Path("outputs").iterdir()
    written = {"result.npz", "result.png", "metrics.json", "config.yaml", "checkpoint.pt", "tensorboard"}
    assert {path.name for path in folder.iterdir()} == written
    found = metrics(folder)
    assert found["rmse"] < 0.7 * found["rmse_of_1540"]
    assert min(found["seconds"], found["peak_memory_gb"], found["misfit"], found["ssim"]) > 0
    tags = EventAccumulator(str(folder / "tensorboard")).Reload().Tags()
    assert {"misfit/0.9_MHz", "tv", "krylov/iterations", "score/rmse", "score/ssim"} <= set(tags["scalars"])
    assert {"maps/speed", "maps/attenuation", "maps/error"} <= set(tags["images"])

    cli.invert([f"resume={folder}"])
    assert metrics(folder)["rmse"] == found["rmse"]


def test_two_ranks_write_one_folder_with_one_log():
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    run = [*launch, "--nproc-per-node=2", str(SCRIPTS / "invert.py"), TINY]
    output = subprocess.run(run, capture_output=True, text=True, timeout=300)
    assert output.returncode == 0, output.stderr
    (folder,) = Path("outputs").iterdir()
    assert len(list((folder / "tensorboard").iterdir())) == output.stdout.count("Finished") == 1

    refused = subprocess.run([*run, f"output_dir={folder}"], capture_output=True, text=True, timeout=300)
    assert refused.returncode != 0
    assert "already holds a run" in refused.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give +scenario=NAME or data.path=FILE"),
        (["+scenario=cyst"], "choose from muscle_cyst, random, simple_cyst, solid_cyst"),
        (["+scenario=none/such.yaml"], "No such file"),
        ([TINY, "method=best"], "no method named 'best'"),
        ([TINY, "outputdir=here"], "did you mean output_dir"),
        ([TINY, "+colour=red"], "colour is not a key"),
        ([TINY, "method.stpes=3"], "did you mean method.steps?"),
        ([TINY, "hydra.run.dir=run"], "hydra.run.dir is not a key"),
        ([TINY, "+method.colour=red"], "method.colour is not a key"),
        ([TINY, "+scenario.colour=red"], "scenario.colour is not a key"),
        ([TINY, "tiny"], "not a setting"),
        ([TINY, "scenario.noise=0,1"], "decimal with a point"),
        ([TINY, "scenario.noise=[1"], "cannot read"),
        ([TINY, "scenario.noise=2"], "such as 0.02"),
        ([TINY, "scenario.probe.pitch=0.78"], "looks like mm"),
        ([TINY, "scenario.domain.z=[1,10]"], "looks like mm"),
        ([TINY, "scenario.spacing=0.125"], "looks like mm"),
        ([TINY, "scenario.frequencies.first=0.3"], "looks like MHz"),
        ([TINY, "scenario.background.speed=1.54"], "looks like km/s"),
        (["+scenario=spheres_deep", "scenario.domain.x=[-1,1]", "scenario.domain.y=[-1,1]"], "GB"),
        ([TINY, "data.background_speed=1500"], "applies to a file"),
        ([TINY, "device=gpu"], "give cpu, cuda"),
        ([TINY, "overwrite=maybe"], "true or false"),
        (["data.path=missing.npz"], "missing.npz"),
        (["resume=nowhere"], "no run to resume"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing_behind(arguments, message, capsys):
    with pytest.raises(SystemExit) as stop:
        cli.invert(arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 1
    assert line.startswith("error: ")
    assert message in line
    assert not list(Path().iterdir())


def test_a_warning_is_one_line_and_is_kept(scripted, capsys):
    cli.invert([TINY, "output_dir=run"])
    assert capsys.readouterr().err.count("warning: the band is narrow\n") == 1
    assert metrics("run")["warnings"] == list(Result.load("run/result.npz").warnings) == ["the band is narrow"]


def test_a_result_is_replaced_only_on_request(scripted, capsys):
    cli.invert([TINY, "output_dir=run"])
    Path("run/notes.txt").write_text("mine")
    assert "overwrite=true" in failure(cli.invert, [TINY, "output_dir=run"], capsys)
    assert "overwrite=true" in failure(cli.simulate, [TINY, "output_dir=run"], capsys)
    assert "missing.npz" in failure(cli.invert, ["data.path=missing.npz", "output_dir=run", "overwrite=true"], capsys)
    assert Result.load("run/result.npz").speed.mean() == 1542

    scripted.steps = 3
    cli.invert([TINY, "output_dir=run", "overwrite=true"])
    assert Result.load("run/result.npz").speed.mean() == 1543
    assert not scripted.calls[-1]["resumed"]
    assert Path("run/notes.txt").read_text() == "mine"


def test_ctrl_c_leaves_a_result_that_resume_alone_finishes(scripted, capsys):
    scripted.ending = KeyboardInterrupt()
    first = [TINY, "scenario.noise=0.1", "calibration=source", "output_dir=my run, é", "overwrite=true"]
    assert failure(cli.invert, first, capsys, code=130) == "interrupted"
    stopped = Result.load("my run, é/result.npz")
    assert (stopped.finished, stopped.speed.mean(), metrics("my run, é")["finished"]) == (False, 1542, False)

    scripted.ending = None
    Path("my run, é").rename("moved")
    cli.invert(["resume=moved"])
    before, after = scripted.calls
    assert (after["resumed"], after["calibration"]) == (True, "source")
    assert torch.equal(before["data"], after["data"])
    assert Result.load("moved/result.npz").finished


def test_resume_takes_overrides_and_records_only_accepted_ones(scripted, capsys):
    first = [TINY, "+scenario.shapes.0.rotation=5", "output_dir=run"]
    cli.invert(first)
    cli.invert([*first, "resume=run", "calibration=none"])
    saved = Path("run/config.yaml").read_text()
    assert yaml.safe_load(saved)["calibration"] == "none"

    scripted.steps, scripted.ending = 0, InputError("the checkpoint is from other settings")
    assert "other settings" in failure(cli.invert, ["resume=run", "method=fast"], capsys)
    assert Path("run/config.yaml").read_text() == saved
    assert Result.load("run/result.npz").finished


def test_a_failing_prior_leaves_its_last_good_maps(scripted, capsys):
    cli.invert([TINY, "output_dir=earlier"])
    scripted.steps, scripted.ending = 0, PriorError("the prior Net returned NaN")
    scripted.ending.result = scripted.maps
    assert failure(cli.invert, [TINY, "output_dir=run"], capsys) == "error: the prior Net returned NaN"
    kept = Result.load("run/result.npz")
    assert (kept.finished, kept.speed.mean()) == (False, 1542)


def test_simulated_data_are_cached_by_their_config(monkeypatch):
    seeds, simulate = [], scenario.simulate
    monkeypatch.setattr(
        scenario, "simulate", lambda *given, **keys: seeds.append(keys["seed"]) or simulate(*given, **keys)
    )
    for arguments in (["output_dir=a"], ["output_dir=b"], ["seed=1"]):
        cli.simulate([TINY, "cache_dir=kept", *arguments])
    assert seeds == [0, 1]
    assert torch.equal(load("a/measurement.npz").data, load("b/measurement.npz").data)

    for path in Path("kept").iterdir():
        path.write_bytes(path.read_bytes()[:100])
    cli.simulate([TINY, "cache_dir=kept"])
    assert seeds == [0, 1, 0]


def test_an_unwritable_cache_is_only_a_warning(capsys):
    Path("blocked").touch()
    cli.simulate([TINY, "cache_dir=blocked/cache", "output_dir=run"])
    assert "cannot be cached" in capsys.readouterr().err
    assert load("run/measurement.npz").data.abs().min() > 0


def test_a_file_is_simulated_without_noise_then_scored_and_inspected(scripted, capsys):
    cli.simulate([TINY, "output_dir=scan"])
    source = "data.path=scan/measurement.npz"
    assert "medium.path" in failure(cli.simulate, [source], capsys)
    cli.simulate([source, "medium.path=scan/truth.npz", "output_dir=clean"])
    noisy, clean = load("scan/measurement.npz").data, load("clean/measurement.npz").data
    assert float((noisy - clean).norm() / clean.norm()) == pytest.approx(0.02, rel=0.1)

    cli.invert([source, "output_dir=blind"])
    cli.invert([source, "truth.path=scan/truth.npz", "output_dir=scored"])
    assert "rmse" not in metrics("blind")
    assert metrics("scored")["targets"][0]["speed"] == 1542

    cli.inspect([source, "output_dir=look"])
    assert "background_speed" in metrics("look")
