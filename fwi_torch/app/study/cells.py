"""A spreadsheet's cell as a config value: numbers in any locale, lists, words and paths."""

from __future__ import annotations

import os
import re
import unicodedata
from pathlib import Path
from typing import Any

from fwi_torch.errors import InputError

NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?", re.ASCII)
GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?", re.ASCII)  # 1.540,5
WORDS = {"null": None, "true": True, "false": False}
DEEPEST_LIST = 3


def cell_value(text: str, *, decimal_comma: bool, whole: bool = False) -> Any:
    """The number, word or list in a cell that is not empty.

    Args:
        text: The cell.
        decimal_comma: Whether the table's separator shows that its locale may write decimals with a comma.
        whole: Whether the key takes whole numbers only, so that any comma parts a list.
    """
    text = " ".join(unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").lower().split())
    if grouped := None if whole else GROUPED.fullmatch(text):
        digits, mark, decimals = grouped.groups()
        if decimals or digits.count(mark) > 1 or mark not in ".,":
            return _scalar(digits.replace(mark, "") + (f".{decimals}" if decimals else ""))
        if mark == "," and not decimal_comma:
            plain = f"{digits.replace(',', '')} or {digits.replace(',', '.')}"
            raise InputError(f"the comma in {text} may mark thousands or decimals; write {plain}")
    if not whole and NUMBER.fullmatch(text):
        return _scalar(text)
    # Commas between digits are decimal marks where something else parts the numbers.
    if not whole and "." not in text and re.search(r"\d,?[; ]+[-+]?\d", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    elif not whole and re.search(r"\d,0\d", text):
        raise InputError(f"the commas in {text} may part numbers or mark decimals; put a space between the numbers")
    values = _nested(re.findall(r"[\[\]()]|[^\[\](),; '\"]+", text), text)
    return values[0] if len(values) == 1 else values


def _nested(tokens: list[str], text: str) -> list[Any]:
    lists: list[list[Any]] = [[]]
    for token in tokens:
        if token in "[(":
            lists.append([])
        elif token not in "])":
            lists[-1].append(_scalar(token))
        elif len(lists) > 1:
            lists[-2].append(lists.pop())
        else:
            break
        if len(lists) > DEEPEST_LIST + 1:
            break
    else:
        if len(lists) == 1 and lists[0]:
            return lists[0]
    raise InputError(f"{text[:60]!r} is no value; write a number, a word, or a list such as [0.001, 0.012]")


def _scalar(token: str) -> Any:
    if re.fullmatch(r"[-+]?\d{1,18}", token, re.ASCII):
        return int(token)
    if NUMBER.fullmatch(token):
        number = float(token.replace(",", "."))
        return int(number) if number.is_integer() and abs(number) < 1e15 else number  # a column may show 6 as 6.00
    return WORDS.get(token, token)


def cell_path(text: str, folder: Path) -> Path:
    """The file that a cell names, from the table's folder.

    A table from Windows or macOS may have backslashes, and names in another letter case than the files'. A leading
    apostrophe is how a name is kept from being a formula.
    """
    typed = folder / os.path.expanduser(text)
    spellings = (typed, folder / os.path.expanduser(text.removeprefix("'").replace("\\", "/")))
    return next((found for path in spellings if (found := _existing(path))), spellings[-1])


def _existing(path: Path) -> Path | None:
    if os.path.exists(path):
        return path
    found = Path(path.anchor)
    for part in path.parts[bool(path.anchor) :]:
        if not os.path.exists(found / part):
            names = os.listdir(found) if os.path.isdir(found) and os.access(found, os.R_OK) else []
            if len(matches := [name for name in names if _folded(name) == _folded(part)]) != 1:
                return None
            part = matches[0]
        found /= part
    return found


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
