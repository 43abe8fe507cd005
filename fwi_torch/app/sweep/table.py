"""The rows of a sweep's jobs, and their table."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fwi_torch.app.outline_means import FIGURES
from fwi_torch.app.spreadsheet import as_text, figure_cells
from fwi_torch.errors import InputError
from fwi_torch.io.atomic import atomic_write

Row = dict[str, Any]  # a job's number, folder and settings, with its metrics or its error

TABLE, UNFINISHED_TABLE = "sweep.tsv", "sweep.unfinished.tsv"
# The jobs' own folders may lie anywhere, and their processes may run side by side. So each keeps a file here.
ROWS = ".jobs"
COLUMNS = ("rmse", "ssim", "misfit", "seconds")
MEANS = ("speed", "speed_error", "attenuation", "attenuation_error")  # inside the outline


def row_file(root: Path, number: int) -> Path:
    return root / ROWS / f"{number}.json"


def read_rows(root: Path) -> list[Row]:
    """Those of the jobs that have begun, in their order."""
    return sorted(map(read_json, (root / ROWS).glob("*.json")), key=lambda row: row["number"])


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged; delete it, and give the sweep's first command again") from None


def forget_rows(root: Path) -> None:
    for path in (root / TABLE, root / UNFINISHED_TABLE, *(root / ROWS).glob("*.json")):
        path.unlink(missing_ok=True)


def write_table(path: Path, rows: Sequence[Row]) -> list[str]:
    """Write it with tabs, and return its lines for a terminal."""
    has_means = any("outline" in row for row in rows)
    shared = set.intersection(*(set(row["settings"]) for row in rows))
    lines = [["job", "settings", *COLUMNS, *(MEANS if has_means else ()), "note"]]
    for row in rows:
        own = " ".join(setting for setting in row["settings"] if setting not in shared)
        note = row.get("error") or (f"{len(row['warnings'])} warnings" if row["warnings"] else "")
        figures = ("" if row.get(column) is None else f"{row[column]:.4g}" for column in COLUMNS)
        means = figure_cells([row.get("outline", {}).get(figure) for figure in FIGURES]) if has_means else []
        lines.append([_cell(row["folder"]), _cell(own), *figures, *means, _cell(note)])
    with atomic_write(path) as file:
        file.write("".join("\t".join(line) + "\n" for line in lines).encode(errors="backslashreplace"))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in lines]


def _cell(text: str) -> str:
    return as_text(" ".join(text.split()))
