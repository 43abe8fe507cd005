"""The `data.*` keys: their names, their kinds, and which kinds of file take them."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Annotated, Any, get_type_hints

import numpy as np
from torch import Tensor

from fwi_torch.core.grid import Range
from fwi_torch.errors import InputError
from fwi_torch.io.containers.in_memory import as_array

UNITS = {
    "frequency": {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6},
    "time": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9},
    "length": {"m": 1.0, "cm": 1e-2, "mm": 1e-3},
    "angle": {"rad": 1.0, "deg": np.pi / 180},
}
AXES = ("frame", "transmit", "receiver", "time", "iq")

Source = str | np.ndarray  # the name of a variable in the file, or the values themselves in SI units


def _numbers(key: str, value: Any) -> np.ndarray:
    try:
        values = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if isinstance(value, bool) or not values.size or not np.isfinite(values).all():
        raise InputError(f"data.{key} is {value!r}; give finite numbers in SI units, without the unit's name")
    return values


def _number(key: str, value: Any) -> float:
    if (values := _numbers(key, value)).size != 1:
        raise InputError(f"data.{key} is {value!r}; give one number")
    return values.item()


def _whole_number(lowest: int, key: str, value: Any) -> int:
    if not (number := _number(key, value)).is_integer() or number < lowest:
        raise InputError(f"data.{key} is {value!r}; give a whole number, {lowest} or more")
    return int(number)


def _one_frame(key: str, value: Any) -> int:
    if are_several_frames(value) and (isinstance(value, str) or _numbers(key, value).size > 1):
        raise InputError(
            f"data.{key} is {value!r}, but one frame is read here; give its number, "
            "or invert several with fwi-invert, fwi-study or load_frames"
        )
    return _whole_number(0, key, value)


def are_several_frames(value: Any) -> bool:
    """Whether a value of `data.frame` asks for a loop: "all", or a list."""
    if isinstance(value, str):
        return value.strip().lower() == "all"
    return isinstance(value, Sequence) or np.ndim(value) > 0


def _range(key: str, value: Any) -> Range:
    if (values := _numbers(key, value)).shape != (2,) or values[0] >= values[1]:
        raise InputError(f"data.{key} is {value!r}; give [lower, upper] in SI units")
    return float(values[0]), float(values[1])


def _frequencies(key: str, value: Any) -> np.ndarray:
    return np.unique(_numbers(key, value))


def _source(key: str, value: Any) -> Source:
    if isinstance(value, str) and value.strip()[:1] not in "+-.0123456789":
        return value.strip()
    return _numbers(key, value)


def _depth_or_infinity(key: str, value: Any) -> Source:
    is_infinite = str(value).strip().lower() in ("inf", ".inf", "infinity")
    return np.array(math.inf) if is_infinite else _source(key, value)


def _name(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"data.{key} is {value!r}; give the name of a variable in the file")
    return value.strip()


def _choice(choices: Collection[str], key: str, value: Any) -> str:
    spelled = str(value).strip().lower().replace("µ", "u").replace("μ", "u")
    if (choice := next((choice for choice in choices if choice.lower() == spelled), None)) is None:
        raise InputError(f"data.{key} holds {value!r}; choose from {', '.join(choices)}")
    return choice


def _flag(key: str, value: Any) -> bool:
    return _choice(("true", "false"), key, value) == "true"


def _axes(key: str, value: Any) -> tuple[str, ...]:
    axes = tuple(_choice(AXES, key, axis) for axis in (value if isinstance(value, Sequence) else [value]))
    if len(set(axes)) != len(axes) or not {"time", "receiver"} <= set(axes):
        raise InputError(f"data.{key} is {list(axes)}; name each axis once, time and receiver among them")
    return axes


@dataclass(frozen=True, eq=False)
class Options:
    """The keys, each with its parser and None when unset. `configs/data/auto.yaml` says what they mean."""

    background_speed: Annotated[float | None, _number] = None
    background_attenuation: Annotated[float | None, _number] = None
    x_range: Annotated[Range | None, _range] = None
    z_range: Annotated[Range | None, _range] = None
    y_range: Annotated[Range | None, _range] = None
    band: Annotated[Range | None, _range] = None
    frequencies: Annotated[np.ndarray | None, _frequencies] = None
    conjugate: Annotated[bool | None, _flag] = None

    frequency_count: Annotated[int | None, partial(_whole_number, 1)] = None
    frame: Annotated[int | None, _one_frame] = None
    gate: Annotated[Range | None, _range] = None

    sampling_frequency: Annotated[Source | None, _source] = None
    center_frequency: Annotated[Source | None, _source] = None
    demodulation_frequency: Annotated[Source | None, _source] = None
    start_time: Annotated[Source | None, _source] = None
    pulse_delay: Annotated[Source | None, _source] = None
    lens_delay: Annotated[Source | None, _source] = None
    lens_thickness: Annotated[Source | None, _source] = None
    lens_speed: Annotated[Source | None, _source] = None
    sound_speed: Annotated[Source | None, _source] = None
    element_positions: Annotated[Source | None, _source] = None
    pitch: Annotated[Source | None, _source] = None
    element_width: Annotated[Source | None, _source] = None
    element_height: Annotated[Source | None, _source] = None
    elevation_focus: Annotated[Source | None, _depth_or_infinity] = None
    tx_delays: Annotated[Source | None, _source] = None
    tx_angles: Annotated[Source | None, _source] = None
    tx_apodization: Annotated[Source | None, _source] = None
    time_zero: Annotated[str | None, partial(_choice, ("first_element", "origin"))] = None
    receiver_order: Annotated[str | None, partial(_choice, ("stored", "reversed"))] = None
    mixer_time: Annotated[str | None, partial(_choice, ("absolute", "first_sample"))] = None

    samples: Annotated[str | None, _name] = None
    axes: Annotated[tuple[str, ...] | None, _axes] = None
    frequency_unit: Annotated[str | None, partial(_choice, UNITS["frequency"])] = None
    time_unit: Annotated[str | None, partial(_choice, UNITS["time"])] = None
    length_unit: Annotated[str | None, partial(_choice, UNITS["length"])] = None
    angle_unit: Annotated[str | None, partial(_choice, UNITS["angle"])] = None

    @classmethod
    def parse(cls, options: Mapping[str, Any] | None) -> Options:
        """Check a mapping of keys. `path` is allowed and ignored, so that a whole config group can be passed."""
        parsers = {key: hint.__metadata__[0] for key, hint in get_type_hints(cls, include_extras=True).items()}
        given = dict(_flattened(options or {}))
        given.pop("path", None)
        for key in given.keys() - parsers.keys():
            close = difflib.get_close_matches(key, parsers, n=1)
            remedy = f"did you mean data.{close[0]}?" if close else f"the keys are {', '.join(parsers)}"
            raise InputError(f"data.{key} is not a key; {remedy}")
        if given.get("frequencies") is not None and given.get("frequency_count") is not None:
            raise InputError("data.frequencies and data.frequency_count are both set; set one to null")
        return cls(**{key: parsers[key](key, value) for key, value in given.items() if value is not None})

    @classmethod
    def parse_frames(cls, options: Mapping[str, Any] | None) -> tuple[Options, list[int] | None]:
        """As `parse`, with the frames apart: their numbers, or None for all."""
        given = dict(_flattened(options or {}))
        wanted = given.pop("frame", None)
        if wanted is None or (isinstance(wanted, str) and are_several_frames(wanted)):
            return cls.parse(given), None
        numbers = [_whole_number(0, "frame", number) for number in (wanted if are_several_frames(wanted) else [wanted])]
        if not numbers or len(set(numbers)) < len(numbers):
            raise InputError(f"data.frame is {numbers}; give all, or name each frame once")
        return cls.parse(given), numbers

    def allow_only(self, allowed: Collection[str], kind: str) -> None:
        """Refuse a key that this kind of file would silently ignore."""
        for key in fields(self):
            if key.name not in allowed and getattr(self, key.name) is not None:
                raise InputError(f"data.{key.name} does not apply to {kind}; leave it unset")


def _flattened(options: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Keys in lower case. They may come wrapped in `data`, as in a whole config."""
    for key, value in options.items():
        name = (prefix + str(key).lower()).removeprefix("data.")
        if isinstance(value, Mapping):
            yield from _flattened(value, name + ".")
        else:
            yield name, as_array(f"data.{name}", value) if isinstance(value, Tensor) else value
