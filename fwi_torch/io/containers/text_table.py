"""A table of numbers in a text file, however an editor or a spreadsheet has saved it."""

from __future__ import annotations

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fwi_torch.errors import InputError

MOST_TEXT_BYTES = 64 * 2**20
MOST_HEADER_LINES = 200
# UTF-32 comes first, because its mark starts with that of UTF-16.
MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
PLAIN_NUMBER = str.maketrans({",": ".", "\N{MINUS SIGN}": "-", "D": "e", "d": "e", '"': None, "'": None})
NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?")
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # #N/A and #DIV/0! are a spreadsheet's faulty cells
INVISIBLE = str.maketrans({"\ufeff": None, "\u200b": None, "\x1a": None})


@dataclass(frozen=True, eq=False)
class Table:
    """The text above the numbers, the numbers (rows, columns), and each row's line in the file, counted from 1."""

    header: str
    rows: np.ndarray
    lines: np.ndarray


def read_table(path: Path, columns: int) -> Table | None:
    """The file's rows of `columns` numbers, or None when it does not start like such a table."""
    with path.open("rb") as file:
        raw = file.read(MOST_TEXT_BYTES + 1)
    # The code page cannot matter: digits are the same in all of them.
    text = (unicode_text(raw) or raw.decode("latin-1")).translate(INVISIBLE)
    lines = re.split(r"\r*\n|\r", text)
    first = next((i for i, line in enumerate(lines[:MOST_HEADER_LINES]) if _is_data(line, columns)), None)
    if first is None:
        return None
    if path.stat().st_size > MOST_TEXT_BYTES:
        raise InputError(f"{path} is above the limit of {MOST_TEXT_BYTES >> 20} MiB for text; save it as .npz")
    rows, numbers = [], []
    for number, line in enumerate(lines[first:], start=first + 1):
        if row := _row(line, columns):
            rows.append(row)
            numbers.append(number)
        elif COMMENT.sub("", line).strip().strip(",;|\t\"' "):
            remedy = "the file is cut off, so copy it again" if number == len(lines) else "correct or remove it"
            raise InputError(f"line {number} of {path} is not {columns} numbers: {line.strip()[:60]!r}; {remedy}")
    if numbers[-1] == len(lines) and _ends_within_a_number([lines[number - 1] for number in numbers[-20:]]):
        raise InputError(f"line {len(lines)} of {path} ends within a number; the file is cut off, so copy it again")
    return Table("\n".join(lines[:first]), np.array(rows), np.array(numbers))


def unicode_text(raw: bytes) -> str | None:
    """The text, if it is in UTF-8, UTF-16 or UTF-32."""
    encoding = next((name for name, marks in MARKS.items() if raw.startswith(marks)), None)
    if encoding is None and b"\0" in raw[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if encoding is not None:
        return raw.decode(encoding, errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return None


def _is_data(line: str, columns: int) -> bool:
    """Mostly numbers. A faulty first row must be reported, not taken for the header."""
    cells = re.findall(r"[^\s,;|]+", COMMENT.sub("", line))
    numbers = [bool(NUMBER.fullmatch(cell.translate(PLAIN_NUMBER))) for cell in cells]
    if columns < 4 and not any(numbers[:1]):  # a short title with one number in it would pass the count
        return False
    return sum(numbers) >= max(columns - 2, len(cells) - 2)


def _row(line: str, columns: int) -> list[float] | None:
    line = COMMENT.sub("", line).strip()
    # A comma is a decimal mark if the line has enough cells without it.
    cells = line.replace(";", " ").replace("|", " ").split()
    if len(cells) != columns or cells[0].endswith(","):
        try:
            cells = [cell for cell in next(csv.reader([line], skipinitialspace=True)) if cell.strip()]
        except csv.Error:
            return None
    try:
        return [float(cell.translate(PLAIN_NUMBER)) for cell in cells] if len(cells) == columns else None
    except ValueError:
        return None


def _ends_within_a_number(lines: list[str]) -> bool:
    """A cut through 1.5E-003 leaves a valid and far larger number, which only its neighbours' form betrays."""
    *others, last = (re.sub(r"\d", "0", re.split(r"[\s;,]", line.strip())[-1]).replace("-", "+") for line in lines)
    forms = {form.lstrip("+") for form in others}
    return len(forms) == 1 and "e" in min(forms).lower() and last.lstrip("+") not in forms
