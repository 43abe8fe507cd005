"""A real run survives `kill -9`."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from fwi_torch.app import cli
from fwi_torch.io.checkpoint_file import load_checkpoint
from fwi_torch.result import Result

SCRIPT = Path(__file__).parents[2] / "scripts" / "invert.py"
KILLED_AFTER = 3  # steps


def steps_taken(folder):
    path = folder / "checkpoint.pt"
    return load_checkpoint(path)[1]["steps"] if path.exists() else 0


def test_a_killed_run_resumes_to_the_uninterrupted_result(tmp_path):
    whole, killed = tmp_path / "whole", tmp_path / "killed"
    arguments = ["+scenario=tiny", f"cache_dir={tmp_path / 'cache'}", "device=cpu"]
    command = [sys.executable, SCRIPT, *arguments, f"output_dir={killed}"]
    with subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}) as run:
        try:
            # Reading while the run writes also shows that the file is always whole.
            while run.poll() is None and steps_taken(killed) < KILLED_AFTER:
                time.sleep(0.02)
        finally:
            run.kill()
    assert run.returncode == -signal.SIGKILL
    reached = steps_taken(killed)

    cli.invert([f"resume={killed}"])
    cli.invert([*arguments, f"output_dir={whole}"])
    assert KILLED_AFTER <= reached < steps_taken(whole)
    resumed, expected = Result.load(killed / "result.npz"), Result.load(whole / "result.npz")
    assert resumed.finished
    assert (resumed.speed - expected.speed).abs().max() < 0.5
