"""Cells of the tables that users open in a spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Sequence

# A locale that parts cells at semicolons starts a new one after each.
FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@])""")
DECIMALS = (2, 2, 3, 3)


def as_text(cell: str) -> str:
    """The cell with an apostrophe wherever a spreadsheet would start a formula."""
    return FORMULA.sub(r"\1'", cell)


def figure_cells(figures: Sequence[float | None]) -> list[str]:
    """A speed and an attenuation, each followed by its error. A missing one gives an empty cell."""
    return ["" if value is None else f"{value:.{decimals}f}" for value, decimals in zip(figures, DECIMALS, strict=True)]
