"""Reading any supported file, or the same arrays in memory, recognised by the content."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import InputError
from fwi_torch.io.assembly import assemble
from fwi_torch.io.containers.in_memory import tree_of
from fwi_torch.io.containers.opening import container_kind, open_tree, reporting_damage
from fwi_torch.io.containers.text_table import read_table
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.formats.channel_data import read_channel_data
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
from fwi_torch.recording.channel_data import ChannelData
from fwi_torch.recording.recording import Recording

# The keys' own description comes before any format but a list of traces, which no axes describe.
# MUST, the loosest layout, comes last.
RECORDING_READERS = (read_trace_list, read_generic, read_picmus, read_zea, read_verasonics, read_uff, read_must)

Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | np.ndarray | Tensor | ChannelData


def load(path: Source, options: Mapping[str, Any] | None = None) -> Measurement:
    """Read a measurement file, an Institut Fresnel file or a time-domain recording, on disk or in memory.

    Args:
        path: A file, whose content tells the format whatever its suffix. Or what such a file would hold: a dict of
            arrays and tensors, or one array of samples, which `options` describe. Or a `ChannelData`.
        options: The `data.*` keys of `configs/data/auto.yaml`, such as `{"z_range": [0.01, 0.03]}`. None means unset.

    Raises:
        InputError: The data or a key are wrong. The message names the field and the remedy.
    """
    keys = Options.parse(options)
    content = read_file(path, keys)
    return content if isinstance(content, Measurement) else measure(survey(content, keys), keys)


def load_with_bmode(path: Source, options: Mapping[str, Any] | None = None) -> tuple[Measurement, BMode | None]:
    """As `load`, with the B-mode image of the domain when the file is a time-domain recording."""
    keys = Options.parse(options)
    if isinstance(content := read_file(path, keys), Measurement):
        return content, None
    echoes = survey(content, keys)
    measurement = measure(echoes, keys)
    return measurement, form_bmode(echoes, measurement.domain, measurement.background.speed)


def read_file(path: Source, options: Options) -> Measurement | Recording:
    """A file's content in the domain that it was stored in: frequency or time."""
    content = read_unchecked(path, options)
    return assemble(content) if isinstance(content, Scan) else content


def read_unchecked(path: Source, options: Options) -> Measurement | Scan:
    """As `read_file`, but a recording stays as its reader and the keys describe it."""
    if not isinstance(path, str | os.PathLike):
        with reporting_damage(None):
            return _read_memory(path, options)
    path = Path(path).expanduser()
    if container_kind(path) is None:
        if (table := read_table(path, COLUMNS)) is None:
            raise InputError(f"{path} is not an .npz, .mat, HDF5 or Institut Fresnel file; export it as one of those")
        return read_fresnel(table, options)
    with open_tree(path) as root:
        return read_tree(root, path, options)


def read_tree(root: Group, path: Path | str, options: Options) -> Measurement | Scan:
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


def _read_memory(source: object, options: Options) -> Measurement | Scan:
    if isinstance(source, ChannelData):
        return with_keys(read_channel_data(source, options), tree_of({}), options)
    if isinstance(source, Mapping):
        return read_tree(tree_of(source), "the dict", options)
    if not isinstance(source, np.ndarray | Tensor):
        raise InputError(f"a {type(source).__name__} cannot be loaded; give a path, a dict, an array or a ChannelData")
    if options.axes is None:
        raise InputError(
            f"an array of shape {tuple(source.shape)} does not say what its axes are; "
            'set data.axes, as in load(rf, {"axes": ["time", "receiver", "transmit"], ...})'
        )
    return read_tree(tree_of({"samples": source}), "the array", options)
