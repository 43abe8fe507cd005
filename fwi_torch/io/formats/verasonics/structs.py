"""The fields of a workspace's structs, and the numbers by which they refer to each other."""

from __future__ import annotations

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group


def number(struct: Group, field: str) -> float:
    """A field that every workspace has once its sequence has run."""
    if (value := struct.scalar(field)) is None:
        raise InputError(
            f"the workspace has no {struct.name_of(field)}; save it after VSX has run, which fills that in"
        )
    return value


def entry(structs: list[Group], place: float, name: str) -> Group:
    """The struct at a place that is counted from 1."""
    if not 1 <= place <= len(structs):
        raise InputError(f"the workspace refers to {name}({place:g}), but holds {len(structs)}; save it again in full")
    return structs[int(place) - 1]
