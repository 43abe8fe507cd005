"""Building phantoms and their parts from plain mappings, as a YAML file gives them."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

from fwi_torch.errors import InputError
from fwi_torch.phantoms.shapes import Blob, Ellipse, Layer, Shape

KINDS = {"ellipse": Ellipse, "ellipsoid": Ellipse, "layer": Layer, "blob": Blob}
WANTED = {float: "a finite number, without unit or quotes", int: "a whole number", bool: "true or false", str: "a name"}

Built = TypeVar("Built")


def from_mapping(cls: type[Built], values: Mapping[str, Any], name: str = "phantom") -> Built:
    """The dataclass `cls`, such as `Phantom`, from nested mappings and lists. Each shape names its class in `kind`.

    Raises:
        InputError: For an unknown key, a missing key or a wrong value. The message gives its path from `name`.
    """
    return cast(Built, _convert(cls, values, name))


def _convert(annotation: Any, value: Any, name: str) -> Any:
    if get_origin(annotation) is UnionType:
        return _one_of(get_args(annotation), value, name)
    if get_origin(annotation) is tuple:
        return _tuple(get_args(annotation), value, name)
    if is_dataclass(annotation):
        return _dataclass(annotation, value, name)
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    if not {float: is_number, int: is_number and value == int(value)}.get(annotation, isinstance(value, annotation)):
        raise InputError(f"{name} is {value!r}; give {WANTED[annotation]}")
    return annotation(value)


def _one_of(choices: tuple[Any, ...], value: Any, name: str) -> Any:
    if value is None and NoneType in choices:
        return None
    alike = (choice for choice in choices if (get_origin(choice) is tuple) == isinstance(value, list | tuple))
    return _convert(next((choice for choice in alike if choice is not NoneType), choices[0]), value, name)


def _tuple(items: tuple[Any, ...], values: Any, name: str) -> tuple[Any, ...]:
    any_length = items[-1] is Ellipsis
    if not isinstance(values, list | tuple) or not (any_length or len(values) == len(items)):
        raise InputError(f"{name} is {values!r}; give a list{'' if any_length else f' of {len(items)} values'}")
    return tuple(
        _convert(items[0 if any_length else index], value, f"{name}[{index}]") for index, value in enumerate(values)
    )


def _dataclass(cls: Any, values: Any, name: str) -> Any:
    if not isinstance(values, Mapping):
        raise InputError(f"{name} is {values!r}; give keys and values, such as {fields(cls)[0].name}: ...")
    values = dict(values)
    if cls is Shape:
        kind = values.pop("kind", None)
        if (cls := KINDS.get(str(kind).strip().lower())) is None:
            raise InputError(f"{name}.kind is {kind!r}; choose from {', '.join(KINDS)}")
    annotations = get_type_hints(cls)
    for key in values:
        if key not in annotations:
            close = difflib.get_close_matches(str(key).lower(), annotations, n=1)
            remedy = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(annotations)}"
            raise InputError(f"{name}.{key} is not a key; {remedy}")
    if missing := [field.name for field in fields(cls) if field.default is MISSING and field.name not in values]:
        raise InputError(f"{name} lacks {', '.join(missing)}")
    arguments = {key: _convert(annotations[key], value, f"{name}.{key}") for key, value in values.items()}
    try:
        return cls(**arguments)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
