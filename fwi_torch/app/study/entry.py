"""One scan of a study, as a folder or a table names it."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fwi_torch.errors import InputError

MOST_SCANS = 20_000
SCANS_NAME = "{name}"  # in a path, it stands for the scan's file name without its suffix
BESIDE_A_SCAN = ("outline", "truth", "reference")  # the groups whose `path` may hold it


@dataclass(frozen=True)
class Entry:
    """A scan and its own settings.

    Attributes:
        name: Its path as the table gives it, or from the folder on.
        path: The file.
        keys: The config keys that its row sets, by their dotted names.
        failure: What is wrong with its row.
    """

    name: str
    path: Path
    keys: dict[str, Any] = field(default_factory=dict)
    failure: str | None = None


def check_count(count: int) -> None:
    if count > MOST_SCANS:
        raise InputError(f"study.path names more than the limit of {MOST_SCANS} files; narrow it, or split the study")
