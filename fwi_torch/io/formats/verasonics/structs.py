"""The fields of a workspace's structs, and the numbers by which they refer to each other."""

from __future__ import annotations

import math

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group

MEGAHERTZ = 1e-3, 1e4  # beyond what any scanner sends or samples


def number(struct: Group, field: str, default: float | None = None) -> float:
    """A field that every workspace has once its sequence has run, or one whose `default` stands for zero or none."""
    if (value := struct.scalar(field)) is None and default is None:
        raise InputError(
            f"the workspace has no {struct.name_of(field)}; save it after VSX has run, which fills that in"
        )
    if not math.isfinite(value := value or default or 0.0):
        raise InputError(f"{struct.name_of(field)} is {value:g}; give a finite number")
    return value


def hertz(struct: Group, field: str, default: float | None = None) -> float:
    """As `number`, for a frequency, which a workspace gives in MHz."""
    if not MEGAHERTZ[0] < (value := number(struct, field, default)) < MEGAHERTZ[1]:
        raise InputError(f"{struct.name_of(field)} is {value:g}; give a frequency in MHz")
    return value * 1e6


def entry(structs: list[Group], place: float, name: str) -> Group:
    """The struct at a place that is counted from 1."""
    if not 1 <= place <= len(structs):
        raise InputError(f"the workspace refers to {name}({place:g}), but holds {len(structs)}; save it again in full")
    return structs[int(place) - 1]
