"""A group whose threads outlive it can abort a finished run while Python exits."""

import subprocess
import sys

JOB = """
import weakref
import torch
from fwi_torch.parallel.sharding import process_group

with process_group("cpu"):
    group = weakref.ref(torch.distributed.group.WORLD)
    torch.func.vjp(torch.sin, torch.ones(1))[1](torch.ones(1))
assert group() is None
"""


def test_the_group_is_released_after_a_vjp(tmp_path):
    (job := tmp_path / "job.py").write_text(JOB)
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    done = subprocess.run([*launch, "--nproc-per-node=2", job], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
