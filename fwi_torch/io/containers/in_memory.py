"""A dict of arrays or tensors as the tree that a file of the same variables would give."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fwi_torch.errors import LAYER, InputError
from fwi_torch.io.containers.tree import Group, Node, Variable, check_structure, child_name


def tree_of(variables: Mapping[Any, Any], name: str = "", level: int = 0, is_list: bool = False) -> Group:
    """A dict within it is a struct, and a list of matrices or of dicts is a cell array. None counts as absent."""
    check_structure(name or "the dict", len(variables), level)

    def child(key: Any) -> Node:
        return _node(child_name(name, str(key)), variables[key], level + 1)

    # SciPy's loadmat adds entries such as __header__.
    return Group(name, {str(key): partial(child, key) for key in variables if not str(key).startswith("__")}, is_list)


def as_array(name: str, values: Any) -> np.ndarray:
    """An array that may share the memory of `values`. A gradient is refused, since it would be lost."""
    if isinstance(values, list | tuple):
        return np.array([as_array(name, entry) for entry in values])
    if not isinstance(values, Tensor):
        return np.asarray(values)
    if values.requires_grad and torch.is_grad_enabled():
        raise InputError(f"{name} requires a gradient, but none passes load or invert; {LAYER}")
    is_narrow = values.dtype in (torch.bfloat16, torch.complex32)  # which NumPy lacks
    return (values.to(torch.promote_types(values.dtype, torch.float32)) if is_narrow else values).numpy(force=True)


def _node(name: str, values: Any, level: int) -> Node:
    if isinstance(values, np.ndarray | np.void) and values.dtype.hasobject:  # a struct or a cell from loadmat
        entries, fields = np.ravel(values, order="F"), values.dtype.names
        if len(entries) == 1 and fields:
            return tree_of({field: entries[0][field] for field in fields}, name, level)
        if len(entries) > 1 or not all(hasattr(entry, "__dict__") for entry in entries):
            return _cell(name, list(entries), level)
        values = entries[0] if len(entries) else None
    if isinstance(values, Mapping):
        return tree_of(values, name, level)
    if isinstance(values, list | tuple) and _shape(values, level) is None:
        return _cell(name, values, level)
    array = as_array(name, () if values is None else values)
    if array.dtype.hasobject and hasattr(values, "__dict__"):  # a struct as attributes
        return tree_of(vars(values), name, level)
    # A copy, so that nothing which the readers do in place reaches the caller's array.
    return Variable(name, array.shape, array.itemsize, lambda index: np.array(array[index]))


def _cell(name: str, entries: list[Any] | tuple[Any, ...], level: int) -> Group:
    return tree_of(dict(enumerate(entries)), name, level, is_list=True)


def _shape(values: Any, level: int) -> tuple[int, ...] | None:
    """That of nested lists of numbers and vectors, or None if they are ragged or hold anything else."""
    if isinstance(values, np.ndarray | np.generic | Tensor):
        return tuple(values.shape) if values.ndim < 2 else None
    if not isinstance(values, list | tuple):
        return () if isinstance(values, int | float | complex) else None
    check_structure("a list", 0, level)
    shapes = {_shape(entry, level + 1) for entry in values} or {()}
    return (len(values), *shape) if len(shapes) == 1 and (shape := shapes.pop()) is not None else None
