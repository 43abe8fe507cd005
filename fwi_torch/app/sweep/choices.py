"""From a sweep's arguments to Hydra's overrides. Hydra's grammar alone would misread paths, and takes no YAML file."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, IntervalSweep, QuotedString

from fwi_torch.app.configuration import (
    CONFIG_FILE,
    GROUPS,
    PATH_KEY,
    as_override,
    key_and_value,
    unquoted,
    with_room_for_angles,
)
from fwi_torch.core.config_folder import config_folder
from fwi_torch.errors import InputError

# By key: the choices of a group or of a path, and the whole argument of any other key.
Choices = dict[str, list[str] | str]

MOST_COMMAS = 8  # in one name of a list
FUNCTION = re.compile(r"(choice|glob|range|shuffle|sort|tag) *\(.*\)")
ESCAPE = re.compile(r"\\([ ,:=()\[\]{}])")
# A comma parts nothing inside quotes, after a backslash, or inside an interpolation.
CHOICE = re.compile(r""" *'[^']*' *(?=,|$)| *"[^"]*" *(?=,|$)|(?:\\,|\$\{[^}]*\}|[^,])*""")


def read_choices(arguments: Sequence[str], config_dir: str | None) -> Choices:
    choices: Choices = {}
    for argument in arguments:
        key, value = key_and_value(argument)
        if key.lstrip("+") not in GROUPS and not PATH_KEY.fullmatch(key):
            choices[key] = argument
        elif key.endswith("_dir") or _exists(value):
            choices[key] = [unquoted(value)]
        elif not FUNCTION.fullmatch(value):
            choices[key] = _split(value)
        elif found := _evaluated(key, value, config_dir):
            choices[key] = found
        else:
            raise InputError(f"{argument} matches nothing, so the sweep has no job")
    return choices


def overrides_of(choices: Choices) -> list[str]:
    """As Hydra's sweepers take them."""
    found = []
    for key, own in choices.items():
        if isinstance(own, str):
            found.append(own)
        else:
            first, *others = (as_override(key, choice) for choice in own)
            found.append(",".join([first, *(other.partition("=")[2] for other in others)]))
    return with_room_for_angles(found)


def as_typed(choices: Choices) -> dict[str, str]:
    """The user's words for each override of one job that Hydra gets in other words."""
    listed = {key: own for key, own in choices.items() if not isinstance(own, str)}
    return {as_override(key, choice): f"{key}={choice}" for key, own in listed.items() for choice in own}


def sample_jobs(choices: Choices) -> list[list[str]]:
    """The arguments of the first job, and of one for each further choice of a group, on which the keys depend."""
    first = {key: _first(own) if isinstance(own, str) else f"{key}={own[0]}" for key, own in choices.items()}
    others = [{key: f"{key}={name}"} for key, own in choices.items() if key.lstrip("+") in GROUPS for name in own[1:]]
    return [list((first | other).values()) for other in [{}, *others]]


def is_swept(choice: list[str] | str) -> bool:
    """Whether one key's entry in `Choices` makes several jobs."""
    return _first(choice) != choice if isinstance(choice, str) else len(choice) > 1


def _first(argument: str) -> str:
    (override,) = OverridesParser.create().parse_overrides([argument])
    if not override.is_sweep_override():
        return argument
    if isinstance(sweep := override.value(), IntervalSweep):
        return f"{override.get_key_element()}={sweep.start}"
    for value in () if isinstance(sweep, Glob) else override.sweep_string_iterator():
        return f"{override.get_key_element()}={value}"
    raise InputError(f"{argument} matches nothing, so the sweep has no job")


def _split(value: str) -> list[str]:
    """At its commas, but for those in the name of a file that exists."""
    found, start = [], 0
    while start <= len(value):
        parts = value[start:].split(",", MOST_COMMAS + 1)[: MOST_COMMAS + 1]
        names = (",".join(parts[:count]) for count in range(len(parts), 0, -1))
        if name := next((name for name in names if _exists(name.strip())), None):
            found.append(name.strip())
        else:
            name = CHOICE.findall(value[start:])[0]
            found.append(ESCAPE.sub(r"\1", unquoted(name.strip())))
        start += len(name) + 1
    return found


def _evaluated(key: str, value: str, config_dir: str | None) -> list[str]:
    """The choices that one of Hydra's functions gives. Its `glob` also finds files, and runs to resume."""
    (override,) = OverridesParser.create().parse_overrides([f"{key}={value}"])
    if not isinstance(pattern := override.value(), Glob):
        chosen = override.sweep_iterator() if override.is_sweep_override() else [pattern]
        return ["null" if one is None else one.text if isinstance(one, QuotedString) else str(one) for one in chosen]
    pattern = Glob([os.path.expanduser(own) for own in pattern.include], pattern.exclude)
    names = {name for own in pattern.include for name in glob.glob(own)}
    names = {name for name in names if os.path.isfile(Path(name, CONFIG_FILE) if key == "resume" else name)}
    if (group := key.lstrip("+")) in GROUPS:
        folders = [config_folder(), *([Path(config_dir).expanduser()] if config_dir else [])]
        names = {name for name in names if name.endswith((".yaml", ".yml"))}
        names |= {path.stem for folder in folders for path in (folder / group).glob("*.yaml")}
    return pattern.filter(sorted(names))


def _exists(name: str) -> bool:
    return os.path.exists(os.path.expanduser(name))
