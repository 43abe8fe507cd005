"""MATLAB files of versions 5 to 7, one variable at a time.

scipy decodes the values. The tags are walked here first, because scipy unpacks and recurses without a limit,
crashes on a tag that it does not expect, and cannot list (`whosmat`) a workspace that holds an object.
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
CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17  # array classes
COMPLEX = 0x800  # among a matrix's flags
BYTES_PER_CHARACTER = 8  # while scipy decodes them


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
            array_class, _, _, name = _Walk(stored.unpack(PREVIEW_BYTES), order, TAG_BYTES).heading()
            if name and array_class != OPAQUE:
                children[name] = partial(_load, name, header, stored)
            if array_class != STRUCT:
                arrays.add(name)
            check_structure(path.name, len(children), 0)
            start += TAG_BYTES + length
        yield Group("", children, arrays=arrays)


@dataclass
class _Walk:
    """Goes through the elements as scipy will: by what each class holds, and not by a matrix's stated length."""

    content: memoryview
    order: str
    at: int = 0

    def heading(self) -> tuple[int, bool, int, str]:
        """After a matrix's tag: its class, whether it is complex, its number of entries and its name."""
        self._words()
        flags, _ = self._words()
        if flags & 0xFF == OPAQUE:
            return OPAQUE, False, 1, ""
        entries = math.prod(np.frombuffer(self._values(), self.order + "u4").tolist())
        return flags & 0xFF, bool(flags & COMPLEX), entries, bytes(self._values()).decode("latin-1")

    def check_matrix(self, name: str, level: int) -> None:
        kind, length = self._words()
        if kind != MATRIX:
            raise ValueError(f"{name} holds an element of type {kind} in place of a matrix")
        if not length and level > 1:
            return
        array_class, is_complex, entries, _ = self.heading()
        if not CELL <= array_class <= OPAQUE:
            raise ValueError(f"{name} is of the unknown class {array_class}")
        check_structure(name, entries if array_class in (CELL, STRUCT, OBJECT) else 0, level)
        check_size(name, entries * {SPARSE: 0, CHAR: BYTES_PER_CHARACTER}.get(array_class, 1))
        counts = {CELL: 0, STRUCT: 2, OBJECT: 3, CHAR: 1, SPARSE: 3 + is_complex, FUNCTION: 0, OPAQUE: 3}
        parts = [self._values() for _ in range(counts.get(array_class, 1 + is_complex))]
        if array_class in (STRUCT, OBJECT):  # the fields' names are padded to one length
            entries *= len(parts[-1]) // struct.unpack(self.order + "I", parts[-2])[0]
        for _ in range({CELL: entries, STRUCT: entries, OBJECT: entries, FUNCTION: 1, OPAQUE: 1}.get(array_class, 0)):
            self.check_matrix(name, level + 1)

    def _words(self) -> tuple[int, int]:
        self.at += TAG_BYTES
        return struct.unpack_from(self.order + "II", self.content, self.at - TAG_BYTES)

    def _values(self) -> memoryview:
        kind, length = self._words()
        start = self.at
        if kind >> 16:  # up to four bytes share the tag's own eight
            kind, length, start = kind & 0xFFFF, kind >> 16, start - 4
        else:
            self.at += length + -length % 8
        if kind not in NUMBER_TYPES:
            raise ValueError(f"an element is of the unknown type {kind}")
        if start + length > min(self.at, len(self.content)):
            raise EOFError("an element ends after its variable")
        return self.content[start : start + length]


def _load(name: str, header: bytes, stored: _Stored) -> Node:
    _, length = struct.unpack(stored.order + "II", stored.unpack(TAG_BYTES))
    check_size(name, length)
    element = stored.unpack(TAG_BYTES + length + 1)  # one byte more, so that zlib reaches its checksum
    _Walk(element, stored.order).check_matrix(name, 1)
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
