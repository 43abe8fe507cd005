"""Which data a command works on: a scenario or a file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from fwi_torch.app.configuration import Config
from fwi_torch.errors import InputError


def uses_scenario(config: Config) -> bool:
    """True for a scenario and False for a file. Refuses neither, both, and keys that would be ignored."""
    if "scenario" not in config:
        if config["data"].get("path") is None:
            raise InputError("there are no data; give +scenario=NAME or data.path=FILE (--help lists the scenarios)")
        return False
    for group in ("data", "truth", "medium"):
        for key, value in config.get(group, {}).items():
            if value is not None:
                raise InputError(f"{group}.{key} applies to a file, not to a scenario; drop it or +scenario")
    return True


def file_and_options(config: Config) -> tuple[str, dict[str, Any]]:
    """`data.path`, and the other `data.*` keys."""
    options = dict(config["data"])
    if (path := options.pop("path", None)) is None:
        raise InputError("there is no file to read; give data.path=FILE")
    if Path(str(path)).is_dir():
        raise InputError(f"{path} is a folder; give the path of one file, or run fwi-study with study.path")
    return str(path), options
