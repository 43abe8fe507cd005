"""The figure of a result: its maps, and profiles of the speed."""

from __future__ import annotations

from textwrap import shorten
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage

from fwi_torch.app.sections import (
    MM,
    Panel,
    Plane,
    Point,
    bmode_panel,
    opacity,
    panels,
    planes,
    strongest_feature,
    target_centres,
)
from fwi_torch.medium import Medium
from fwi_torch.metrics import score
from fwi_torch.stage import Estimate

if TYPE_CHECKING:
    from fwi_torch.recording.bmode import BMode

# The layout is in inches. It is fixed, because an automatic one doubles the time to draw.
WIDTH, HEADLINE, BMODE_HEIGHT, PROFILE_HEIGHT = 14.0, 0.6, 5.0, 2.8
LEFT, TOP, BOTTOM = 0.85, 0.35, 0.6  # room for titles and labels
BAR_ROOM = 0.95
MOST_PROFILES = 3
DECIDED = 0.5  # the confidence from which a cell keeps its whole colour
HIGHEST_ROW = 4.5


@rc_context({"axes.titley": 1.0})  # else every axis is laid out once more, to place its title
def draw_result(figure: Figure, maps: Estimate, truth: Medium | None, bmode: BMode | None = None) -> Figure:
    """Fill an empty figure. A 3D result is shown in three orthogonal slices through its first target or feature."""
    shown = panels(maps, truth)
    points = target_centres(truth)[:MOST_PROFILES] or [strongest_feature(maps)]
    depth, *elevation, width = maps.grid.domain.lengths
    names = ["true_speed", "speed", "error", "true_attenuation", "attenuation", "confidence"]
    names = names if truth is None or "density" not in shown else [name for name in names if name != "true_attenuation"]
    names = [*names, "density"]
    names = [name for name in names if name in shown]
    columns = len(names) if len(names) % 3 else 3
    echoes = [shown[name] for name in ("bmode_1540", "bmode") if name in shown]
    echoes = echoes or ([bmode_panel("B-mode", bmode)] if bmode else [])
    if elevation:
        slices = min((WIDTH / len(names) - LEFT) * (2 * depth + elevation[0]) / width, 6.0)
        maps_height = slices + 3 * (TOP + BOTTOM) + BAR_ROOM
    else:
        row = min((WIDTH / columns - LEFT - BAR_ROOM) * min(max(depth / width, 0.3), 1.5), HIGHEST_ROW)
        maps_height = len(names) // columns * (row + TOP + BOTTOM)
    heights = [HEADLINE, *([BMODE_HEIGHT] if echoes else []), maps_height, PROFILE_HEIGHT]

    figure.set_size_inches(WIDTH, sum(heights))
    headline, *parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    headline.text(0.5, 0.65, _headline(maps, truth), ha="center", va="center", size="large", weight="bold")
    if maps.warnings:
        last = shorten(maps.warnings[-1], 190, placeholder=" …")
        headline.text(
            0.5,
            0.3,
            f"Do not trust this map unchecked: {last}",
            ha="center",
            va="top",
            color="firebrick",
            size="small",
            parse_math=False,
        )
    if echoes:
        _draw_overlay(parts[0], echoes, shown, points[0])
    if elevation:
        _draw_slices(parts[-2], [shown[name] for name in names], points[0])
    else:
        _draw_maps(
            parts[-2],
            [shown[name] for name in names],
            columns,
            points[0],
            shown["confidence"] if maps.warnings else None,
        )
    _draw_profiles(parts[-1], shown["speed"], shown.get("true_speed"), points)
    return figure


def _headline(maps: Estimate, truth: Medium | None) -> str:
    parts = [] if maps.finished else ["Unfinished run"]
    if truth is not None:
        scores = score(maps.grid, maps.speed, maps.attenuation, truth)
        parts.append(f"RMSE {scores['rmse']:.2f} m/s")
        if scores["ssim"] is not None:
            parts.append(f"SSIM {scores['ssim']:.3f}")
    if focus := maps.focus:
        parts.append(f"Coherence {focus.coherence:.2f}, against {focus.plain_coherence:.2f} at 1540 m/s")
    else:
        parts.append(f"Data misfit {maps.misfit:.1%}")
    if maps.warnings:
        parts.append(f"{len(maps.warnings)} warning{'s' * (len(maps.warnings) > 1)}")
    return "   ·   ".join(parts)


def _grid(part: SubFigure, rows: int, columns: int, beside: float, above: float = 0.0, **options: Any) -> np.ndarray:
    """Axes with room for their labels, `beside` more inches right of each, and `above` more over the first row."""
    width, height = part.bbox.width / part.dpi, part.bbox.height / part.dpi
    margins = {
        "left": LEFT / width,
        "right": 1 - beside / width,
        "top": 1 - (TOP + above) / height,
        "bottom": BOTTOM / height,
        "wspace": (LEFT + beside) / (width / columns - LEFT - beside),
        "hspace": (TOP + BOTTOM) / ((height - above) / rows - TOP - BOTTOM),
    }
    return part.subplots(rows, columns, squeeze=False, gridspec_kw=margins, **options)


