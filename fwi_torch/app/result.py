"""A reconstruction that can plot, save and load itself."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from fwi_torch.errors import InputError
from fwi_torch.inversion.reconstruction import Reconstruction
from fwi_torch.io.medium_file import load_medium
from fwi_torch.io.saving import save_arrays
from fwi_torch.medium import Medium

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result(Reconstruction):
    """What `invert` returns. `Reconstruction` lists the attributes."""

    @classmethod
    def of(cls, reconstruction: Reconstruction) -> Result:
        return cls(**{field.name: getattr(reconstruction, field.name) for field in fields(Reconstruction)})

    def plot(self, truth: Medium | None = None) -> Figure:
        """A pyplot figure of the maps and their profiles, in mm and m/s, beside the truth if given."""
        from matplotlib import pyplot

        from fwi_torch.app.figure import draw_result

        return draw_result(pyplot.figure(), self, truth)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file, atomically: each attribute under its name, and the cell centres `z`, (`y`,) `x` in m."""
        if Path(path).suffix.lower() != ".npz":
            raise InputError(f"{path} must end with .npz")
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "grid"}
        save_arrays(path, {**values, **self.grid.axes, "warnings": np.array(self.warnings, dtype=str)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        """Read what `save` wrote."""
        grid = load_medium(path).grid
        try:
            with np.load(path) as stored:
                tensors = ("speed", "attenuation", "confidence", "frequencies", "gains")
                return cls(
                    grid=grid,
                    misfit=float(stored["misfit"]),
                    warnings=tuple(stored["warnings"].tolist()),
                    finished=bool(stored["finished"]),
                    **{name: torch.from_numpy(stored[name]) for name in tensors},
                )
        except (KeyError, ValueError):
            raise InputError(f"{path} holds maps, but is not a result; give an inversion's result.npz") from None
