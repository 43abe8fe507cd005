"""The TensorBoard log of an inversion."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fwi_torch.app.event_file import EventFile
from fwi_torch.app.sections import Panel, Plane, overlay, panels, planes, strongest_feature, target_centres
from fwi_torch.core.grid import Grid
from fwi_torch.core.medium import Medium
from fwi_torch.stage import Estimate, StepReport

LONGEST_SIDE = 300  # pixels, as are the others
MARGIN, GAP, BAR_WIDTH, LABEL_WIDTH = 18, 8, 12, 48
NARROWEST = 170  # leaves room for the captions
UNCHANGING = ("true_", "bmode_1540")  # pictures that are logged once
FONT = ImageFont.load_default()


class TensorBoardLog:
    """Writes each step's figures and maps."""

    def __init__(self, folder: Path, truth: Medium | None) -> None:
        self._folder, self._truth = folder, truth
        self._targets = target_centres(truth)
        self._true_maps: dict[Grid, list[np.ndarray]] = {}
        self._file: EventFile | None = None
        self._step, self._logged = 0, set[str]()

    def record(self, report: StepReport, scores: dict[str, Any]) -> None:
        if self._file is None:
            # It hides the steps that a killed run logged after its last checkpoint.
            self._file = EventFile(self._folder, first_step=report.step)
        scalars = {
            "misfit/all": report.current.misfit,
            **{f"misfit/{frequency / 1e6:.4g}_MHz": misfit for frequency, misfit in report.misfits.items()},
            **report.scalars,
            **{f"score/{name}": scores[name] for name in ("rmse", "ssim") if scores.get(name) is not None},
        }
        self._file.add_scalars(scalars, report.step)
        self._step = report.step
        self._add_maps(report.current, only_new=False)

    def complete(self, maps: Estimate) -> None:
        """Add the result's maps that no step has shown, such as an attenuation that was estimated last."""
        self._add_maps(maps, only_new=True)

    def _add_maps(self, maps: Estimate, only_new: bool) -> None:
        if (file := self._file) is None:
            return
        point = self._targets[0] if self._targets else strongest_feature(maps)
        shown = panels(maps, self._truth, self._true_maps)
        for name, panel in shown.items():
            if name not in self._logged or not (only_new or name.startswith(UNCHANGING)):
                for plane in planes(maps.grid):
                    tag = f"maps/{name}" if maps.grid.ndim == 2 else f"{name}/{''.join(plane)}"
                    picture = _picture(panel, plane, panel.coloured(panel.cut(plane, point)))
                    file.add_picture(tag, _png(picture), picture.size, self._step)
        self._logged |= shown.keys()
        if "bmode" in shown and not only_new:
            scale = replace(shown["speed"], title="Speed over B-mode", grid=shown["bmode"].grid)
            picture = _picture(scale, ("z", "x"), overlay(shown["speed"], shown["confidence"], shown["bmode"]))
            file.add_picture("maps/overlay", _png(picture), picture.size, self._step)

    def summarise(self, settings: dict[str, Any], figures: dict[str, float]) -> None:
        """The run's settings beside its final figures, for the HParams tab."""
        if self._file is not None:
            self._file.add_hparams(settings, {f"final/{name}": value for name, value in figures.items()})


def _png(picture: Image.Image) -> bytes:
    """Lightly compressed, because the other ranks wait meanwhile."""
    picture.save(png := BytesIO(), "PNG", compress_level=1)
    return png.getvalue()


def _picture(panel: Panel, plane: Plane, colours: np.ndarray) -> Image.Image:
    """A map's colours with its scale and extent.

    Drawn without a matplotlib figure, which would take longer than a step of a small inversion.
    """
    lengths = np.array([np.ptp(panel.edges(axis)) for axis in plane])
    height, width = (max(round(side), 40) for side in lengths / lengths.max() * LONGEST_SIDE)
    bar = max(width, NARROWEST) + GAP
    low, high = panel.limits
    canvas = Image.new("RGB", (bar + BAR_WIDTH + LABEL_WIDTH, height + 2 * MARGIN), "white")
    scale = panel.coloured(np.linspace(high, low, height)[:, None])
    for rgb, left, size in ((colours, 0, (width, height)), (scale, bar, (BAR_WIDTH, height))):
        coloured = Image.fromarray(rgb)
        canvas.paste(coloured.resize(size, Image.Resampling.NEAREST), (left, MARGIN))

    extent = ", ".join("{} {:.3g} to {:.3g}".format(axis, *panel.edges(axis)) for axis in reversed(plane))
    canvas.paste("black", (2, 3), _lettering(f"{panel.title} ({panel.unit})"))
    canvas.paste("black", (2, height + MARGIN + 3), _lettering(f"{extent} mm"))
    for share in (0, 0.5, 1):
        label = f"{low + share * (high - low):.{0 if high - low > 20 else 2}f}"
        canvas.paste("black", (bar + BAR_WIDTH + 3, MARGIN + round((1 - share) * (height - 12))), _lettering(label))
    return canvas


@lru_cache(maxsize=256)
def _lettering(text: str) -> Image.Image:
    """A mask of the text. Most labels are the same in every step."""
    mask = Image.new("L", (round(FONT.getlength(text)) + 1, MARGIN))
    ImageDraw.Draw(mask).text((0, 0), text, fill=255, font=FONT)
    return mask
