"""A scenario's simulated data, kept on disk under the hash of its config."""

from __future__ import annotations

import hashlib
import math
import os
from pathlib import Path

import torch

from fwi_torch.app.console import Console
from fwi_torch.app.ranks import on_first_rank
from fwi_torch.app.scenario import Scenario
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError
from fwi_torch.io.loading import load
from fwi_torch.io.measurement_file import save_measurement

# The code that the data depend on. It is part of the key, so that an upgrade never meets stale data.
SOURCES = ("phantoms/*.py", "physics/*.py", "core/*.py", "simulation/*.py", "linalg/*.py")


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
    digest = hashlib.sha256(repr((scenario, count)).encode())
    for pattern in SOURCES:
        for source in sorted(Path(__file__).parents[1].glob(pattern)):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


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
