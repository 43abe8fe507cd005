"""From the command line to a resolved config, through Hydra."""

from __future__ import annotations

import difflib
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fwi_torch.core.config_folder import config_folder
from fwi_torch.errors import InputError

Config = dict[str, Any]

CONFIG_FILE = "config.yaml"
GROUPS = ("scenario", "data", "method", "prior")
PATH_KEY = re.compile(r"\+*(resume|\w+_dir|\w+\.(path|weights))")
YAML_SUFFIXES = (".yaml", ".yml")


def compose_config(command: str, arguments: Sequence[str], config_dir: str | None = None) -> Config:
    """The command's config as plain containers, with the overrides applied and every path made absolute.

    With `resume=DIR`, the overrides apply to DIR's saved config.
    """
    groups, values, paths = _sort(arguments)
    search = [f"hydra.searchpath=[{_quoted(f'file://{_absolute(config_dir)}')}]"] if config_dir else []
    try:
        with initialize_config_dir(str(config_folder()), version_base="1.3"):
            name, overrides = command, [*search, *(_group_override(*choice) for choice in groups.items())]
            if command == "invert" and "resume" in paths and (paths["resume"] / CONFIG_FILE).is_file():
                chosen = plain(compose(command, overrides))
                name, overrides = _store(_resumed(paths["resume"], chosen, groups)), []
                # A key that the first run added is there now, and may be added again by the same command line.
                values = [re.sub(r"^\+(?!\+)", "++", value) for value in values]
            defaults = plain(compose(name, overrides), resolve=False)
            for value in values:
                _check_key(value.partition("=")[0], defaults)
            return plain(compose(name, overrides + values))
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise InputError(explained(error)) from error


def with_absolute_paths(config: Config, prefix: str = "") -> Config:
    """The config as it must be saved. A YAML file's paths, and those of a sweep, come as they were typed."""
    saved = dict(config)
    for key, value in config.items():
        if isinstance(value, dict):
            saved[key] = with_absolute_paths(value, f"{prefix}{key}.")
        elif isinstance(value, str) and PATH_KEY.fullmatch(f"{prefix}{key}"):
            saved[key] = str(_absolute(value))
    return saved


def as_yaml(config: Config) -> str:
    return OmegaConf.to_yaml(_escaped(config))


