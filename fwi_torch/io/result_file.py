"""An estimate as the named values of a result file. `docs/formats.md` lists them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from fwi_torch.grid import Grid
from fwi_torch.recording.bmode import BMode
from fwi_torch.stage import Estimate, Focus

REQUIRED = ("confidence", "misfit", "frequencies", "gains", "warnings", "finished")
OPTIONAL = ("speed_errors", "density", "attenuation_errors")
TENSORS = ("speed", "attenuation", "confidence", "frequencies", "gains", *OPTIONAL)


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
    return {name: value for name, value in values.items() if value is not None}


def estimate_from(grid: Grid, values: Mapping[str, Any]) -> Estimate:
    """The inverse of `named_values`, which also takes them as arrays."""
    focus = None
    if "bmode" in values:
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
        background_speed=float(values["background_speed"]) if "background_speed" in values else None,
        **{name: torch.as_tensor(values[name]) for name in TENSORS if name not in OPTIONAL or name in values},
    )