def _show(axes: Axes, panel: Panel, plane: Plane, point: Point, smooth: bool = False) -> AxesImage:
    vertical, horizontal = plane
    (top, bottom), (left, right) = panel.edges(vertical), panel.edges(horizontal)
    axes.set(xlabel=f"{horizontal} (mm)", ylabel=f"{vertical} (mm)")
    return axes.imshow(
        panel.cut(plane, point),
        cmap=panel.colours,
        vmin=panel.limits[0],
        vmax=panel.limits[1],
        extent=(left, right, bottom, top),
        interpolation="auto" if smooth else "nearest",
    )


def _colour_bar(axes: Axes, image: AxesImage, unit: str) -> None:
    # An inset keeps the bar as tall as the map, whatever the map's aspect.
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.045, 1)), label=unit)
    bar.ax.ticklabel_format(useOffset=False)


def _draw_maps(part: SubFigure, shown: list[Panel], columns: int, point: Point, confidence: Panel | None) -> None:
    """With a confidence, what the data do not decide is greyed out."""
    for axes, panel in zip(_grid(part, len(shown) // columns, columns, beside=BAR_ROOM).flat, shown, strict=True):
        _colour_bar(axes, image := _show(axes, panel, ("z", "x"), point), panel.unit)
        axes.set(title=panel.title, facecolor="0.6")
        if confidence and panel.grid is confidence.grid and panel is not confidence:
            image.set_alpha((confidence.values / DECIDED).clip(0, 1))


def _draw_slices(part: SubFigure, shown: list[Panel], point: Point) -> None:
    """One column per map, and one row per plane."""
    depth, elevation, _ = shown[0].grid.domain.lengths
    grid = _grid(part, 3, len(shown), beside=0.1, above=BAR_ROOM, height_ratios=[depth, depth, elevation])
    for column, panel in zip(grid.T, shown, strict=True):
        for axes, plane in zip(column, planes(panel.grid), strict=True):
            image = _show(axes, panel, plane, point)
            if panel is shown[0]:
                axes.set_ylabel(f"at {_position(point, plane)}\n{axes.get_ylabel()}")
        bar = part.colorbar(image, cax=column[0].inset_axes((0, 1.25, 1, 0.07)), orientation="horizontal")
        bar.ax.set_title(f"{panel.title}\n({panel.unit})", fontsize="medium")
        bar.ax.ticklabel_format(useOffset=False)
        bar.ax.locator_params(nbins=3)


def _draw_overlay(part: SubFigure, echoes: list[Panel], shown: dict[str, Panel], point: Point) -> None:
    """The B-mode images, and the speed over the last of them."""
    *alone, overlaid = _grid(part, 1, len(echoes) + 1, beside=BAR_ROOM, sharex=True, sharey=True)[0]
    _show(overlaid, echoes[-1], ("z", "x"), point, smooth=True)
    speed = _show(overlaid, shown["speed"], ("z", "x"), point)
    _colour_bar(overlaid, speed, shown["speed"].unit)
    speed.set_alpha(opacity(shown["confidence"].cut(("z", "x"), point)))
    for axes, panel in zip(alone, echoes, strict=True):
        _colour_bar(axes, _show(axes, panel, ("z", "x"), point, smooth=True), "dB")
        axes.set_title(panel.title)
    overlaid.set_title("Speed over B-mode")


def _draw_profiles(part: SubFigure, speed: Panel, true_speed: Panel | None, points: list[Point]) -> None:
    names = speed.grid.domain.axis_names[::-1]
    row = _grid(part, 1, len(names), beside=0.2)[0]
    for axes, name in zip(row, names, strict=True):
        for index, point in enumerate(points):
            if true_speed is not None:
                line = true_speed.grid.axes[name] * MM, true_speed.cut((name,), point)
                axes.plot(*line, color="0.45", linewidth=0.8, label="truth" if index == 0 else None)
            line = speed.grid.axes[name] * MM, speed.cut((name,), point)
            axes.plot(*line, color=f"C{index}", linewidth=1.8, label=_position(point, (name,)))
        axes.set(title=f"Profile along {name}", xlabel=f"{name} (mm)", ylabel="m/s", xlim=speed.edges(name))
        axes.ticklabel_format(useOffset=False)
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")


def _position(point: Point, along: tuple[str, ...]) -> str:
    """The coordinates that are fixed on a cut."""
    fixed = (f"{name} = {round(point[name] * MM, 1) + 0:g}" for name in sorted(point) if name not in along)
    return f"{', '.join(fixed)} mm"
