"""Which named constants change nothing: each is made half as large again, and small inversions are run with it.

A constant that no case feels is either a limit that these cases do not reach, or dead. It needs `fork`.
"""

import argparse
import ast
import multiprocessing
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import torch

import fwi_torch as fwi

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests" / "waveform"))
from small_cases import CYST, FAT, QUICK, case  # noqa: E402

FOLDERS = ("optim", "planning", "waveform")
CASES = {"cyst": (CYST,), "dense cyst under fat": (FAT, replace(CYST, density=1040.0))}


def constants():
    """(module, name) of every constant that is one number."""
    for path in sorted(path for folder in FOLDERS for path in (ROOT / "fwi_torch" / folder).rglob("*.py")):
        module = sys.modules.get(".".join(path.relative_to(ROOT).with_suffix("").parts))
        targets = [node.targets[0] for node in ast.parse(path.read_text()).body if isinstance(node, ast.Assign)]
        for name in (node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name)):
            if type(getattr(module, name, None)) in (int, float):
                yield module.__name__, name


def outcome(shapes, changed=None):
    if changed:
        old = getattr(sys.modules[changed[0]], changed[1])
        new = old + (old + 1) // 2 if isinstance(old, int) else 1.5 * old
        for name, module in list(sys.modules.items()):
            if name.startswith("fwi_torch") and vars(module).get(changed[1]) is old:
                setattr(module, changed[1], new)
    try:
        result = fwi.invert(case(*shapes)[0], QUICK)
    except Exception as error:
        return repr(error)
    return result.speed.tolist(), result.confidence.tolist(), result.warnings


def in_a_copy(*arguments):
    """So that no cache carries one change into the next."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(outcome, arguments)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", choices=CASES, nargs="+", default=CASES)
    names = parser.parse_args().cases
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    fwi.invert(case(CYST)[0], replace(QUICK, region_attempts=0, admm_iterations=1))  # loads every module
    idle = list(constants())
    for name in names:
        case(*CASES[name])
        count, usual = len(idle), in_a_copy(CASES[name])
        idle = [constant for constant in idle if in_a_copy(CASES[name], constant) == usual]
        print(f"{name}: {len(idle)} of {count} change nothing:", *(".".join(c) for c in idle), sep="\n  ", flush=True)
