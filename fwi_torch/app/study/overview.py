"""One figure of a whole study: each row's means with their error bars."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fwi_torch.app.study.rows import Row
from fwi_torch.io.atomic import atomic_write

QUANTITIES = {"speed": "Speed of sound (m/s)", "attenuation": "Attenuation (dB/cm/MHz)"}
STYLES = {
    False: {"color": "tab:blue", "label": "Mean and 95% error bar"},
    True: {"color": "tab:orange", "markerfacecolor": "white", "label": "With a warning"},
}
ROW_HEIGHT, MARGINS, PANEL_WIDTH, NAMES_WIDTH = 0.24, 1.5, 4.5, 3.0  # inches
MOST_NAMED = 120  # rows; more share the same height, and only some are named
LONGEST_NAME = 40  # characters


def save_overview(path: Path, rows: Sequence[Row]) -> None:
    with atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # a name in another script
        draw_overview(rows).savefig(file, format="png", dpi=120)


def draw_overview(rows: Sequence[Row]) -> Figure:
    """The rows run down the page in the table's order. Attenuation has a panel if any scan has one."""
    shown = [name for name in QUANTITIES if name == "speed" or any(row.attenuation is not None for row in rows)]
    size = NAMES_WIDTH + PANEL_WIDTH * len(shown), MARGINS + ROW_HEIGHT * min(len(rows), MOST_NAMED)
    figure = Figure(size, layout="constrained")
    panels = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, shown, strict=True):
        _draw(axes, name, rows)
    places = range(0, len(rows), math.ceil(len(rows) / MOST_NAMED))
    names = _names(rows)
    panels[0].set_yticks(places, [names[place] for place in places], parse_math=False)
    panels[0].set_ylim(len(rows) - 0.5, -0.5)
    for place in places:
        if rows[place].speed is None:
            words, colour = ("failed", "tab:red") if rows[place].error else ("no number", "gray")
            panels[0].text(0.02, place, words, color=colour, va="center", transform=panels[0].get_yaxis_transform())
    if (legend := panels[0].get_legend_handles_labels())[0]:
        figure.legend(*legend, loc="outside upper right", ncols=2, frameon=False)
    return figure


def _draw(axes: Axes, name: str, rows: Sequence[Row]) -> None:
    for has_warned, style in STYLES.items():
        points = [
            (getattr(row, name), place, getattr(row, f"{name}_error") or 0.0)
            for place, row in enumerate(rows)
            if getattr(row, name) is not None and bool(row.warnings) == has_warned
        ]
        if points:
            means, places, errors = zip(*points, strict=True)
            axes.errorbar(means, places, xerr=errors, fmt="o", markersize=5, capsize=2.5, **style)  # type: ignore[arg-type]
    if not axes.has_data():
        axes.set_xticks([])
    axes.set_xlabel(QUANTITIES[name])
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.grid(alpha=0.25)


def _names(rows: Sequence[Row]) -> list[str]:
    """With the frame and the label where a scan has several."""
    names = [" ".join(row.path.encode(errors="replace").decode().split()) for row in rows]
    names = [name if len(name) <= LONGEST_NAME else "…" + name[1 - LONGEST_NAME :] for name in names]
    for part in ("frame", "label"):
        counts = Counter(path for path, _ in {(row.path, getattr(row, part)) for row in rows})
        for place, row in enumerate(rows):
            if counts[row.path] > 1 and getattr(row, part) is not None:
                names[place] += f", {part} {getattr(row, part)}"
    return names
