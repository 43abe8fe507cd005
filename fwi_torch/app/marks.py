"""Outlines as a figure shows them: a line round each, its means, and a point inside for the profiles."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from scipy.ndimage import distance_transform_edt, gaussian_filter

from fwi_torch.analysis.outline import MeanAttenuation, MeanSpeed, Outline
from fwi_torch.analysis.regional_mean import inside, mean_attenuation, mean_speed
from fwi_torch.app.sections import MM, Panel, Plane, Point, centroid
from fwi_torch.core.grid import Grid
from fwi_torch.stage import Estimate

CAPTION_LINE = 0.22  # inches
Outlines = Outline | Mapping[int, Outline] | Mapping[str, Outline]


@dataclass(frozen=True, eq=False)
class Mark:
    """One outline. `name` is empty for a lone one, and `region` is true inside it."""

    name: str
    region: Panel
    point: Point
    speed: MeanSpeed
    attenuation: MeanAttenuation | None

    @property
    def captions(self) -> dict[str, str]:
        """Its means with their errors, by the name of the map."""
        captions = {"speed": _with_error(*self.speed, digits=0, unit=" m/s")}
        if self.attenuation:
            captions["attenuation"] = _with_error(*self.attenuation, digits=2, unit="\ndB/cm/MHz")
        return captions

    def draw(self, axes: Axes, plane: Plane, point: Point, caption: str | None, marked: list[Mark]) -> None:
        """Its edge in the plane through `point`, with the caption below or above, clear of the other `marked`."""
        if not (cut := self.region.cut(plane, point)).any():
            return
        down, across = (self.region.grid.axes[name].numpy() * MM for name in plane)
        if not cut.all():
            # The blur takes the steps of the cells out of the line, but must not take a thin outline away.
            smooth = gaussian_filter(cut.astype(float), 1.0)
            line = axes.contour(across, down, smooth, [smooth.max() / 2], colors="white", linewidths=1.3)
            line.set_path_effects([withStroke(linewidth=2.6, foreground="black")])
        if caption is None:
            return
        (top, foot), (left, right) = down[cut.any(1)][[0, -1]], across[cut.any(0)][[0, -1]]
        middle = (left + right) / 2
        sides = (("left", left), ("center", middle), ("center", middle), ("right", right))  # to stay on the map
        side, anchor = sides[min(int(4 * (middle - across[0]) / np.ptp(across)), 3)]
        room = np.ptp(down) * CAPTION_LINE * (caption.count("\n") + 1.3) * axes.figure.dpi / axes.bbox.height
        taken = down[np.any([mark.region.cut(plane, point).any(1) for mark in marked], 0)]
        free_above, free_below = (not ((taken > at) & (taken < at + room)).any() for at in (top - room, foot))
        is_above = foot + room > down[-1] or (top - room > down[0] and free_above and not free_below)
        axes.annotate(
            f"{self.name}: {caption}" if self.name else caption,
            (anchor, max(top, down[0] + room) if is_above else foot),
            (0, 6 if is_above else -6),
            textcoords="offset points",
            ha=side,
            multialignment="center",
            va="bottom" if is_above else "top",
            bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "alpha": 0.85, "linewidth": 0},
            parse_math=False,
        )


def marks(maps: Estimate, outlines: Outlines | None) -> list[Mark]:
    """One for each outline, in their order."""
    named = list(outlines.items()) if isinstance(outlines, Mapping) else [(1, outlines)] if outlines else []
    is_lone = [label for label, _ in named] == [1]
    return [_mark(maps, "" if is_lone else str(label), outline) for label, outline in named]


def _mark(maps: Estimate, name: str, outline: Outline) -> Mark:
    mask = inside(maps, outline).numpy()
    region = Panel(name, "", Grid(maps.grid.domain, mask.shape), mask, (0, 1), "gray")
    point = centroid(region.grid, np.argwhere(mask))
    if not region.cut((), point):  # the centroid of a ring or a crescent lies outside it
        inset = distance_transform_edt(mask)
        point = centroid(region.grid, np.argwhere(inset == inset.max())[:1])
    return Mark(name, region, point, mean_speed(maps, outline), mean_attenuation(maps, outline))


def _with_error(mean: float, error: float | None, digits: int, unit: str) -> str:
    if not math.isfinite(mean):
        return "not decided"
    if error is None:
        return f"{mean:.{digits}f}{unit}"
    digits += error < 2 * 10.0**-digits
    return f"{mean:.{digits}f} ± {error:.{digits}f}{unit}"
