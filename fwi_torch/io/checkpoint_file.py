"""The checkpoint file: tensors, numbers and text only, so loading it runs no code."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch

from fwi_torch.errors import InputError
from fwi_torch.io.atomic import atomic_write

FORMAT_VERSION = 2


def save_checkpoint(path: Path, run: dict[str, Any], state: dict[str, Any]) -> None:
    """Replace the file atomically, so that a kill at any moment leaves a whole one."""
    with atomic_write(path) as file:
        torch.save({"format_version": FORMAT_VERSION, "run": run, "state": state}, file)


def load_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The description of the run, and its packed state."""
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        version, run, state = stored["format_version"], stored["run"], stored["state"]
    except Exception as error:  # torch.load raises many kinds on a damaged file
        raise InputError(f"{path} is damaged or is not a checkpoint; delete it to start again") from error
    if version == 1:  # its state is migrated once the stages are known
        return {**run, "fit": "waveform", "misfit": None, "stages": []}, state
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}, but this release reads up to {FORMAT_VERSION}; upgrade")
    return run, state
