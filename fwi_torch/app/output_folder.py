"""A run's folder: its files' names, and the rules that keep one run from destroying another."""

from __future__ import annotations

import errno
import itertools
import json
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from fwi_torch.app.configuration import CONFIG_FILE, Config, as_yaml
from fwi_torch.app.ranks import on_first_rank
from fwi_torch.errors import InputError, MachineWarning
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
LOCK = ".lock"
NO_LOCKS = (errno.ENOLCK, errno.ENOTSUP)  # as on some network mounts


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


@contextmanager
def own_folder(config: Config, precious: Sequence[str] = ()) -> Iterator[Path]:
    """The run's folder, made and locked by rank 0 until the block ends. Every rank must enter it.

    It repeats `check_free`, because another run may have come and gone since the command's first check.
    """
    with ExitStack() as held:

        def claim() -> Path:
            folder = held.enter_context(locked_folder(config["output_dir"]))
            check_free(config, precious)
            return folder

        yield on_first_rank(claim)


@contextmanager
def locked_folder(output_dir: str | Path | None) -> Iterator[Path]:
    """Make the folder, and keep other commands out of it. The system ends the lock with the process, even on a kill.

    A folder that was named by the time is removed if it stays empty.
    """
    folder = _make_folder(output_dir)
    lock = filelock.FileLock(folder / LOCK, timeout=0)
    try:
        lock.acquire()
        if not (folder / LOCK).exists():  # its holder was just ending, and has deleted it
            lock.release()
            lock.acquire()
    except filelock.Timeout:
        raise InputError(f"{folder} is in use by another run; wait for its end, or choose another output_dir") from None
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in NO_LOCKS:
            raise
        warnings.warn(f"{folder} cannot be locked; start no second run there", MachineWarning, stacklevel=1)
    try:
        yield folder
    finally:
        with suppress(OSError):  # Windows deletes no open file
            (folder / LOCK).unlink()
        lock.release()
        if output_dir is None and not any(folder.iterdir()):
            folder.rmdir()


def _make_folder(output_dir: str | Path | None) -> Path:
    """`output_dir`, or else a new folder under outputs/ that is named by the time."""
    if output_dir is not None:
        folder = Path(output_dir)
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
    _write_text(folder / CONFIG_FILE, as_yaml(config | {"output_dir": str(folder)}))


def write_metrics(folder: Path, metrics: dict[str, Any]) -> None:
    write_json(folder / METRICS, metrics)


def write_json(path: Path, content: Any) -> None:
    _write_text(path, json.dumps(content, indent=2) + "\n")


def _write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())
