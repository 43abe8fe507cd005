"""HDF5 files, including MATLAB's version 7.3, which is HDF5 with reversed axes and references for cells."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group, Index, Node, Variable, check_size, check_structure, child_name

FIRST_PLUGIN_FILTER = 256  # lower numbers are built into HDF5


@contextmanager
def open_hdf5(path: Path) -> Iterator[Group]:
    """Yield the root group. A group's attributes appear beside its datasets."""
    with path.open("rb") as raw:
        matlab = raw.read(6) == b"MATLAB"
    with h5py.File(path, "r", locking=False) as file:
        yield _group("", file, matlab, 0)


def _node(name: str, parent: h5py.Group, key: str | h5py.Reference, matlab: bool, level: int) -> Node:
    if isinstance(key, str) and isinstance(parent.get(key, getlink=True), h5py.ExternalLink):
        raise InputError(f"{name} is a link to another file, which is not followed; save the values in this file")
    item = parent[key]
    matlab = matlab or "MATLAB_class" in item.attrs
    if isinstance(item, h5py.Group):
        return _group(name, item, matlab, level)
    if not isinstance(item, h5py.Dataset) or item.shape is None or item.attrs.get("MATLAB_empty", 0):
        return Variable.holding(name, np.empty(0))
    if item.external or item.is_virtual:
        raise InputError(f"{name} is stored in another file, which is not followed; save the values in this file")
    check_size(f"one chunk of {name}", math.prod(item.chunks or ()) * item.dtype.itemsize)
    if h5py.check_ref_dtype(item.dtype):
        entries = {
            str(i): partial(_node, child_name(name, str(i)), parent, reference, matlab, level + 1)
            for i, reference in enumerate(_references(name, item, level))
        }
        return Group(name, entries, is_list=True)
    variable = Variable(
        name, item.shape[::-1] if matlab else item.shape, item.dtype.itemsize, partial(_read, item, matlab)
    )
    if item.attrs.get("MATLAB_class") in (b"char", "char"):
        return Variable.holding(name, np.array(variable.read().astype("<u2").tobytes().decode("utf-16-le", "replace")))
    return variable


def _group(name: str, group: h5py.Group, matlab: bool, level: int) -> Group:
    check_structure(name or "the file", len(group), level)
    keys = [key for key in group if not key.startswith("#")]
    if matlab and name and keys and _is_struct_array_field(group, keys[0]):
        return _struct_array(name, group, keys, level)
    attributes = {key: partial(_attribute, child_name(name, key), group, key) for key in group.attrs if not matlab}
    members = {key: partial(_node, child_name(name, key), group, key, matlab, level + 1) for key in keys}
    return Group(name, {**members, **{key: read for key, read in attributes.items() if key not in members}})


def _attribute(name: str, group: h5py.Group, key: str) -> Node:
    return Variable.holding(name, np.asarray(group.attrs[key]))


def _is_struct_array_field(group: h5py.Group, key: str) -> bool:
    """A struct array keeps one array of references per field. A cell does too, but is labelled with its class."""
    if not isinstance(group.get(key, getlink=True), h5py.HardLink) or not isinstance(item := group[key], h5py.Dataset):
        return False
    return h5py.check_ref_dtype(item.dtype) is not None and "MATLAB_class" not in item.attrs


def _struct_array(name: str, group: h5py.Group, keys: list[str], level: int) -> Group:
    columns = {key: _references(name, group[key], level) for key in keys if _is_struct_array_field(group, key)}

    def entry(i: int) -> Node:
        own = child_name(name, str(i))
        return Group(
            own,
            {
                key: partial(_node, child_name(own, key), group, refs[i], True, level + 2)
                for key, refs in columns.items()
            },
        )

    return Group(name, {str(i): partial(entry, i) for i in range(min(map(len, columns.values())))}, is_list=True)


def _references(name: str, dataset: h5py.Dataset, level: int) -> np.ndarray:
    check_structure(name, math.prod(dataset.shape), level)
    return np.ravel(dataset[()])


def _read(dataset: h5py.Dataset, matlab: bool, index: Index) -> np.ndarray:
    settings = dataset.id.get_create_plist()
    if any(settings.get_filter(i)[0] >= FIRST_PLUGIN_FILTER for i in range(settings.get_nfilters())):
        import hdf5plugin  # noqa: F401  # the import registers Blosc, Zstandard and others

    return np.asarray(dataset[index[::-1]]).T if matlab else np.asarray(dataset[index])
