"""MATLAB files of versions 5 to 7, one variable at a time.

scipy decodes the values. The tags are walked here first, because scipy unpacks and recurses without a limit, and
its listing (`whosmat`) fails on a workspace that holds an object.
"""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.io import loadmat

from fwi_torch.io.containers.tree import Group, Node, Variable, check_size, check_structure, child_name

HEADER_BYTES = 128
TAG_BYTES = 8
PREVIEW_BYTES = 1024  # holds a variable's flags, dimensions and name
MATRIX, COMPRESSED = 14, 15  # element types
NUMBER_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
CELL, STRUCT, OBJECT, SPARSE, OPAQUE = 1, 2, 3, 5, 17  # array classes


@dataclass(frozen=True)
class _Stored:
    """Where one top-level variable lies in the file."""

    file: BinaryIO
    order: str
    start: int
    length: int
    compressed: bool

    def unpack(self, most: int) -> memoryview:
        """Up to `most` bytes of its matrix element, from the tag on."""
        if not self.compressed:
            self.file.seek(self.start)
            return memoryview(self.file.read(min(most, TAG_BYTES + self.length)))
        self.file.seek(self.start + TAG_BYTES)
        packed = self.file.read(min(self.length, 2 * most + PREVIEW_BYTES))
        return memoryview(zlib.decompressobj().decompress(packed, most))


@contextmanager
def open_mat5(path: Path) -> Iterator[Group]:
    """Yield the file's variables. MATLAB objects are left out."""
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        if len(header) < HEADER_BYTES:
            raise EOFError("it ends within its header")
        order = "<" if header.endswith(b"IM") else ">"
        children, start, end = {}, HEADER_BYTES, path.stat().st_size
        arrays = set()
        while start < end:
            file.seek(start)
            kind, length = struct.unpack(order + "II", file.read(TAG_BYTES))
            if start + TAG_BYTES + length > end:
                raise EOFError(f"a variable ends {start + TAG_BYTES + length - end} bytes after the file")
            stored = _Stored(file, order, start, length, kind == COMPRESSED)
            array_class, _, name = _describe(stored.unpack(PREVIEW_BYTES)[TAG_BYTES:], order)
            if name and array_class != OPAQUE:
                children[name] = partial(_load, name, header, stored)
            if array_class != STRUCT:
                arrays.add(name)
            check_structure(path.name, len(children), 0)
            start += TAG_BYTES + length
        yield Group("", children, arrays=arrays)


def _elements(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + TAG_BYTES <= len(body):
        kind, length = struct.unpack_from(order + "II", body, at)
        if kind >> 16:  # up to four bytes share the tag's own eight
            yield kind & 0xFFFF, body[at + 4 : at + 4 + (kind >> 16)]
            at += TAG_BYTES
        else:
            yield kind, body[at + TAG_BYTES : at + TAG_BYTES + length]
            at += TAG_BYTES + length + -length % 8


def _describe(body: memoryview, order: str) -> tuple[int, int, str]:
    """The class, the number of entries and the name of a matrix."""
    flags, dimensions, name = (content for _, content in islice(_elements(body, order), 3))
    array_class = struct.unpack_from(order + "I", flags)[0] & 0xFF
    if array_class == OPAQUE:
        return array_class, 1, ""
    return array_class, math.prod(np.frombuffer(dimensions, order + "u4").tolist()), bytes(name).decode("latin-1")


def _check_matrix(name: str, body: memoryview, order: str, level: int) -> None:
    if not body:
        return
    array_class, entries, _ = _describe(body, order)
    if not CELL <= array_class <= OPAQUE:
        raise ValueError(f"{name} is of the unknown class {array_class}")
    check_structure(name, entries if array_class in (CELL, STRUCT, OBJECT) else 0, level)
    check_size(name, 0 if array_class == SPARSE else entries)
    for kind, content in _elements(body, order):
        if kind == MATRIX:
            _check_matrix(name, content, order, level + 1)
        elif kind not in NUMBER_TYPES:
            raise ValueError(f"{name} holds an element of unknown type {kind}")


def _load(name: str, header: bytes, stored: _Stored) -> Node:
    _, length = struct.unpack(stored.order + "II", stored.unpack(TAG_BYTES))
    check_size(name, length)
    element = stored.unpack(TAG_BYTES + length + 1)  # one byte more, so that zlib reaches its checksum
    _check_matrix(name, element[TAG_BYTES:], stored.order, 1)
    return _node(name, loadmat(io.BytesIO(header + element))[name])


def _node(name: str, values: Any) -> Node:
    values = np.asarray(values)
    if values.dtype.names and values.size == 1:
        record = values.ravel()[0]
        fields = values.dtype.names
        return Group(name, {field: partial(_node, child_name(name, field), record[field]) for field in fields})
    if values.dtype.names or (values.dtype.hasobject and values.ndim):
        entries = enumerate(values.ravel(order="F"))
        return Group(name, {str(i): partial(_node, child_name(name, str(i)), entry) for i, entry in entries}, True)
    return Variable.holding(name, values)
