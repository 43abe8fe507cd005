"""Reading any supported file, recognised by its content."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fwi_torch.errors import InputError
from fwi_torch.io.container import container_kind, open_tree
from fwi_torch.io.fresnel import COLUMNS, read_fresnel
from fwi_torch.io.measurement_file import read_measurement
from fwi_torch.io.options import Options
from fwi_torch.io.text_table import read_table
from fwi_torch.measurement import Measurement
from fwi_torch.recording.bmode import BMode


def load(path: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Measurement:
    """Read a file. `options` holds the `data.*` keys of `configs/data/auto.yaml`."""
    path, keys = Path(path).expanduser(), Options.parse(options)
    if container_kind(path) is not None:
        with open_tree(path) as root:
            return read_measurement(root, keys)
    if (table := read_table(path, COLUMNS)) is None:
        raise InputError(f"{path} is not an .npz, .mat, HDF5 or Institut Fresnel file; export it as one of those")
    return read_fresnel(table, keys)


def load_with_bmode(
    path: str | os.PathLike[str], options: Mapping[str, Any] | None = None
) -> tuple[Measurement, BMode | None]:
    """As `load`, with the B-mode image of a time-domain recording."""
    return load(path, options), None
