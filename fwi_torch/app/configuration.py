"""From the command line to a resolved config, through Hydra."""

from __future__ import annotations

import difflib
import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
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
PLAIN_TEXT = re.compile(r"(?!(?i:true|false|null|inf|nan)$)(\.*/)?[A-Za-z_][\w./-]*", re.ASCII)  # needs no quotes


def compose_config(command: str, arguments: Sequence[str], config_dir: str | None = None) -> Config:
    """The command's config as plain containers, with the overrides applied and every path made absolute.

    With `resume=DIR`, the overrides apply to DIR's saved config.
    """
    with hydra_session(config_dir) as search:
        return with_absolute_paths(plain(compose_unresolved(command, arguments, search)))


@contextmanager
def hydra_session(config_dir: str | None) -> Iterator[list[str]]:
    """Within it Hydra knows the configs, and its errors become `InputError`. Yields the overrides for `config_dir`."""
    try:
        with initialize_config_dir(str(config_folder()), job_name="invert", version_base="1.3"):
            yield [f"hydra.searchpath=[{as_literal(f'file://{absolute(config_dir)}')}]"] if config_dir else []
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise InputError(_explained(error)) from error


def compose_unresolved(
    command: str, arguments: Sequence[str], hydras: Sequence[str], return_hydra_config: bool = False
) -> DictConfig:
    """The config with its interpolations, within a `hydra_session`. `hydras` are overrides of Hydra's own keys."""
    groups, values, paths = _sort(arguments)
    name, overrides = command, [*hydras, *(as_override(*choice) for choice in groups.items())]
    pairs = zip(values, map(key_and_value, values), strict=True)
    values = [as_override(key, unquoted(value)) if PATH_KEY.fullmatch(key) else word for word, (key, value) in pairs]
    if command == "invert" and "resume" in paths and ((folder := located(paths["resume"])) / CONFIG_FILE).is_file():
        name, overrides = _store(_resumed(folder, plain(compose(command, overrides)), groups)), []
        # A key that the first run added is there now, and may be added again by the same command line.
        values = [re.sub(r"^\+(?!\+)", "++", value) for value in values]
    known: set[str] = set()
    try:
        config = compose(name, overrides + with_room_for_angles(values), return_hydra_config)
        known.update(_keys(plain(config, resolve=False)))
        return config
    finally:  # composing is slow, so the defaults are asked only of keys that were added, removed or refused
        if doubtful := [key for value in values if (key := value.partition("=")[0]) not in known]:
            # Only a user's own folder of configs, which comes by `hydras`, can change while a process lives.
            defaults = (_defaults.__wrapped__ if hydras else _defaults)(name, tuple(overrides))
            for key in doubtful:
                _check_key(key, defaults)


@lru_cache
def _defaults(name: str, overrides: tuple[str, ...]) -> Config:
    return plain(compose(name, list(overrides)), resolve=False)


def with_room_for_angles(overrides: list[str]) -> list[str]:
    """Hydra cannot merge a list into keys, so a span of angles is cleared before a list takes its place."""
    has_list = any(re.match(r"\+?scenario\.angles= *\[", override) for override in overrides)
    return ["++scenario.angles=null", *overrides] if has_list else overrides


def _over_no_angles(scenario: Config) -> Config:
    """The same for a YAML file that lists angles, and builds on a scenario with a span of them."""
    if not (isinstance(scenario.get("angles"), list) and isinstance(defaults := scenario.get("defaults"), list)):
        return scenario
    cleared = _store({"angles": None}, "scenario")
    return scenario | {"defaults": [*(name for name in defaults if name != "_self_"), cleared, "_self_"]}


def with_absolute_paths(config: Config, prefix: str = "") -> Config:
    """Only a resolved path shows whether it is relative."""
    saved = dict(config)
    for key, value in config.items():
        if isinstance(value, dict):
            saved[key] = with_absolute_paths(value, f"{prefix}{key}.")
        elif isinstance(value, str) and PATH_KEY.fullmatch(f"{prefix}{key}"):
            saved[key] = str(absolute(value))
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


def fingerprint(config: Config, ignored: Sequence[str]) -> str:
    """A hash of the keys that are set. A file counts by its name, its size and the time of its last change."""
    settings: dict[str, Any] = {}
    for key, value in flattened(config).items():
        if value is not None and key.partition(".")[0] not in ignored:
            settings[key] = value
            if PATH_KEY.fullmatch(key) and os.path.isfile(path := os.path.expanduser(str(value))):
                settings[key] = os.path.realpath(path), os.stat(path).st_size, os.stat(path).st_mtime_ns
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:12]


