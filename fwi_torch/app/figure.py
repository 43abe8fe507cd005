"""The figure of a result: its maps on shared axes, its outlines with their means, and profiles of the speed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from textwrap import shorten, wrap
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from fwi_torch.analysis.metrics import score
from fwi_torch.app import sections
from fwi_torch.app.marks import Mark, Outlines, marks
from fwi_torch.app.page import Box, Page, lay_out
from fwi_torch.app.sections import MM, Limits, Panel, Plane, Point
from fwi_torch.core.grid import Domain
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError
from fwi_torch.stage import Estimate

if TYPE_CHECKING:
    from fwi_torch.recording.bmode import BMode

ORDER = ("bmode_1540", "bmode", "overlay", "true_speed", "speed", "error", "true_attenuation", "attenuation")
MOST_PROFILES = 3
DECIDED = 0.5  # the confidence from which a cell keeps its whole colour
LINE, BAR, BAR_GAP, SLICE_GAP = 0.24, 0.13, 0.07, 0.06  # inches
LETTERS_PER_INCH, LEGEND_LETTERS_PER_INCH = 9.5, 14
SEPARATOR = "  ·  "


@dataclass(frozen=True, eq=False)
class Sheet:
    """A figure that is being filled, whose headline takes `head` inches above the page."""

    figure: Figure
    page: Page
    head: float
    view: Domain
    sharing: dict[tuple[str, str], Axes]  # the first axes that show a coordinate, by "sharex" or "sharey" and its name

    def add(self, box: Box, horizontal: str, vertical: str | None = None) -> Axes:
        """Axes in mm that pan and zoom with all others that show the same coordinate."""
        width, height = self.figure.get_size_inches()
        bottom = height - self.head - box.top - box.height
        roles = [("sharex", horizontal), *([("sharey", vertical)] if vertical else [])]
        axes = self.figure.add_axes(
            (box.left / width, bottom / height, box.width / width, box.height / height),
            sharex=self.sharing.get(roles[0]),
            sharey=self.sharing.get(roles[1]) if vertical else None,
        )
        for role in roles:
            self.sharing.setdefault(role, axes)
        axes.set_xlim(*(MM * edge for edge in getattr(self.view, horizontal)))
        if vertical:
            axes.set_ylim(*(MM * edge for edge in getattr(self.view, vertical)[::-1]))
        return axes


@rc_context({"axes.titley": 1.0})  # else every axis is laid out once more, to place its title
def draw_result(
    figure: Figure,
    maps: Estimate,
    truth: Medium | None,
    bmode: BMode | None = None,
    outline: Outlines | None = None,
    *,
    limits: Limits | None = None,
    panels: str | Sequence[str] | None = None,
) -> Figure:
    """Fill an empty figure. `Result.plot` explains the arguments; `bmode` serves a result that has no such image.

    The profiles, and the three slices of a 3D result, pass through the outlines, or else through the truth's targets
    or the strongest feature.
    """
    shown = sections.panels(maps, truth)
    if bmode and "bmode" not in shown:
        shown["bmode"] = sections.bmode_panel("B-mode", bmode)
    shown = sections.with_limits(shown, limits)
    if "bmode" in shown:
        shown["overlay"] = replace(shown["speed"], title="Speed over B-mode")
    names, marked = _chosen(shown, panels), marks(maps, outline)
    points = [mark.point for mark in marked] or sections.target_centres(truth) or [sections.strongest_feature(maps)]
    along = maps.grid.domain.axis_names[::-1] if "profiles" in names else ()
    names = [name for name in names if name != "profiles"]

    view = _view(maps, shown["bmode"] if {"bmode", "bmode_1540", "overlay"} & set(names) else None)
    depth, *elevation, width = view.lengths
    page = lay_out(len(names), (depth + sum(elevation)) / (width + sum(elevation)), len(along))
    sheet = Sheet(figure, page, _draw_headline(figure, page, _findings(maps, truth, marked), maps.warnings), view, {})
    for index, name in enumerate(names):
        cuts = _draw_map(sheet, index, name, shown, points[0], maps)
        quantity = "speed" if name == "overlay" else name
        for plane, axes in cuts.items():
            for mark in marked:
                mark.draw(axes, plane, points[0], mark.captions.get(quantity) if plane == ("z", "x") else None, marked)
    for box, name in zip(page.profiles, along, strict=True):
        _draw_profile(axes := sheet.add(box, name), name, shown, points[:MOST_PROFILES], marked)
        _draw_legend(axes, box)
    return figure


def _chosen(shown: dict[str, Panel], panels: str | Sequence[str] | None) -> list[str]:
    known = [*(name for name in ORDER if name in shown), *(name for name in shown if name not in ORDER), "profiles"]
    if panels is None:
        return [name for name in known if name != "true_attenuation" or "density" not in shown]
    names = [panels] if isinstance(panels, str) else list(panels)
    if not names or any(name not in known for name in names):
        missing = next((repr(name) for name in names if name not in known), "nothing")
        cause = ", which was not estimated" if missing == "'attenuation'" else ""
        raise InputError(f"panels names {missing}{cause}; this result and truth have {', '.join(known)}")
    return list(dict.fromkeys(names))


def _view(maps: Estimate, bmode: Panel | None) -> Domain:
    """The maps' domain, widened to a B-mode image that reaches more than a cell beyond it."""
    domain, cell = maps.grid.domain, max(maps.grid.spacing)
    if bmode is None:
        return domain
    for name in "xz":
        (low, high), (start, end) = getattr(domain, name), getattr(bmode.grid.domain, name)
        domain = replace(domain, **{name: (start if start < low - cell else low, end if end > high + cell else high)})
    return domain


