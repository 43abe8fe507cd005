"""A command's own process skips slow imports, and finds what the library finds."""

import subprocess
import sys

import pytest
import torch

from fwi_torch.app import cli
from fwi_torch.app.without_compiler import CHECKED_VERSIONS
from fwi_torch.result import Result

COMMAND = "import sys; from fwi_torch.app import cli; cli.invert(); print(*sorted(sys.modules))"
SLOW = {"torch._dynamo", "sympy", "torch._decomp.decompositions_for_jvp"}


@pytest.mark.skipif(not torch.__version__.startswith(CHECKED_VERSIONS), reason="other versions keep their imports")
def test_a_command_never_loads_the_compiler(tmp_path):
    keys = ["+scenario=tiny", "device=cpu", f"cache_dir={tmp_path / 'cache'}"]
    command = [sys.executable, "-c", COMMAND, *keys, f"output_dir={tmp_path / 'command'}"]
    loaded = set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert "torch" in loaded
    assert not loaded & SLOW

    cli.invert([*keys, f"output_dir={tmp_path / 'library'}"])
    found, expected = (Result.load(tmp_path / name / "result.npz").speed for name in ("command", "library"))
    assert (found - expected).abs().max() < 0.01
