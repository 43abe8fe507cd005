"""What the tests of the solver's parts and of the layer share."""

import re
from pathlib import Path

import torch

DOCS = Path(__file__).parents[2] / "docs"


def run_page(name, **names):
    for block in re.findall(r"```python\n(.*?)```", (DOCS / name).read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return names


def random(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def rms(values):
    return float(values.square().mean().sqrt())
