"""The TensorBoard log of an inversion."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from fwi_torch.app.sections import Panel, Plane, overlay, panels, planes, strongest_feature, target_centres
from fwi_torch.medium import Medium
from fwi_torch.stage import StepReport

LONGEST_SIDE = 300  # pixels, as are the others
MARGIN, GAP, BAR_WIDTH, LABEL_WIDTH = 18, 8, 12, 48
NARROWEST = 170  # leaves room for the captions


class TensorBoardLog:
    """Writes each step's figures and maps."""

    def __init__(self, folder: Path, truth: Medium | None) -> None:
        self._folder, self._truth = folder, truth
        self._targets = target_centres(truth)
        self._writer: SummaryWriter | None = None

    def record(self, report: StepReport, scores: dict[str, Any]) -> None:
        is_first = self._writer is None
        if self._writer is None:
            # Purging hides the steps that a killed run logged after its last checkpoint.
            self._writer = SummaryWriter(str(self._folder), purge_step=report.step, flush_secs=5)
        scalars = {
            "misfit/all": report.current.misfit,
            **{f"misfit/{frequency / 1e6:.4g}_MHz": misfit for frequency, misfit in report.misfits.items()},
            **report.scalars,
            **{f"score/{name}": scores[name] for name in ("rmse", "ssim") if scores.get(name) is not None},
        }
        for name, value in scalars.items():
            self._writer.add_scalar(name, value, report.step)

        maps = report.current
        point = self._targets[0] if self._targets else strongest_feature(maps)
        shown = panels(maps, self._truth)
        for name, panel in shown.items():
            if is_first or not name.startswith("true_"):
                for plane in planes(maps.grid):
                    tag = f"maps/{name}" if maps.grid.ndim == 2 else f"{name}/{''.join(plane)}"
                    picture = _picture(panel, plane, panel.coloured(panel.cut(plane, point)))
                    self._writer.add_image(tag, picture, report.step, dataformats="HWC")
        if "bmode" in shown:
            scale = replace(shown["speed"], title="Speed over B-mode", grid=shown["bmode"].grid)
            picture = _picture(scale, ("z", "x"), overlay(shown["speed"], shown["confidence"], shown["bmode"]))
            self._writer.add_image("maps/overlay", picture, report.step, dataformats="HWC")

    def summarise(self, settings: dict[str, Any], figures: dict[str, float]) -> None:
        """The run's settings beside its final figures, for the HParams tab."""
        if self._writer is None or self._writer.file_writer is None:
            return
        # `add_hparams` would start a run of its own.
        final = {f"final/{name}": value for name, value in figures.items()}
        for summary in hparams(settings, final):
            self._writer.file_writer.add_summary(summary)
        for name, value in final.items():
            self._writer.add_scalar(name, value)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


def _picture(panel: Panel, plane: Plane, colours: np.ndarray) -> np.ndarray:
    """A map's colours with its scale and extent, as (height, width, 3) bytes.

    Drawn without a matplotlib figure, which would take longer than a step of a small inversion.
    """
    lengths = np.array([np.ptp(panel.edges(axis)) for axis in plane])
    height, width = (max(round(side), 40) for side in lengths / lengths.max() * LONGEST_SIDE)
    bar = max(width, NARROWEST) + GAP
    low, high = panel.limits
    canvas = Image.new("RGB", (bar + BAR_WIDTH + LABEL_WIDTH, height + 2 * MARGIN), "white")
    scale = panel.coloured(np.linspace(high, low, height)[:, None])
    for rgb, left, size in ((colours, 0, (width, height)), (scale, bar, (BAR_WIDTH, height))):
        coloured = Image.fromarray((255 * rgb).astype(np.uint8))
        canvas.paste(coloured.resize(size, Image.Resampling.NEAREST), (left, MARGIN))

    pen = ImageDraw.Draw(canvas)
    extent = ", ".join("{} {:.3g} to {:.3g}".format(axis, *panel.edges(axis)) for axis in reversed(plane))
    pen.text((2, 3), f"{panel.title} ({panel.unit})", fill="black")
    pen.text((2, height + MARGIN + 3), f"{extent} mm", fill="black")
    for share in (0, 0.5, 1):
        label = f"{low + share * (high - low):.{0 if high - low > 20 else 2}f}"
        pen.text((bar + BAR_WIDTH + 3, MARGIN + (1 - share) * (height - 12)), label, fill="black")
    return np.asarray(canvas)
