"""A study's folder: its files' names, and the settings with which it goes on."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

from fwi_torch.app.output_folder import write_json
from fwi_torch.errors import InputError

TABLE = "study.csv"
UNFINISHED_TABLE = "study.unfinished.csv"
PICTURE = "study.png"
RECORD = "study.json"
RUNS = "runs"
OWN_FILES = (TABLE, UNFINISHED_TABLE, PICTURE, RECORD)


def write_record(folder: Path, arguments: Sequence[str], config_dir: str | None) -> None:
    """Keep the command's own settings. A table's `method` or `data` applies beneath them, so no one config would do."""
    write_json(folder / RECORD, {"arguments": list(arguments), "config_dir": config_dir})


def read_record(folder: Path) -> tuple[list[str], str | None] | None:
    """What `write_record` kept, or None if the folder holds no study."""
    if not (path := folder / RECORD).is_file():
        return None
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        return [str(argument) for argument in record["arguments"]], record["config_dir"]
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{path} is damaged; delete it, and run the study's first command again") from None
