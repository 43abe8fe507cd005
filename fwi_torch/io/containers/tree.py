"""The contents of an .npz, .mat or HDF5 file as one lazy tree, so that no format's reader minds the container."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from fwi_torch.errors import InputError
from fwi_torch.parallel.memory import require_memory

MOST_BYTES = 2**31  # of one array, once unpacked
SMALL = 2**20  # bytes; a header has thousands of such arrays, and asking the system for each would be slow
MOST_ENTRIES = 200_000  # of one group, cell array or struct array
MOST_LEVELS = 32
MOST_LISTED = 12  # names that a message shows

Index = tuple[int | slice, ...]


def check_size(name: str, size: int, copies: int = 2) -> None:
    """Refuse an array of `size` bytes before it is allocated. So many `copies` of it must fit in memory."""
    if size > MOST_BYTES:
        raise InputError(
            f"{name} unpacks to {size / 2**30:.3g} GiB, above the limit of {MOST_BYTES / 2**30:g} GiB; "
            "save one frame or fewer transmits"
        )
    if size > SMALL:
        remedy = f"{name} unpacks to {size / 1e9:.2g} GB, so save one frame or fewer transmits"
        require_memory(copies * size, torch.device("cpu"), remedy)


def check_structure(name: str, entries: int, level: int) -> None:
    """Refuse a group that is too wide or too deep."""
    if entries > MOST_ENTRIES:
        raise InputError(f"{name} has {entries} entries, above the limit of {MOST_ENTRIES}; save it as one array")
    if level > MOST_LEVELS:
        raise InputError(f"{name} nests deeper than the limit of {MOST_LEVELS} levels; save a flatter structure")


@dataclass(frozen=True)
class Variable:
    """An array that is read on demand. Axes are in the order that the program that wrote it shows."""

    name: str
    shape: tuple[int, ...]
    itemsize: int
    fetch: Callable[[Index], Any]

    @classmethod
    def holding(cls, name: str, values: np.ndarray) -> Variable:
        return cls(name, values.shape, values.itemsize, lambda index: values[index])

    def read(self, index: Index = ()) -> np.ndarray:
        """All of it, or the part that `index` picks from the leading axes."""
        index = index + (slice(None),) * (len(self.shape) - len(index))
        lengths = (len(range(n)[part]) for n, part in zip(self.shape, index, strict=True) if isinstance(part, slice))
        check_size(self.name, math.prod(lengths) * self.itemsize)
        values = np.asarray(self.fetch(index))
        if values.dtype.names and len(values.dtype.names) == 2:  # how MATLAB and others store complex numbers
            real, imaginary = sorted(values.dtype.names, key=lambda field: not field.lower().startswith("r"))
            return values[real] + 1j * values[imaginary]
        return values

    def numbers(self, index: Index = ()) -> np.ndarray:
        values = self.read(index)
        if values.dtype.kind not in "biufc":
            raise InputError(f"{self.name} holds text or objects; save it as an array of numbers")
        return values

    def real(self) -> np.ndarray:
        """As float64: MATLAB stores whole numbers in the smallest type that holds them, which arithmetic overflows."""
        values = self.numbers()
        if np.iscomplexobj(values) and values.imag.any():
            raise InputError(f"{self.name} is complex; give real values")
        return np.array(values.real, dtype=np.float64, order="C")


class Group:
    """Named children, found in any letter case. The entries of a cell or struct array are named 0, 1, ...

    `arrays` names children that are known not to be structs, and are costly to open.
    """

    def __init__(
        self, name: str, children: Mapping[str, Callable[[], Node]], is_list: bool = False, arrays: Collection[str] = ()
    ) -> None:
        self.name = name
        self.is_list = is_list
        self._children = children
        self._arrays = arrays
        self._opened: dict[str, Node] = {}

    @property
    def names(self) -> list[str]:
        return list(self._children)

    def listing(self) -> str:
        """The first few names, for a message."""
        return ", ".join(self.names[:MOST_LISTED]) + (", ..." if len(self.names) > MOST_LISTED else "") or "nothing"

    def __contains__(self, path: str) -> bool:
        parent, _, last = path.strip("/").rpartition("/")
        group = self.find(parent) if parent else self
        return isinstance(group, Group) and group._spelling(last) is not None

    def __iter__(self) -> Iterator[Node]:
        return (self._child(name) for name in self._children)

    def find(self, path: str) -> Node | None:
        """The node at a path such as "param/fs". An empty array counts as absent, as it does in MATLAB."""
        node: Node = self
        for part in path.strip("/").split("/"):
            if not isinstance(node, Group) or (spelling := node._spelling(part)) is None:
                return None
            node = node._child(spelling)
        return None if isinstance(node, Variable) and 0 in node.shape else node

    def group(self, path: str) -> Group:
        if not isinstance(node := self.find(path), Group):
            raise InputError(f"the file has no group or struct {self.name_of(path)}; export it again in full")
        return node

    def variable(self, path: str) -> Variable:
        if not isinstance(node := self.find(path), Variable):
            raise InputError(f"the file has no array {self.name_of(path)}; add it (found: {self.listing()})")
        return node

    def real(self, *paths: str) -> np.ndarray | None:
        """The first of `paths` that is present, as float64. A cell of vectors gives one row for each."""
        if (path := next((path for path in paths if self.find(path) is not None), None)) is None:
            return None
        if not (isinstance(cell := self.find(path), Group) and cell.is_list and cell.names):
            return self.variable(path).real()
        entries = [cell.variable(name) for name in cell.names]
        check_size(cell.name, 8 * sum(math.prod(entry.shape) for entry in entries))
        if len({math.prod(entry.shape) for entry in entries}) > 1:
            raise InputError(f"the entries of {cell.name} differ in size; give them one")
        return np.stack([entry.real().ravel() for entry in entries])

    def scalar(self, *paths: str) -> float | None:
        """The first of `paths` that is present, as one number."""
        values = self.real(*paths)
        if values is not None and values.size != 1:
            raise InputError(f"{self.name_of(paths[0])} has shape {values.shape}; give one number")
        return None if values is None else values.item()

    def text(self, path: str) -> str | None:
        if not isinstance(node := self.find(path), Variable):
            return None
        parts = node.read().ravel().tolist()
        return "".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts)

    def groups(self) -> list[Group]:
        """The children that are groups, without unpacking the arrays beside them."""
        children = (self._child(name) for name in self._children if name not in self._arrays)
        return [child for child in children if isinstance(child, Group)]

    def entries(self) -> list[Group]:
        """The structs of a struct array. A lone struct is an array of one."""
        return self.groups() if self.is_list else [self]

    def name_of(self, path: str) -> str:
        return child_name(self.name, path)

    def _child(self, spelling: str) -> Node:
        if spelling not in self._opened:
            self._opened[spelling] = self._children[spelling]()
        return self._opened[spelling]

    def _spelling(self, name: str) -> str | None:
        if name in self._children:
            return name
        matches = [child for child in self._children if child.strip().casefold() == name.casefold()]
        if len(matches) > 1:
            raise InputError(f"{' and '.join(matches)} could both be {self.name_of(name)}; keep only one")
        return matches[0] if matches else None


Node = Group | Variable


def child_name(parent: str, child: str) -> str:
    return f"{parent}/{child}" if parent else child
