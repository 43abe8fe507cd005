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
from fwi_torch.io.exports import BESIDE_THE_SPEED, SUFFIXES

RESULT = "result.npz"
PICTURE = "result.png"
METRICS = "metrics.json"
CHECKPOINT = "checkpoint.pt"
TENSORBOARD = "tensorboard"
MEASUREMENT = "measurement.npz"
PRIOR = "prior.pt"
TRUTH = "truth.npz"
FRAMES = "frames"


def check_free(config: Config, precious: Sequence[str] = ()) -> None:
    """Refuse an `output_dir` that holds an inversion or a `precious` file, unless `overwrite` is set."""
    if not isinstance(config["overwrite"], bool):
        raise InputError(f"overwrite is {config['overwrite']!r}; give true or false")
    if config["output_dir"] is None:
        return
    folder = Path(config["output_dir"])
    if folder.exists() and not folder.is_dir():
        raise InputError(f"output_dir {folder} is a file; give a folder")
    begun = _checkpoints(folder)
    if not config["overwrite"] and (begun or any((folder / name).exists() for name in (RESULT, *precious))):
        resume = f", or continue it with resume={folder}" if begun and "resume" in config else ""
        raise InputError(f"{folder} already holds a run; choose another output_dir or add overwrite=true{resume}")


def _checkpoints(folder: Path) -> list[Path]:
    """Those that a run has written: one, or one for each frame of a loop."""
    return [*folder.glob(CHECKPOINT), *sorted((folder / FRAMES).glob("frame_*.pt"))]


def exported(suffix: str) -> str:
    return Path(RESULT).stem + suffix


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
    logs = (folder / TENSORBOARD).rglob("events.out.tfevents.*")
    names = [RESULT, PICTURE, METRICS]
    if (folder / RESULT).exists():  # without it, a result.mat is somebody else's
        names += [exported(suffix) for suffix in SUFFIXES.values()]
        names += [exported(f"_{image}.nii.gz") for image in BESIDE_THE_SPEED]
    frames = (folder / FRAMES).glob("frame_*.npz")
    for path in (*(folder / name for name in names), *_checkpoints(folder), *frames, *logs):
        path.unlink(missing_ok=True)


def write_config(folder: Path, config: Config) -> None:
    _write_text(folder / CONFIG_FILE, as_yaml(with_absolute_paths(config) | {"output_dir": str(folder)}))


def write_metrics(folder: Path, metrics: dict[str, Any]) -> None:
    _write_text(folder / METRICS, json.dumps(metrics, indent=2) + "\n")


def _write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())