def absolute_arguments(arguments: Sequence[str]) -> dict[str, str]:
    """Overrides that mean the same from any folder, by their keys."""
    groups, values, paths = _sort(arguments)
    found = {value.partition("=")[0].lstrip("+~"): value for value in values}
    found |= {key.lstrip("+"): f"{key}={absolute(path)}" for key, path in paths.items() if not _interpolates(path)}
    files = {group: path for group, choice in groups.items() if (path := absolute(choice)).suffix and path.is_file()}
    return found | {group: f"{group}={files.get(group, choice)}" for group, choice in groups.items()}


def _sort(arguments: Sequence[str]) -> tuple[dict[str, str], list[str], dict[str, str]]:
    """The choice for each group, the other overrides, and the paths among them."""
    groups, values, paths = {}, [], dict[str, str]()
    for argument in arguments:
        key, value = key_and_value(argument)
        if key.lstrip("+") in GROUPS:
            groups[key.lstrip("+")] = unquoted(value)
            continue
        values.append(argument)
        paths.pop(key, None)
        if PATH_KEY.fullmatch(key) and value != "null":
            if not unquoted(value):
                raise InputError(f"{key} is empty; give a path")
            paths[key] = unquoted(value)
    return groups, values, paths


def key_and_value(argument: str) -> tuple[str, str]:
    key, equals, value = argument.partition("=")
    if not equals and not key.startswith("~"):
        hint = f"data.path={argument}" if os.path.isfile(argument) else "key=value, without spaces"
        raise InputError(f"{argument!r} is not a setting; write {hint}")
    return key, value


def unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value


def absolute(path: str) -> Path:
    return Path(os.path.expanduser(path)).absolute()  # unlike pathlib, it leaves an unknown ~name as it is


def located(path: str) -> Path:
    """A path that is needed before there is a config. It may use resolvers, such as `${oc.env:HOME}`, but no keys."""
    try:
        return absolute(str(OmegaConf.create({"path": path}).path) if _interpolates(path) else path)
    except OmegaConfBaseException as error:
        raise InputError(f"{path}: {_explained(error)}") from error


def _interpolates(path: str) -> bool:
    """A file that exists is meant, whatever its name."""
    return "${" in path and not os.path.lexists(absolute(path))


def as_override(key: str, choice: str) -> str:
    """A path, or a group's choice, in Hydra's grammar, which would read commas, spaces and brackets as syntax."""
    if (group := key.lstrip("+")) not in GROUPS:
        value = _quoted(choice) if _interpolates(choice) else as_literal(choice)
        return f"{key}={choice if choice == 'null' else value}"
    path = located(choice) if choice.lower().endswith(YAML_SUFFIXES) else absolute(choice)
    if path.suffix.lower() in YAML_SUFFIXES and (path.exists() or len(Path(choice).parts) > 1):
        choice = _store(_over_no_angles(read_yaml(path)) if group == "scenario" else read_yaml(path), group, path.stem)
    elif group == "data" and path.suffix and path.is_file():
        raise InputError(f"data={choice} names a layout, not a file; write data.path={choice}")
    return f"{'+' if group == 'scenario' else ''}{group}={_quoted(choice)}"


def as_literal(text: str) -> str:
    """The value of an override that gives exactly this text."""
    return _quoted(_escaped(text))


def _quoted(text: str) -> str:
    return text if PLAIN_TEXT.fullmatch(text) else QuotedString(text, Quote.single).with_quotes()


def read_yaml(path: Path) -> Config:
    try:
        with path.open("rb") as file:  # as bytes, so that the parser honours a byte-order mark
            content = OmegaConf.load(file)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML in UTF-8 or UTF-16: {error}") from None
    if not isinstance(content, DictConfig) or not content:
        raise InputError(f"{path} holds no keys; write lines such as key: value")
    return plain(content, resolve=False)


def _store(content: Config, group: str | None = None, stem: str = "") -> str:
    """Offer `content` to Hydra, and return its name there. The same content gets the same name in any process."""
    name = f"_{re.sub(r'[^A-Za-z0-9]', '_', stem)}_{hashlib.sha256(repr(content).encode()).hexdigest()[:12]}"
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


def _explained(error: BaseException) -> str:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.partition("/")
        known = [option for option in error.options or [] if not option.startswith("_")]
        return f"there is no {group} named {name!r}; choose from {', '.join(known)}, or give a YAML file's path"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; write a number without its unit, a list as [a,b], and text in quotes"
    if "DictConfig with ListConfig" in f"{error}{error.__cause__}" and "scenario" in str(error):
        return "a list cannot take the place of keys; for a list of angles, give the YAML file as +scenario=PATH"
    if str(error).startswith("Ambiguous value"):
        return f"{str(error).splitlines()[0]}; write a decimal with a point, and a list as [a,b]"
    lines = [str(cause).strip().split("\n    full_key")[0] for cause in (error, error.__cause__) if cause]
    return ": ".join(lines)
