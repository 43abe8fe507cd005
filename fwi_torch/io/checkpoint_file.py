"""The checkpoint file: tensors, numbers and text only, so loading it runs no code."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch

from fwi_torch.errors import InputError
from fwi_torch.io.atomic import atomic_write

FORMAT_VERSION = 4
UNSETTLED = 3.0  # m/s: a last step above it made version 2 ask for more steps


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
    if version in (1, 2) and run.get("y_range") is None:
        run.pop("element_height", None)  # it did nothing in 2D, and some readers did not keep it
    if version == 2:
        return _from_version_2(run, state)
    if version == 1:  # its state is migrated once the stages are known
        return {**run, "fit": "waveform", "misfit": None, "stages": []}, state
    if version not in (3, FORMAT_VERSION):  # version 3 differs in counting its stages
        raise InputError(f"{path} has format_version {version}, but this release reads up to {FORMAT_VERSION}; upgrade")
    return run, state


def _from_version_2(run: dict[str, Any], packed: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Tomography's state has changed. A converged map stands, and any other is the start of the stage."""
    if run["fit"] != "tomography":
        return run, packed
    built_in = {f"prior[{index}].edge" for index, name in enumerate(run["prior"]) if name == "OpenVariation"}
    run, state = {name: value for name, value in run.items() if name not in built_in}, packed["state"]
    if not {"unknowns", "change", "finished", "kept"} <= state.keys():  # one of the user's stages is at work
        return run, packed
    if state["finished"] and state["change"] <= UNSETTLED:
        return run, {**packed, "stage": packed["stage"] + 1, "state": None}
    values = packed["estimate"]["values"]
    values["warnings"] = [warning for warning in values["warnings"] if "method.tomography_steps" not in warning]
    return run, {**packed, "state": None}
