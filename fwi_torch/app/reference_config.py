"""The `reference.*` keys: a scan of a uniform phantom, read as the scan itself is."""

from __future__ import annotations

import json
import warnings
from functools import lru_cache
from pathlib import Path

from fwi_torch.app.configuration import Config
from fwi_torch.core.measurement import Reference
from fwi_torch.errors import FwiWarning, InputError, caught_warnings
from fwi_torch.io.loading import load

# These `data.*` keys pick a part of the patient's scan, or describe the patient.
SCANS_OWN = ("path", "frame", "gate", "x_range", "y_range", "z_range", "background_attenuation")
KEPT = 2  # references in memory; a study seldom has more probes


def build_reference(config: Config) -> Reference | None:
    """The same keys give the same object again, so that a study calibrates on its phantom once."""
    known = {key: value for key, value in config["reference"].items() if value is not None}
    if (path := known.pop("path", None)) is None:
        for key in known:
            raise InputError(f"reference.{key} describes a phantom, but there is no scan of it; give reference.path")
        return None
    for key, value in known.items():
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"reference.{key} is {value!r}; give a number, without its unit")
    options = {key: value for key, value in config["data"].items() if key not in SCANS_OWN}
    file = Path(str(path)).expanduser().absolute()
    changed = file.stat().st_mtime_ns if file.is_file() else None
    reference, messages = _loaded(file, changed, json.dumps([options, known], sort_keys=True))
    for message in messages:
        warnings.warn(f"reference.path: {message}", FwiWarning, stacklevel=2)
    return reference


@lru_cache(KEPT)
def _loaded(path: Path, changed: int | None, keys: str) -> tuple[Reference, list[str]]:
    """The reference and its file's warnings. `changed` only keeps a rewritten file from being taken for the old one."""
    options, known = json.loads(keys)
    try:
        with caught_warnings() as messages:
            measurement = load(path, options)
    except InputError as error:
        raise InputError(f"reference.path: {error}") from error
    return Reference(measurement, **known), messages
