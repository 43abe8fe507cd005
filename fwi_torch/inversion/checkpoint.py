"""The state as plain tensors and numbers."""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import Any

import torch
from torch import Tensor

from fwi_torch.inversion.state import State
from fwi_torch.regions.shapes import Interface, Lesion, Region

KINDS: dict[str, type[Lesion | Interface]] = {"Lesion": Lesion, "Interface": Interface}


def pack(value: Any) -> Any:
    """A `State` as nested dicts and lists of CPU tensors and numbers."""
    if isinstance(value, State):
        return {field.name: pack(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Region):
        return [type(value.kind).__name__, asdict(value.kind), value.values.cpu(), *value[2:]]
    if isinstance(value, dict):
        return {name: pack(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [pack(entry) for entry in value]
    return value.cpu() if isinstance(value, Tensor) else value


def unpack(packed: dict[str, Any], device: torch.device) -> State:
    """The inverse of `pack`, on a device."""
    values: dict[str, Any] = {name: v.to(device) if isinstance(v, Tensor) else v for name, v in packed.items()}
    values["regions"] = [
        Region(KINDS[kind](**shape), v.to(device), *rest) for kind, shape, v, *rest in packed["regions"]
    ]
    values["splits"] = [{name: value.to(device) for name, value in split.items()} for split in packed["splits"]]
    values["learned"] = {name: value.to(device) for name, value in packed.get("learned", {}).items()}
    for name in ("imaged", "best"):
        values[name] = packed[name] and unpack(packed[name], device)
    return State(**values)