def _findings(maps: Estimate, truth: Medium | None, marked: list[Mark]) -> list[str]:
    parts = [] if maps.finished else ["Unfinished run"]
    if len(marked) == 1:
        parts.append(f"Inside the outline: {marked[0].captions['speed']}")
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
    return parts


def _draw_headline(figure: Figure, page: Page, findings: list[str], warnings: tuple[str, ...]) -> float:
    """Size the figure for the page and a headline that wraps to its width, and return the headline's height."""
    letters, lines = int(LETTERS_PER_INCH * page.width), findings[:1]
    for finding in findings[1:]:
        joined = lines[-1] + SEPARATOR + finding
        lines[-1:] = [joined] if len(joined) <= letters else [lines[-1], finding]
    styled: list[tuple[str, dict[str, Any]]] = [(line, {"size": "large", "weight": "bold"}) for line in lines]
    if warnings:
        warning = f"Do not trust this map unchecked: {shorten(warnings[-1], 250, placeholder=' …')}"
        styled += [(line, {"color": "firebrick"}) for line in wrap(warning, int(1.25 * letters))]
    head = LINE * (len(styled) + 0.5)
    figure.set_size_inches(page.width, height := head + page.height)
    for number, (line, style) in enumerate(styled):
        figure.text(0.5, 1 - LINE * (number + 0.9) / height, line, ha="center", va="center", parse_math=False, **style)
    return head


def _draw_map(
    sheet: Sheet, index: int, name: str, shown: dict[str, Panel], point: Point, maps: Estimate
) -> dict[Plane, Axes]:
    """One panel with its colour bar. Only those on the page's left and lower edges label their axes."""
    panel, box, page = shown[name], sheet.page.maps[index], sheet.page
    is_left, is_lowest = index % page.columns == 0, index + page.columns >= len(page.maps)
    is_flat = name == "overlay" or panel.grid.ndim == 2
    cuts = {}
    for plane, part in list(_slices(box, sheet.view).items())[: 1 if is_flat else 3]:
        vertical, horizontal = plane
        cuts[plane] = axes = sheet.add(part, horizontal, vertical)
        axes.set_facecolor("black" if "bmode" in name or name == "overlay" else "0.6")
        if name == "overlay":
            _show(axes, shown["bmode"], plane, point, "hanning")
        # Tomography's cells are coarse samples of a smooth map.
        style = "hanning" if "bmode" in name else "bilinear" if maps.focus and panel.grid is maps.grid else "nearest"
        image, confidence = _show(axes, panel, plane, point, style), shown["confidence"].cut(plane, point)
        if name == "overlay":
            image.set_alpha(sections.opacity(confidence))
        elif maps.warnings and panel.grid is maps.grid and name != "confidence":
            image.set_alpha((confidence / DECIDED).clip(0, 1))  # what the data do not decide is greyed out
        below = (is_lowest and (is_flat or plane != ("z", "x"))) or plane == ("z", "y")
        beside = is_left and horizontal == "x"
        axes.tick_params(labelbottom=below, labelleft=beside)
        axes.set(xlabel=f"{horizontal} (mm)" * below, ylabel=f"{vertical} (mm)" * beside)
    cuts["z", "x"].set_title(panel.title, size=min(12, 130 * box.width / len(panel.title)))
    if not is_flat and index == 0:
        where = "\n".join(_position(point, plane) for plane in cuts)
        cuts["y", "x"].text(1.06, 0, where, transform=cuts["y", "x"].transAxes, size="small", va="bottom")
    _draw_colour_bar(cuts["z", "x"], _slices(box, sheet.view)["z", "x"], box, panel)
    return cuts


