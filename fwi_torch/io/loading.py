"""Reading any supported file, recognised by its content."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import InputError
from fwi_torch.io.assembly import assemble
from fwi_torch.io.containers.opening import container_kind, open_tree
from fwi_torch.io.containers.text_table import read_table
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.formats.fresnel import COLUMNS, read_fresnel
from fwi_torch.io.formats.generic import read_generic
from fwi_torch.io.formats.must import read_must
from fwi_torch.io.formats.picmus import read_picmus
from fwi_torch.io.formats.trace_list import read_trace_list
from fwi_torch.io.formats.uff import read_uff
from fwi_torch.io.formats.verasonics.workspace import read_verasonics
from fwi_torch.io.formats.zea import read_zea
from fwi_torch.io.measurement_file import is_measurement_file, read_measurement
from fwi_torch.io.options import Options
from fwi_torch.io.recording_setup import measure, survey
from fwi_torch.io.scan import Scan
from fwi_torch.io.scan_keys import with_keys
from fwi_torch.recording.bmode import BMode, form_bmode
from fwi_torch.recording.recording import Recording

# The keys' own description comes before any format but a list of traces, which no axes describe.
# MUST, the loosest layout, comes last.
RECORDING_READERS = (read_trace_list, read_generic, read_picmus, read_zea, read_verasonics, read_uff, read_must)


def load(path: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Measurement:
    """Read a measurement file, an Institut Fresnel file or a time-domain recording.

    Args:
        path: The file. Its content tells the format, whatever its suffix.
        options: The `data.*` keys of `configs/data/auto.yaml`, such as `{"z_range": [0.01, 0.03]}`. None means unset.

    Raises:
        InputError: The file or a key is wrong. The message names the field and the remedy.
    """
    keys = Options.parse(options)
    content = read_file(path, keys)
    return content if isinstance(content, Measurement) else measure(survey(content, keys), keys)


def load_with_bmode(
    path: str | os.PathLike[str], options: Mapping[str, Any] | None = None
) -> tuple[Measurement, BMode | None]:
    """As `load`, with the B-mode image of the domain when the file is a time-domain recording."""
    keys = Options.parse(options)
    if isinstance(content := read_file(path, keys), Measurement):
        return content, None
    echoes = survey(content, keys)
    measurement = measure(echoes, keys)
    return measurement, form_bmode(echoes, measurement.domain, measurement.background.speed)


def read_file(path: str | os.PathLike[str], options: Options) -> Measurement | Recording:
    """A file's content in the domain that it was stored in: frequency or time."""
    content = read_unchecked(path, options)
    return assemble(content) if isinstance(content, Scan) else content


def read_unchecked(path: str | os.PathLike[str], options: Options) -> Measurement | Scan:
    """As `read_file`, but a recording stays as its reader and the keys describe it."""
    path = Path(path).expanduser()
    if container_kind(path) is None:
        if (table := read_table(path, COLUMNS)) is None:
            raise InputError(f"{path} is not an .npz, .mat, HDF5 or Institut Fresnel file; export it as one of those")
        return read_fresnel(table, options)
    with open_tree(path) as root:
        return read_tree(root, path, options)


def read_tree(root: Group, path: Path, options: Options) -> Measurement | Scan:
    """As `read_unchecked`, for a container that is open."""
    if options.axes is None and is_measurement_file(root):
        return read_measurement(root, options)
    scan = next(filter(None, (read(root, options) for read in RECORDING_READERS)), None)
    if scan is None:
        raise InputError(
            f"{path} has no known layout (it holds {root.listing()}); for channel data set data.samples and "
            "data.axes, or choose a config such as data=generic or data=steel_pins"
        )
    return with_keys(scan, root, options)
