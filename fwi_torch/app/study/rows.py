"""The rows of `study.csv`: one for each scan, frame and label."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fwi_torch.app.outline_means import FIGURES
from fwi_torch.app.spreadsheet import as_text, figure_cells
from fwi_torch.io.atomic import atomic_write

NO_OUTLINE = "there is no outline, and so no mean; give outline.path, outline.polygon, or outline.centre and radius"


class Row(NamedTuple):
    """Speeds are in m/s and attenuations in dB/cm/MHz. Their errors hold the truth 95 times in 100."""

    path: str
    frame: int | None = None
    label: int | None = None
    speed: float | None = None
    speed_error: float | None = None
    attenuation: float | None = None
    attenuation_error: float | None = None
    warnings: Sequence[str] = ()
    error: str = ""

    @property
    def figures(self) -> tuple[float | None, ...]:
        return self.speed, self.speed_error, self.attenuation, self.attenuation_error


def rows_of(name: str, metrics: dict[str, Any]) -> list[Row]:
    """A scan's rows, from its `metrics.json`."""
    return [row for frame in metrics.get("frames", [metrics]) for row in _frames_rows(name, frame)]


def _frames_rows(name: str, metrics: dict[str, Any]) -> list[Row]:
    if "failure" in metrics:
        return [Row(name, metrics["frame"], error=metrics["failure"])]
    if "outline" not in metrics:
        return [Row(name, metrics["frame"], warnings=[*metrics["warnings"], NO_OUTLINE])]
    labels, rows = metrics["outline"].get("labels", [metrics["outline"] | {"label": 1, "warnings": []}]), []
    prefixes = tuple(f"label {own['label']}: " for own in labels)
    shared = [line for line in metrics["warnings"] if not line.startswith(prefixes)]
    for own in labels:
        messages = list(dict.fromkeys([*shared, *own["warnings"]]))
        row = Row(name, metrics["frame"], own["label"], *(own[figure] for figure in FIGURES))
        rows.append(row._replace(warnings=messages, error=own.get("failure", "")))
    return rows


def write_table(path: Path, rows: Sequence[Row]) -> None:
    """With commas and decimal points, in UTF-8, atomically."""
    writer = csv.writer(text := io.StringIO())
    writer.writerow(Row._fields)
    for row in rows:
        name, messages, error = (as_text(cell) for cell in (row.path, " | ".join(row.warnings), row.error))
        writer.writerow([name, row.frame, row.label, *figure_cells(row.figures), messages, error])
    content = text.getvalue()
    with atomic_write(path) as file:
        # Excel takes a file for UTF-8 only by its byte-order mark, which trips some other readers.
        file.write(content.encode("utf-8" if content.isascii() else "utf-8-sig", errors="backslashreplace"))