def _slices(box: Box, view: Domain) -> dict[Plane, Box]:
    """A volume's other two slices lie right of and below its x-z slice, at the same scale."""
    if view.ndim == 2:
        return {("z", "x"): box}
    scale = (min(box.width, box.height) - SLICE_GAP) / (min(view.lengths[::2]) + view.lengths[1])
    depth, elevation, width = (scale * length for length in view.lengths)
    return {
        ("z", "x"): Box(box.left, box.top, width, depth),
        ("z", "y"): Box(box.left + width + SLICE_GAP, box.top, elevation, depth),
        ("y", "x"): Box(box.left, box.top + depth + SLICE_GAP, width, elevation),
    }


def _show(axes: Axes, panel: Panel, plane: Plane, point: Point, interpolation: str) -> AxesImage:
    (top, bottom), (left, right) = map(panel.edges, plane)
    low, high = panel.limits
    return axes.imshow(
        panel.cut(plane, point),
        cmap=panel.colours,
        vmin=low,
        vmax=high,
        extent=(left, right, bottom, top),
        interpolation=interpolation,
    )


def _draw_colour_bar(axes: Axes, own: Box, box: Box, panel: Panel) -> None:
    """Right of the panel's box, and as tall as the axes, whose box is `own`."""
    inset = axes.inset_axes(((box.width + BAR_GAP) / own.width, 0, BAR / own.width, 1))
    bar = axes.figure.colorbar(ScalarMappable(Normalize(*panel.limits), panel.colours), cax=inset)
    bar.locator = MaxNLocator(6, steps=[1, 2, 5, 10])
    bar.set_label(panel.unit, size="small", labelpad=2)
    bar.ax.tick_params(labelsize="small", pad=2)
    bar.ax.ticklabel_format(useOffset=False)


def _draw_profile(axes: Axes, name: str, shown: dict[str, Panel], points: list[Point], marked: list[Mark]) -> None:
    """The speed along one axis through each point. Across an outline a band shows its mean and error."""
    speed, true_speed = shown["speed"], shown.get("true_speed")
    for index, point in enumerate(points):
        if true_speed is not None:
            line = true_speed.grid.axes[name] * MM, true_speed.cut((name,), point)
            axes.plot(*line, color="0.35", linewidth=0.9, label="truth" if index == 0 else None)
        line = speed.grid.axes[name] * MM, speed.cut((name,), point)
        axes.plot(*line, color=f"C{index}", linewidth=1.8, label=_position(point, (name,)))
        if marked:
            region, (mean, error) = marked[index].region, marked[index].speed
            places = region.grid.axes[name].numpy() * MM
            level = np.where(region.cut((name,), point), mean, np.nan)
            axes.plot(places, level, color=f"C{index}", linewidth=1, linestyle="--")
            if error is not None:
                axes.fill_between(places, level - error, level + error, color=f"C{index}", alpha=0.2, linewidth=0)
    axes.set(title=f"Profile along {name}", xlabel=f"{name} (mm)", ylabel="m/s")
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.3)


def _draw_legend(axes: Axes, box: Box) -> None:
    """In a strip above the curves, where it hides none."""
    labels = axes.get_legend_handles_labels()[1]
    columns = max(int(box.width / (0.3 + max(map(len, labels)) / LEGEND_LETTERS_PER_INCH)), 1)
    strip = min(0.8 * LINE * math.ceil(len(labels) / columns) / box.height, 0.5)
    low, high = axes.get_ylim()
    axes.set_ylim(low, low + (high - low) / (1 - strip))
    style: dict[str, Any] = {
        "handlelength": 1,
        "handletextpad": 0.4,
        "columnspacing": 1,
        "labelspacing": 0.2,
        "borderaxespad": 0,
    }
    axes.legend(loc="upper center", ncols=columns, fontsize="small", frameon=False, **style)


def _position(point: Point, along: tuple[str, ...]) -> str:
    """The coordinates that are fixed on a cut."""
    fixed = (f"{name} = {round(point[name] * MM, 1) + 0:g}" for name in sorted(point) if name not in along)
    return f"{', '.join(fixed)} mm"
