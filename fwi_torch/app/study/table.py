"""A table of scans, as a spreadsheet saves it in any locale."""

from __future__ import annotations

import csv
import difflib
import io
import os
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from fwi_torch.app.configuration import GROUPS, PATH_KEY, YAML_SUFFIXES
from fwi_torch.app.study.cells import NUMBER, cell_path, cell_value
from fwi_torch.app.study.entry import Entry, check_count
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.text_table import INVISIBLE, unicode_text

MOST_BYTES = 16 * 2**20
MOST_TITLE_LINES = 50
SEPARATORS = "\t;,|"
NO_SEPARATOR = "\x1f"
# Those of Windows, and of older Macs. Bytes do not tell which it is, but the files that the table names do.
CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    "mac_roman",
)
TRIED_ROWS = 200
SPELLINGS = {"data.path": "path", "outline.center": "outline.centre"}
LIKE_A_KEY = 0.8  # difflib's ratio, above which an unknown column is taken for a slip


def read_entries(path: Path, keys: Collection[str]) -> list[Entry]:
    """The table's rows. One that cannot be read carries its `failure`. `keys` are those that a column may name."""
    with path.open("rb") as file:
        if len(raw := file.read(MOST_BYTES + 1)) > MOST_BYTES:
            raise InputError(f"{path} is above the limit of {MOST_BYTES >> 20} MiB for a table; split the study")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet's own file; save it as CSV")
    if (text := unicode_text(raw)) is None:
        text = raw.decode(max(CODE_PAGES, key=lambda page: _files_found(path, raw, page)), errors="replace")
    separator, header, rows = _split(path, text)
    columns, entries = _columns(path, header, keys), []
    for line, cells in rows:
        entries.append(_entry(path, line, cells, columns, separator))
        check_count(len(entries))
    if not entries:
        raise InputError(f"{path} has no rows below its header; give each scan a row")
    return entries


def _files_found(path: Path, raw: bytes, code_page: str) -> int:
    found = 0
    with suppress(UnicodeDecodeError, InputError):
        rows = _split(path, raw.decode(code_page))[2]
        names = (cell for _, cells in rows for cell in cells if not cell.isascii())
        for _, name in zip(range(TRIED_ROWS), names, strict=False):
            found += os.path.exists(path.parent / name.replace("\\", "/"))
    return found


def _split(path: Path, text: str) -> tuple[str, list[str], Iterator[tuple[int, list[str]]]]:
    """The separator, the header's names, and each row below it with its line. Titles may come above the header."""
    text = re.sub(r"\r*\n|\r", "\n", text.translate(INVISIBLE).replace("\0", ""))
    lines = text.split("\n", MOST_TITLE_LINES)
    stated = re.fullmatch(r'"?sep=([^"\w])"?\W*', lines[0], re.IGNORECASE)
    for number, line in enumerate(lines[:MOST_TITLE_LINES]):
        for separator in stated[1] if stated else NO_SEPARATOR + SEPARATORS:
            with suppress(csv.Error):
                header = [_name(cell) for cell in next(_reader(line, separator), [])]
                if "path" in header:
                    return separator, header, _rows(path, "\n".join(lines[number + 1 :]), separator, number + 1)
    raise InputError(f"{path} has no column named path; give the table a header such as path,outline.path")


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _name(cell: str) -> str:
    name = "_".join(cell.lower().split()).lstrip("+")
    return SPELLINGS.get(name, name)


def _rows(path: Path, text: str, separator: str, above: int) -> Iterator[tuple[int, list[str]]]:
    reader, line = _reader(text + "\n" + NO_SEPARATOR, separator), above + 1
    try:
        for cells in reader:
            # An open quote runs on to the mark at the text's end, and would swallow every row on its way.
            if any(cell.endswith("\n" + NO_SEPARATOR) for cell in cells):
                raise csv.Error("a quote is never closed")
            cells = [cell.strip() for cell in _rejoined(cells, separator)]
            is_remark = cells and cells[0].startswith("#") and not os.path.exists(path.parent / cells[0])
            if any(cells) and not (is_remark and not any(cells[1:])):
                yield line, cells
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} of {path} cannot be read ({error}); correct it") from None


def _rejoined(cells: list[str], separator: str) -> list[str]:
    """A list that was typed without quotes has been cut at its commas."""
    joined: list[str] = []
    depth = 0
    for cell in cells:
        joined.append(joined.pop() + separator + cell if depth > 0 else cell)
        depth = max(depth + cell.count("[") - cell.count("]"), 0) if joined[-1].startswith("[") else 0
    return cells if depth else joined


def _columns(path: Path, header: list[str], keys: Collection[str]) -> list[str | None]:
    """Each column's key, up to the last one with a name. None marks one of the user's own, such as a patient's age."""
    header = header[: max(place for place, name in enumerate(header) if name) + 1]
    columns = [name if name == "path" or name in keys else None for name in header]
    short = {key.rpartition(".")[2]: key for key in sorted(keys, key=lambda key: key.startswith("outline."))}
    groups = {key.partition(".")[0] for key in keys}
    own = [name for name, key in zip(header, columns, strict=True) if name and not key and not name.startswith("#")]
    for name in own:
        close = difflib.get_close_matches(name, [*keys, *short.keys() - {"path"}], 1, LIKE_A_KEY)
        if close or name.partition(".")[0] in groups or name in ("output_dir", "overwrite", "resume", "scenario"):
            remedy = f"did you mean {short.get(close[0], close[0])}?" if close else "--cfg lists the keys."
            raise InputError(
                f"the column {name!r} of {path} is no key of a scan; {remedy} A name that starts with # is ignored"
            )
    if own:
        message = f"these columns of {path.name} are no config keys, and are ignored: {', '.join(own)}"
        warnings.warn(message, FwiWarning, stacklevel=2)
    named = [key for key in columns if key]
    if twice := next((key for key in named if named.count(key) > 1), None):
        raise InputError(f"{path} has two columns {twice}; keep one")
    return columns


def _entry(path: Path, line: int, cells: list[str], columns: list[str | None], separator: str) -> Entry:
    given = {key: cell for key, cell in zip(columns, cells, strict=False) if key and cell}
    name, values, where = given.pop("path", ""), {}, f"line {line} of {path.name}"
    scan = cell_path(name, path.parent)
    if not name:
        return Entry(name, scan, failure=f"{where} has no path; fill it in, or remove the row")
    if any(NUMBER.fullmatch(cell.lower()) for cell in cells[len(columns) :]):
        return Entry(
            name, scan, failure=f"{where} has more cells than the header; quote a cell with {separator!r} in it"
        )
    for key, cell in given.items():
        try:
            values[key] = _value(key, cell, path.parent, separator)
        except InputError as error:
            return Entry(name, scan, failure=f"{where}, {key}: {error}")
    return Entry(name, scan, values)


def _value(key: str, cell: str, folder: Path, separator: str) -> Any:
    is_file = cell.lower().endswith(YAML_SUFFIXES) if key in GROUPS else PATH_KEY.fullmatch(key)
    if is_file and cell.lower() != "null":
        return str(cell_path(cell, folder))
    if key in (*GROUPS, "data.samples") and cell.lower() != "null":
        return cell.lower()
    return cell_value(cell, decimal_comma=separator != ",", whole=key == "data.frame")