def _escaped(node: Any) -> Any:
    """The config is resolved, so a `${` in it, as in a file's name, must not be read as an interpolation again."""
    if isinstance(node, dict):
        return {key: _escaped(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_escaped(value) for value in node]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", node) if isinstance(node, str) else node


def flattened(config: Config, prefix: str = "") -> dict[str, Any]:
    """Every value under its dotted name."""
    found: dict[str, Any] = {}
    for key, value in config.items():
        found |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return found


def absolute_arguments(arguments: Sequence[str]) -> dict[str, str]:
    """Overrides that mean the same from any folder, by their keys."""
    groups, values, paths = _sort(arguments)
    found = {value.partition("=")[0].lstrip("+~"): value for value in values}
    found |= {key.lstrip("+"): f"{key}={path}" for key, path in paths.items()}
    files = {group: path for group, choice in groups.items() if (path := _absolute(choice)).suffix and path.is_file()}
    return found | {group: f"{group}={files.get(group, choice)}" for group, choice in groups.items()}


def _sort(arguments: Sequence[str]) -> tuple[dict[str, str], list[str], dict[str, Path]]:
    """The choice for each group, the other overrides, and the paths among them."""
    groups, values, paths = {}, [], {}
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals and not key.startswith("~"):
            hint = f"data.path={argument}" if Path(argument).is_file() else "key=value, without spaces"
            raise InputError(f"{argument!r} is not a setting; write {hint}")
        bare = value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value
        if key.lstrip("+") in GROUPS:
            groups[key.lstrip("+")] = bare
        elif PATH_KEY.fullmatch(key) and value != "null":
            if not bare:
                raise InputError(f"{key} is empty; give a path")
            # Hydra's grammar would read a path's commas, spaces and brackets as syntax.
            paths[key] = _absolute(bare)
            values.append(f"{key}={_quoted(str(paths[key]))}")
        else:
            values.append(argument)
    return groups, values, paths


def _absolute(path: str) -> Path:
    return Path(os.path.expanduser(path)).absolute()  # unlike pathlib, it leaves an unknown ~name as it is


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _group_override(group: str, choice: str) -> str:
    path = _absolute(choice)
    if path.suffix.lower() in YAML_SUFFIXES and (path.exists() or len(Path(choice).parts) > 1):
        choice = _store(read_yaml(path), group)
    elif group == "data" and path.suffix and path.is_file():
        raise InputError(f"data={choice} names a layout, not a file; write data.path={choice}")
    return f"{'+' if group == 'scenario' else ''}{group}={_quoted(choice)}"


def read_yaml(path: Path) -> Config:
    try:
        with path.open("rb") as file:  # as bytes, so that the parser honours a byte-order mark
            content = OmegaConf.load(file)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML in UTF-8 or UTF-16: {error}") from None
    if not isinstance(content, DictConfig) or not content:
        raise InputError(f"{path} holds no keys; write lines such as key: value")
    return plain(content, resolve=False)


def _store(content: Config, group: str | None = None) -> str:
    """Offer `content` to Hydra, and return its name there."""
    name = f"_{uuid.uuid4().hex}"
    ConfigStore.instance().store(name, content, group)
    return name


def _resumed(folder: Path, chosen: Config, groups: dict[str, str]) -> Config:
    saved = read_yaml(folder / CONFIG_FILE)
    if "method" not in saved:
        raise InputError(f"{folder} is not the folder of an inversion, so it cannot be resumed")
    # The folder may have been moved since.
    # An earlier release saved fewer keys.
    saved |= {name: chosen[name] | saved[name] for name in ("data", "outline", "reference") if name in saved}
    config: Config = chosen | saved | {group: chosen[group] for group in groups} | {"output_dir": None}
    config["data"]["path"] = saved.get("data", {}).get("path")
    return config


def plain(config: DictConfig, *, resolve: bool = True) -> Config:
    return cast(Config, OmegaConf.to_container(config, resolve=resolve, throw_on_missing=resolve))


def _keys(node: object, prefix: str = "") -> Iterator[str]:
    if isinstance(node, dict | list):
        for key, value in node.items() if isinstance(node, dict) else enumerate(node):
            yield f"{prefix}{key}"
            yield from _keys(value, f"{prefix}{key}.")


def _check_key(key: str, config: Config) -> None:
    """Hydra's own message suggests adding a mistyped key, which would then be ignored."""
    name, known = key.lstrip("+~"), list(_keys(config))
    adds_to_group = key.startswith("+") and name.split(".")[0] in set(GROUPS) & set(config)
    if name not in known and not adds_to_group:
        close = difflib.get_close_matches(name.lower(), known, n=1)
        remedy = f"did you mean {close[0]}?" if close else "--cfg lists the keys"
        optional = f" (an optional key is added as +{name}=...)" if name.startswith(("scenario.", "prior.")) else ""
        raise InputError(f"{name} is not a key; {remedy}{optional}")


def explained(error: BaseException) -> str:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.partition("/")
        known = [option for option in error.options or [] if not option.startswith("_")]
        return f"there is no {group} named {name!r}; choose from {', '.join(known)}, or give a YAML file's path"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; write a number without its unit, a list as [a,b], and text in quotes"
    if str(error).startswith("Ambiguous value"):
        return f"{str(error).splitlines()[0]}; write a decimal with a point, and a list as [a,b]"
    lines = [str(cause).strip().split("\n    full_key")[0] for cause in (error, error.__cause__) if cause]
    return ": ".join(lines)
