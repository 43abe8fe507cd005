"""Polygons as a table of their corners: the columns x and z, and optionally `label`."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from fwi_torch.analysis.outline import Outline
from fwi_torch.errors import InputError
from fwi_torch.io.containers.text_table import Table, read_table
from fwi_torch.io.outlines.labels import are_labels, check_count

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
NAMES = {"x": "x", "z": "z", "y": "z", "depth": "z", "label": "label"}  # drawing tools call the downward axis y


def read_points(path: Path) -> dict[int, Outline] | None:
    """The polygons of a text table, or None if the file is no such table. Its header may state the unit."""
    if (table := _table(path)) is None:
        return None
    _check_first_row(table)
    words = _column_words(table)
    names = [NAMES[word] for word in words if word in NAMES] or ["x", "z"]
    if sorted(names) != ["label", "x", "z"][-table.rows.shape[1] :]:
        found = f"its header names {', '.join(names)} above {table.rows.shape[1]} columns of numbers"
        raise InputError(f"{found}; give only the columns x and z, or label, x and z")
    units = [word for word in words if word in (*METRES, "px", "pixel", "pixels")] or ["m"]
    if len(set(units)) > 1 or units[0] not in METRES:
        raise InputError(f"its columns are in {' and '.join(dict.fromkeys(units))}; give both in m, or both in mm")
    columns = dict(zip(names, table.rows.T, strict=True))
    corners = METRES[units[0]] * np.stack([columns["x"], columns["z"]], 1)
    labels = columns.get("label", np.ones(len(corners)))
    if not are_labels(labels):
        raise InputError("its column label holds other values than whole numbers; give 1, 2, ...")
    labels = labels.round()
    check_count(len(set(labels)))
    return {int(label): Outline.polygon(corners[labels == label]) for label in np.unique(labels)}


def _table(path: Path) -> Table | None:
    try:
        return read_table(path, 2)
    except InputError:
        if (table := _labelled_table(path)) is None:
            raise
        return table


def _labelled_table(path: Path) -> Table | None:
    with path.open("rb") as file:
        names_labels = b"label" in file.read(2**14).replace(b"\0", b"").lower()
    return read_table(path, 3) if names_labels else None


def _check_first_row(table: Table) -> None:
    """A row whose first cell is no number passes for a part of the header, and its corner would be lost."""
    lines = table.header.rstrip().splitlines()
    if lines and re.search(r"[,;\t]\W*\d[\d.,eE+-]*\W*$", lines[-1]):
        raise InputError(f"line {len(lines)} is not a row of numbers: {lines[-1][:60]!r}; correct or remove it")


def _column_words(table: Table) -> list[str]:
    """Those of the header's line that names the columns, and of the lines below it, which may hold the units."""
    lines = [re.findall(r"[a-z]+", line.lower()) for line in table.header.splitlines()]
    first = max((number for number, words in enumerate(lines) if "x" in words), default=0)
    return [word for words in lines[first:] for word in words]
