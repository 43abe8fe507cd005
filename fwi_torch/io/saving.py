"""Writing named arrays in the container that a file's suffix asks for."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from fwi_torch.errors import InputError
from fwi_torch.io.atomic import atomic_write
from fwi_torch.io.containers.tree import Group

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")


def save_arrays(path: str | os.PathLike[str], values: Mapping[str, Any]) -> None:
    """Write the values that are not None, and `format_version`, atomically."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path} has no known suffix; end it with one of {', '.join(SUFFIXES)}")
    arrays: dict[str, Any] = {
        name: value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
        for name, value in {**values, "format_version": FORMAT_VERSION}.items()
        if value is not None
    }
    with atomic_write(path) as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, arrays)
        else:
            import h5py

            with h5py.File(file, "w") as container:
                container.update(arrays)


def check_version(root: Group) -> None:
    """Refuse a file from a later release, whose names may mean something else."""
    version = root.scalar("format_version")
    if version is not None and version != FORMAT_VERSION:
        remedy = "upgrade fwi_torch" if version > FORMAT_VERSION else f"write {FORMAT_VERSION} or leave it out"
        raise InputError(f"format_version is {version:g}, but this release reads version {FORMAT_VERSION}; {remedy}")
