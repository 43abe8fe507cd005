"""Break a copy of the code on purpose, one fault at a time, and check that the test that guards it fails."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
ALGORITHM = "tests/waveform/test_algorithm_1.py"
FAULTS = {  # the file, its right and its wrong text, and the tests
    "the dual is halved": ("optim/admm_gauss_newton.py", "u[i] = g[i] - point", "u[i] = (g[i] - point) / 2", ALGORITHM),
    "the reference's weight is ignored": ("waveform/image/step.py", "method.reference_weight + ", "", ALGORITHM),
    "the reference model is ignored": (
        "optim/admm_gauss_newton.py",
        "terms.weight * terms.reference",
        "0 * m",
        ALGORITHM,
    ),
    "the hybrid Jacobian is always fresh": ("waveform/problem.py", "if stale is not None:", "if False:", ALGORITHM),
    "the adjoint lacks its conjugate": (
        "physics/autograd.py",
        "return conjugate(correlation)",
        "return correlation",
        "tests/physics/test_gauss_newton_products.py",
    ),
    "the loss has the wrong sign": (
        "physics/unknowns.py",
        "medium[SPEED], medium[LOSS]",
        "medium[SPEED], -medium[LOSS]",
        ALGORITHM,
    ),
    "TV is never reweighted": (
        "priors/tv.py",
        "1 / (1 + jumps / (self.edge * context.level))",
        "1 + 0 * jumps",
        "tests/priors/test_total_variation.py",
    ),
}


def is_noticed(name, right, wrong, tests):
    with tempfile.TemporaryDirectory() as folder:
        for part in ("fwi_torch", "configs", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        path = Path(folder, "fwi_torch", name)
        text = path.read_text(encoding="utf-8")
        if text.count(right) != 1:
            sys.exit(f"{name} holds {right!r} {text.count(right)} times; update the fault")
        path.write_text(text.replace(right, wrong), encoding="utf-8")
        command, environment = [sys.executable, "-m", "pytest", "-x", tests], os.environ | {"PYTHONPATH": folder}
        run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    return run.returncode == 1 and "assert" in run.stdout


if __name__ == "__main__":
    noticed = {fault: is_noticed(*how) for fault, how in FAULTS.items()}
    for fault, found in noticed.items():
        print(f"{'noticed' if found else 'MISSED '}  {fault}")
    sys.exit(not all(noticed.values()))
