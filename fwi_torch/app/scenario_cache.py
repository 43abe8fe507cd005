"""A scenario's simulated data, kept on disk under the hash of its config and of the code that makes them."""

from __future__ import annotations

import ast
import hashlib
import math
import os
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import scipy
import torch

from fwi_torch.app.console import Console
from fwi_torch.app.ranks import on_first_rank
from fwi_torch.app.scenario import Scenario
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError
from fwi_torch.io.loading import load
from fwi_torch.io.measurement_file import save_measurement

TOP = Path(__file__).parents[2]  # the folder that holds the package


def simulate_scenario(
    scenario: Scenario,
    truth: Medium,
    cache_dir: str | None,
    device: torch.device,
    console: Console,
    highest_frequency: float = math.inf,
) -> Measurement:
    """The scenario's measurement, from the cache if it is there. Every rank must call it."""
    path = _cache_folder(cache_dir) / f"{_key(scenario, highest_frequency)}.npz"
    # One rank decides, because all of them simulate together or not at all.
    if (cached := on_first_rank(lambda: _read(path))) is not None:
        console.say(f"Using the simulated data in {path}")
        return cached
    with console.progress("Simulating") as bar:
        measurement = scenario.simulated(truth, device, bar.reach, highest_frequency)
    on_first_rank(lambda: _write(path, measurement, console))
    return measurement


def _cache_folder(cache_dir: str | None) -> Path:
    if cache_dir is not None:
        return Path(cache_dir)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fwi_torch"


def _key(scenario: Scenario, highest_frequency: float) -> str:
    count = int((scenario.frequencies.values() <= highest_frequency).sum())
    versions = [library.__version__ for library in (torch, np, scipy)]
    digest = hashlib.sha256(repr((scenario, count, versions)).encode())
    for source in sources():
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


@cache
def sources() -> list[Path]:
    """The files that make and write the data, with all of the package that they import, at any depth.

    No list is kept, so none can fall behind. A change elsewhere, as to a prior, leaves the cache valid.
    """
    found, pending = set(), [Scenario.__module__, save_measurement.__module__]
    while pending:
        module = pending.pop()
        place = TOP.joinpath(*module.split("."))
        path = place / "__init__.py" if place.is_dir() else place.with_suffix(".py")
        if module.split(".")[0] == __name__.split(".")[0] and path not in found and path.is_file():
            found.add(path)
            pending += [module.rpartition(".")[0] or module, *_imports(path)]
    return sorted(found)


def _imports(path: Path) -> Iterator[str]:
    """Every name that may be a module, also from imports within functions."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), ".".join(path.parent.relative_to(TOP).parts))
            yield from (module, *(f"{module}.{alias.name}" for alias in node.names))


def _read(path: Path) -> Measurement | None:
    try:
        return load(path)
    except (InputError, OSError):  # missing or damaged
        return None


def _write(path: Path, measurement: Measurement, console: Console) -> None:
    try:
        save_measurement(path, measurement)
    except OSError as error:
        console.warn(f"the simulated data cannot be cached in {path.parent} ({error.strerror}); set cache_dir")
