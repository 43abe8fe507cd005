"""Stages' states as plain data, which a checkpoint can hold without a pickle, and which ranks can exchange."""

from __future__ import annotations

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from fwi_torch.errors import InputError
from fwi_torch.parallel.sharding import Shards

T = TypeVar("T")
CLASS_KEY = "__class__"
_CLASSES: dict[str, type[Any]] = {}


def storable(cls: type[T]) -> type[T]:
    """Let a dataclass or a named tuple be part of a state. Its name and its fields' are then part of the format."""
    _CLASSES[cls.__name__] = cls
    return cls


def state_as_plain(state: Any) -> dict[str, Any]:
    """A dataclass's fields as CPU tensors, numbers and text, in dicts, lists and tuples."""
    if not is_dataclass(state):
        raise InputError(f"a stage's state is a {type(state).__name__}; make it a frozen dataclass")
    return {field.name: to_plain(getattr(state, field.name)) for field in fields(state)}


def to_plain(value: Any) -> Any:
    if (name := type(value).__name__) in _CLASSES and isinstance(value, _CLASSES[name]):
        return {CLASS_KEY: name, **(state_as_plain(value) if is_dataclass(value) else to_plain(value._asdict()))}
    if isinstance(value, dict):
        return {name: to_plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(entry) for entry in value] if isinstance(value, list) else tuple(map(to_plain, value))
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if value is None or type(value) in (bool, int, float, complex, str):
        return value
    raise InputError(f"a stage's state holds a {name}; keep to tensors, numbers and text, in lists and dicts")


def from_plain(value: Any, device: torch.device) -> Any:
    """The inverse of `to_plain`, on a device."""
    if isinstance(value, dict):
        entries = {name: from_plain(entry, device) for name, entry in value.items()}
        return _CLASSES[entries.pop(CLASS_KEY)](**entries) if CLASS_KEY in entries else entries
    if isinstance(value, list | tuple):
        return type(value)(from_plain(entry, device) for entry in value)
    return value.to(device) if isinstance(value, Tensor) else value


def agreed(state: Any, device: torch.device) -> Any:
    """Rank 0's dataclass on every rank, since rounding must not lead them to different decisions."""
    shards = Shards.current()
    return state if shards.size == 1 else replace(state, **from_plain(shards.share(state_as_plain(state)), device))
