"""No second command enters a folder that is in use, and a full disk spoils no file."""

import errno
import os
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from scripted_runs import failure, metrics, script_inversion
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fwi_torch.app import cli, invert_command, output_folder, run_writer
from fwi_torch.app.event_file import EventFile
from fwi_torch.io.checkpoint_file import save_checkpoint
from fwi_torch.io.saving import save_arrays
from fwi_torch.pipeline import Pipeline

DATA = f"data.path={Path(__file__).parents[1] / 'released' / '1a0026b' / 'measurement.npz'}"


@pytest.fixture(autouse=True)
def scripted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    return script_inversion(monkeypatch)


@contextmanager
def files_up_to(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("command", "keys"),
    [
        (cli.invert, [DATA]),
        (cli.invert, ["-m", DATA]),
        (cli.study, [DATA.replace("data", "study", 1)]),
        (cli.simulate, ["+scenario=tiny"]),
        (cli.inspect, [DATA]),
        (cli.train_prior, ["+scenario=tiny"]),
    ],
)
def test_no_command_enters_a_folder_that_is_in_use(command, keys, capsys):
    with output_folder.locked_folder("out"):
        assert "in use by another run" in failure(command, [*keys, "output_dir=out", "overwrite=true"], capsys)
    assert not list(Path("out").iterdir())


def test_a_run_holds_its_folder_against_a_resume(scripted, capsys, monkeypatch):
    def with_a_rival(*arguments, run=Pipeline.run):
        monkeypatch.setattr(Pipeline, "run", run)
        assert "in use by another run" in failure(cli.invert, ["resume=out"], capsys)
        return run(*arguments)

    monkeypatch.setattr(Pipeline, "run", with_a_rival)
    cli.invert([DATA, "output_dir=out"])
    assert len(scripted.calls) == 1


def test_a_run_that_ended_while_another_loaded_is_kept(scripted, capsys, monkeypatch):
    def overtaken(*arguments, load=invert_command.load):
        monkeypatch.setattr(invert_command, "load", load)
        cli.invert([DATA, "output_dir=out"])
        return load(*arguments)

    monkeypatch.setattr(invert_command, "load", overtaken)
    assert "already holds a run" in failure(cli.invert, [DATA, "output_dir=out"], capsys)
    assert len(scripted.calls) == 1


@pytest.mark.parametrize("name", ["checkpoint.pt", "result.npz", "result.mat", "result.h5"])
def test_a_full_disk_names_the_file_and_keeps_the_old_one(name):
    def save(count):
        values = {"speed": torch.zeros(count)}
        save_checkpoint(Path(name), {}, values) if name.endswith(".pt") else save_arrays(name, values)

    save(10)
    whole = Path(name).read_bytes()
    with files_up_to(10**7), pytest.raises(OSError, match=name) as stop:
        save(3 * 10**6)
    assert stop.value.errno == errno.EFBIG
    assert (os.listdir(), Path(name).read_bytes()) == ([name], whole)


@pytest.mark.parametrize(
    ("command", "keys"),
    [(cli.invert, [DATA]), (cli.invert, ["-m", DATA, "method.steps=1,2"]), (cli.study, [f"study{DATA[4:]}"])],
)
def test_a_full_disk_ends_a_command_at_once(command, keys, scripted, capsys):
    scripted.ending = OSError(errno.ENOSPC, "No space left on device", "checkpoint.pt")
    assert failure(command, keys, capsys).startswith("error: checkpoint.pt: No space left on device; make room")
    assert len(scripted.calls) == 1


def test_a_log_hides_the_steps_after_a_checkpoint_and_reports_a_full_disk():
    for steps in ((1, 2, 3), (2,)):
        log = EventFile(Path("log"), first_step=steps[0])
        for step in steps:
            log.add_scalars({"misfit": len(steps)}, step)
    events = EventAccumulator("log").Reload().Scalars("misfit")
    assert [(event.step, event.value) for event in events] == [(1, 3), (2, 1)]
    with files_up_to(10**7), pytest.raises(OSError, match="tfevents"):
        log.add_picture("noise", bytes(10**7), (1, 1), 3)


def test_a_system_that_tells_no_peak_memory_still_gets_its_metrics(monkeypatch):
    Path("status").write_text("Name:\tpython\nVmRSS:\t1000 kB\n")
    monkeypatch.setattr(run_writer, "PROCESS_STATUS", Path("status"))
    cli.invert([DATA, "output_dir=out"])
    assert 0.05 < metrics("out")["peak_memory_gb"] < 50
