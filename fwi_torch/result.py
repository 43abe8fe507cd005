"""An estimate that can plot, save and load itself."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from fwi_torch.analysis.outline import MeanAttenuation, MeanSpeed, Outline
from fwi_torch.analysis.regional_mean import mean_attenuation, mean_speed
from fwi_torch.core.grid import Range
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError
from fwi_torch.io.containers.opening import open_tree
from fwi_torch.io.exports import export
from fwi_torch.io.medium_file import load_medium
from fwi_torch.io.result_file import REQUIRED, estimate_from, named_values, stored_values
from fwi_torch.io.saving import save_arrays
from fwi_torch.stage import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result(Estimate):
    """What `invert` returns. `Estimate` lists the attributes."""

    @classmethod
    def of(cls, reconstruction: Estimate) -> Result:
        names = (field.name for field in fields(Estimate) if field.name != "parts")
        return cls(**{name: getattr(reconstruction, name) for name in names})

    def mean_speed(self, outline: Outline | Tensor | np.ndarray) -> MeanSpeed:
        """The mean speed inside an outline, and its error, in m/s. `Outline` says where a bare mask lies."""
        return mean_speed(self, _as_outline(outline))

    def mean_attenuation(self, outline: Outline | Tensor | np.ndarray) -> MeanAttenuation | None:
        """The mean attenuation inside an outline, and its error, in dB/cm/MHz. None if it was not estimated."""
        return mean_attenuation(self, _as_outline(outline))

    def plot(
        self,
        truth: Medium | None = None,
        outline: Outline | Tensor | np.ndarray | Mapping[Any, Outline] | None = None,
        *,
        limits: Range | Mapping[str, Range] | None = None,
        panels: str | Sequence[str] | None = None,
    ) -> Figure:
        """A pyplot figure of the maps on shared axes in mm, and of the speed's profiles.

        Args:
            truth: Adds the true maps and the error.
            outline: An outline, or several by label. Each is drawn with its means, and the profiles pass through it.
            limits: The ends of the speed's colour scale in m/s, or those of several maps by name, as in
                `{"speed": (1480, 1620), "attenuation": (0, 1.5), "bmode": (-60, 0)}`.
            panels: What to show, in order, out of "bmode_1540", "bmode", "overlay", "true_speed", "speed", "error",
                "true_attenuation", "attenuation", "confidence", "density", "speed_spread" and "profiles". None shows
                what there is.
        """
        from matplotlib import pyplot

        from fwi_torch.app.figure import draw_result

        outlines: Outline | dict[Any, Outline] | None
        if isinstance(outline, Mapping):
            outlines = {label: _as_outline(region) for label, region in outline.items()}
        else:
            outlines = None if outline is None else _as_outline(outline)
        figure = pyplot.figure()
        try:
            return draw_result(figure, self, truth, None, outlines, limits=limits, panels=panels)
        except InputError:
            pyplot.close(figure)  # or a notebook would show it, empty
            raise

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the format that the suffix names, atomically.

        `.npz` and `.mat` hold each attribute under its name, with the cell centres `z`, (`y`,) `x` in m. `.nc` is
        NetCDF-4, with named axes and units. `.nii.gz` and `.nii` hold the speed with its spacing in mm, and the other
        images go beside it, as in `result_confidence.nii.gz` and `result_bmode.nii.gz`.
        """
        if Path(path).suffix.lower() != ".npz":
            export(self, path)
            return
        texts = {name: np.array(getattr(self, name), dtype=str) for name in ("warnings", "notes")}
        save_arrays(path, {**named_values(self), **self.grid.axes, **texts})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        """Read an .npz or .mat file that `save` wrote."""
        grid = load_medium(path).grid
        with open_tree(path) as root:
            if not all(name in root for name in REQUIRED):
                raise InputError(f"{path} holds maps, but is not a result; give an inversion's result.npz")
            return cls.of(estimate_from(grid, stored_values(root, grid)))


def _as_outline(outline: Outline | Tensor | np.ndarray) -> Outline:
    return outline if isinstance(outline, Outline) else Outline(outline)
