"""An estimate as the named values of a result file. `docs/formats.md` lists them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.io.containers.tree import Group, Variable
from fwi_torch.recording.bmode import BMode
from fwi_torch.stage import Estimate, Focus

REQUIRED = ("confidence", "misfit", "frequencies", "gains", "warnings", "finished")
OPTIONAL = ("speed_errors", "density", "attenuation_errors", "speed_spread")
TENSORS = ("speed", "attenuation", "confidence", "frequencies", "gains", *OPTIONAL)
QUANTITIES = {  # what each value is, and its unit, for the formats that say so
    "x": ("position along the array", "m"),
    "y": ("elevation", "m"),
    "z": ("depth", "m"),
    "speed": ("speed of sound", "m/s"),
    "speed_errors": ("draws of the error of the speed", "m/s"),
    "speed_spread": ("standard deviation of the frames' speeds", "m/s"),
    "background_speed": ("speed of sound outside the maps", "m/s"),
    "attenuation": ("attenuation", "dB/cm/MHz"),
    "attenuation_errors": ("draws of the error of the attenuation", "dB/cm/MHz"),
    "assumed_attenuation": ("attenuation that was assumed, not estimated", "dB/cm/MHz"),
    "confidence": ("confidence, from 0 for the prior to 1 for the data", "1"),
    "density": ("density for a background of 1000", "kg/m^3"),
    "misfit": ("misfit", "1"),
    "frequencies": ("fitted frequencies", "Hz"),
    "bmode": ("B-mode image", "dB"),
    "bmode_1540": ("B-mode image at 1540 m/s", "dB"),
    "bmode_x": ("position along the array", "m"),
    "bmode_z": ("depth", "m"),
    "coherence": ("coherence through the map", "1"),
    "coherence_1540": ("coherence at 1540 m/s", "1"),
    "pulse_delay": ("delay of the echoes against the file", "s"),
    "lens_thickness": ("thickness of the lens", "m"),
    "motion": ("RMS motion between transmits", "m"),
}


def named_values(estimate: Estimate) -> dict[str, Any]:
    """All but the grid, as tensors, numbers and text. What the estimate lacks is left out."""
    values = {
        name: getattr(estimate, name)
        for name in (*TENSORS, "misfit", "warnings", "notes", "finished", "fit", "background_speed")
    }
    if focus := estimate.focus:
        images = {"bmode": focus.bmode.decibels, "bmode_1540": focus.plain_bmode.decibels}
        images |= {"bmode_x": focus.bmode.x, "bmode_z": focus.bmode.z}
        values |= {name: torch.from_numpy(image) for name, image in images.items()}
        values |= {"coherence": focus.coherence, "coherence_1540": focus.plain_coherence}
        values |= {"pulse_delay": focus.pulse_delay, "lens_thickness": focus.lens_thickness, "motion": focus.motion}
    values |= _parameter_values(estimate.parameters)
    return {name: value for name, value in values.items() if value is not None}


def _parameter_values(parameters: Mapping[str, Tensor]) -> dict[str, Any]:
    """Numbered arrays, and a JSON list of their names and shapes, since MATLAB would keep neither."""
    values: dict[str, Any] = {
        f"parameter_{number}": value.float() if value.dtype == torch.bfloat16 else value  # which NumPy lacks
        for number, value in enumerate(parameters.values())
    }
    shapes = {name: list(value.shape) for name, value in parameters.items()}
    return values | {"parameter_shapes": json.dumps(shapes)} if shapes else {}


def _parameters_from(values: Mapping[str, Any]) -> dict[str, Tensor]:
    shapes = dict(json.loads(str(values.get("parameter_shapes", "{}"))))
    return {
        name: torch.as_tensor(values[f"parameter_{number}"]).reshape(shape)
        for number, (name, shape) in enumerate(shapes.items())
    }


def estimate_from(grid: Grid, values: Mapping[str, Any]) -> Estimate:
    """The inverse of `named_values`, which also takes them as arrays."""
    focus = None
    if "bmode_1540" in values:
        x, z = np.asarray(values["bmode_x"]), np.asarray(values["bmode_z"])
        bmode, plain = (BMode(np.asarray(values[name]), x, z) for name in ("bmode", "bmode_1540"))
        figures = ("coherence", "coherence_1540", "pulse_delay", "lens_thickness", "motion")
        focus = Focus(bmode, plain, *(float(values.get(name, 0.0)) for name in figures))
    return Estimate(
        grid=grid,
        misfit=float(values["misfit"]),
        warnings=tuple(map(str, values["warnings"])),
        notes=tuple(map(str, values.get("notes", ()))),
        finished=bool(values["finished"]),
        fit=str(values.get("fit", "waveform")),
        focus=focus,
        parameters=_parameters_from(values),
        background_speed=float(values["background_speed"]) if "background_speed" in values else None,
        **{name: torch.as_tensor(values[name]) for name in TENSORS if name not in OPTIONAL or name in values},
    )


def estimate_as_plain(estimate: Estimate) -> dict[str, Any]:
    """The named values with the grid, as a checkpoint holds them."""
    return {"values": named_values(estimate), "domain": asdict(estimate.grid.domain), "shape": estimate.grid.shape}


def estimate_from_plain(stored: Mapping[str, Any]) -> Estimate:
    """The inverse of `estimate_as_plain`."""
    return estimate_from(Grid(Domain(**stored["domain"]), stored["shape"]), stored["values"])


def stored_values(root: Group, grid: Grid) -> dict[str, Any]:
    """What a result's .npz or .mat file holds, as `estimate_from` takes it."""
    stored: dict[str, Any] = {node.name: node.read() for node in root if isinstance(node, Variable)}
    # MATLAB has only matrices, and keeps lists of text in cell arrays.
    for name, values in stored.items():
        if name in ("frequencies", "bmode_x", "bmode_z", "warnings", "notes"):
            stored[name] = values.ravel()
        elif values.size == 1 and name not in TENSORS:
            stored[name] = values.reshape(())
    for name in ("warnings", "notes"):
        if isinstance(cell := root.find(name), Group):
            stored[name] = [cell.text(entry) or "" for entry in cell.names]
    if "assumed_attenuation" in stored:
        stored["attenuation"] = np.full(grid.shape, stored["assumed_attenuation"], stored["speed"].dtype)
    return stored
