"""A run's folder: its files' names, and the rules that keep one run from destroying another."""

from __future__ import annotations

import itertools
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fwi_torch.app.configuration import CONFIG_FILE, Config, as_yaml, with_absolute_paths
from fwi_torch.errors import InputError
from fwi_torch.io.atomic import atomic_write

RESULT = "result.npz"
PICTURE = "result.png"
METRICS = "metrics.json"
CHECKPOINT = "checkpoint.pt"
TENSORBOARD = "tensorboard"
MEASUREMENT = "measurement.npz"
PRIOR = "prior.pt"
TRUTH = "truth.npz"


def check_free(config: Config, precious: Sequence[str] = ()) -> None:
    """Refuse an `output_dir` that holds an inversion or a `precious` file, unless `overwrite` is set."""
    if not isinstance(config["overwrite"], bool):
        raise InputError(f"overwrite is {config['overwrite']!r}; give true or false")
    if config["output_dir"] is None:
        return
    folder = Path(config["output_dir"])
    if folder.exists() and not folder.is_dir():
        raise InputError(f"output_dir {folder} is a file; give a folder")
    for name in (CHECKPOINT, RESULT, *precious):
        if (folder / name).exists() and not config["overwrite"]:
            resume = f", or continue it with resume={folder}" if name == CHECKPOINT and "resume" in config else ""
            raise InputError(f"{folder} already holds a run; choose another output_dir or add overwrite=true{resume}")


def make_folder(config: Config) -> Path:
    """`output_dir`, or else a new folder under outputs/ that is named by the time."""
    if config["output_dir"] is not None:
        folder = Path(config["output_dir"])
        folder.mkdir(parents=True, exist_ok=True)
        return folder
    name, numbers = time.strftime("%Y-%m-%d_%H-%M-%S"), itertools.count(2)
    folder = Path.cwd() / "outputs" / name
    while True:
        try:
            folder.mkdir(parents=True)
        except FileExistsError:  # another run started in the same second
            folder = folder.with_name(f"{name}_{next(numbers)}")
        else:
            return folder


def remove_inversion(folder: Path) -> None:
    """Delete the files that an inversion wrote, and no others."""
    logs = (folder / TENSORBOARD).glob("events.out.tfevents.*")
    for path in (*(folder / name for name in (CHECKPOINT, RESULT, PICTURE, METRICS)), *logs):
        path.unlink(missing_ok=True)


def write_config(folder: Path, config: Config) -> None:
    _write_text(folder / CONFIG_FILE, as_yaml(with_absolute_paths(config) | {"output_dir": str(folder)}))


def write_metrics(folder: Path, metrics: dict[str, Any]) -> None:
    _write_text(folder / METRICS, json.dumps(metrics, indent=2) + "\n")


def _write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())
