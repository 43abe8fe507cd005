"""Opening a file: which container its first bytes announce, and one clear error when it is damaged."""

from __future__ import annotations

import lzma
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import numpy as np

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group, Variable, check_structure

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
HDF5_OFFSETS = (0, 512, 1024, 2048)  # a user block, such as MATLAB's header, may come first
DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    LookupError,
    ArithmeticError,
    SyntaxError,
    tokenize.TokenError,  # NumPy parses a header as Python
    lzma.LZMAError,
    TypeError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
)


def container_kind(path: Path) -> str | None:
    """One of "npz", "mat" and "hdf5", or None for anything else. Refuses a path that cannot be read."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the path of one file")
    if not path.is_file():
        raise InputError(f"{path} does not exist; check the path (relative paths start at {Path.cwd()})")
    try:
        with path.open("rb") as file:
            start = file.read(HDF5_OFFSETS[-1] + len(HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check its permissions") from None
    if not start:
        raise InputError(f"{path} is empty; copy or export it again")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data; run `git lfs pull`")
    if start.startswith(b"\x93NUMPY"):
        raise InputError(f"{path} is a bare .npy array; save it under a name with numpy.savez")
    if start.startswith(b"PK"):
        return "npz"
    if start.startswith(b"MATLAB 7.3") or any(start.startswith(HDF5_SIGNATURE, at) for at in HDF5_OFFSETS):
        return "hdf5"
    return "mat" if start.startswith(b"MATLAB") or start[124:128] in (b"\x00\x01IM", b"\x01\x00MI") else None


@contextmanager
def open_tree(path: str | os.PathLike[str]) -> Iterator[Group]:
    """Yield the root of an .npz, .mat or HDF5 file. Its arrays can be read until the block ends."""
    path = Path(path).expanduser()
    kind = container_kind(path)
    if kind == "npz":
        opened = _open_npz(path)
    elif kind == "mat":
        from fwi_torch.io.containers.mat5 import open_mat5

        opened = open_mat5(path)
    elif kind == "hdf5":
        from fwi_torch.io.containers.hdf5 import open_hdf5

        opened = open_hdf5(path)
    else:
        raise InputError(f"{path} is not an .npz, .mat (v5 or later) or HDF5 file; export it as one of those")
    with reporting_damage(path), opened as root:
        yield root


@contextmanager
def reporting_damage(path: Path | None) -> Iterator[None]:
    """Turn whatever a library raises while it reads the file, or with None arrays in memory, into one `InputError`."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:  # arrays are read lazily, so damage shows anywhere in the block
        cause = " ".join(str(error).split())[:160]
        if path is None:
            raise InputError(f"the arrays cannot be read ({cause}); check their types and shapes") from error
        raise InputError(f"{path} is cut off or damaged ({cause}); copy or export it again") from error


@contextmanager
def _open_npz(path: Path) -> Iterator[Group]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        if not members:
            raise InputError(f"{path} is a zip archive without NumPy arrays; unpack it, or save with numpy.savez")
        check_structure(path.name, len(members), 0)
        arrays = {member.removesuffix(".npy"): partial(_npz_variable, archive, member) for member in members}
        yield Group("", arrays, arrays=arrays)


def _npz_variable(archive: zipfile.ZipFile, member: str) -> Variable:
    name = member.removesuffix(".npy")
    with archive.open(member) as file:
        first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled Python objects, which are never loaded; save it as an array of numbers")

    def read_whole(_: object) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    # A zip member cannot be read in part, so the size limit applies to all of it.
    whole = Variable(name, shape, dtype.itemsize, read_whole)
    unpacked = cache(whole.read)  # for the next frame
    return Variable(name, shape, dtype.itemsize, lambda index: unpacked()[index])
