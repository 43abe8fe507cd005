"""Print the public interface of the fwi_torch that Python finds. A release keeps it as COMMIT/interface.json:

python tests/released/write_interface.py > tests/released/COMMIT/interface.json
"""

import inspect
import json
from dataclasses import fields, is_dataclass
from importlib import import_module
from typing import get_args, get_type_hints

from fwi_torch.app import cli
from fwi_torch.app.configuration import compose_config
from fwi_torch.app.scenario import Scenario

# What docs/python.md calls public: the `__all__` of two packages, two names, and whole modules.
PACKAGES = ("fwi_torch", "fwi_torch.phantoms")
NAMES = ("fwi_torch.sharding:process_group", "fwi_torch.app.api:check_inversion")
MODULES = ("fwi_torch.io.measurement_file", "fwi_torch.io.medium_file", "fwi_torch.io.outline_file")


def find(path):
    module, name = path.split(":")
    found = import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    return found


def arguments(found):
    """In their order. An optional one ends in "=", and those after "*" are taken only by name."""
    if not callable(found) or (inspect.isclass(found) and issubclass(found, BaseException)):
        return []
    words = []
    for name, own in inspect.signature(found).parameters.items():
        if own.kind is own.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD):
            words.append(name + "=" * (own.default is not own.empty))
    return words


def dotted_keys(node, prefix=""):
    if not isinstance(node, dict):
        return [prefix[:-1]]
    return [key for name, value in node.items() for key in dotted_keys(value, f"{prefix}{name}.")]


def scenario_keys(kind=Scenario, prefix=""):
    """Also those that no shipped scenario sets. The shapes' keys are the arguments of their classes."""
    keys = []
    for field in fields(kind):
        keys.append(prefix + field.name)
        hint = get_type_hints(kind)[field.name]
        for inner in (hint, *get_args(hint)) if field.name != "shapes" else ():
            keys += scenario_keys(inner, f"{prefix}{field.name}.") if is_dataclass(inner) else []
    return keys


def public_names():
    paths = [*(f"{package}:{name}" for package in PACKAGES for name in import_module(package).__all__), *NAMES]
    for module in MODULES:
        try:
            functions = inspect.getmembers(import_module(module), inspect.isfunction)
        except ModuleNotFoundError:  # an early release lacks it
            continue
        paths += [f"{module}:{name}" for name, own in functions if own.__module__ == module and name[0] != "_"]
    for path in paths:
        yield path
        bases = [base for base in getattr(find(path), "__mro__", ()) if base.__module__.startswith("fwi_torch")]
        members = {name for base in bases for name in vars(base) if name[0] != "_"}
        members -= set(getattr(find(path), "__dataclass_fields__", ()))
        yield from (f"{path}.{name}" for name in sorted(members))


def command_keys():
    """By the words of a command. Each choice of a group lists the keys that it adds."""
    found = {command: dotted_keys(compose_config(command, [])) for command in cli.USES}
    for path in sorted(cli.config_folder().glob("*/*.yaml")):
        choice = f"{path.parent.name}={path.stem}"
        keys = [] if path.parent.name == "scenario" else dotted_keys(compose_config("invert", [choice]))
        found[f"invert {choice}"] = [key for key in keys if key not in found["invert"]]
    return found


if __name__ == "__main__":
    parts = {"names": {path: arguments(find(path)) for path in public_names()}, "keys": command_keys()}
    texts = []
    for part, entries in parts.items():  # one line for each, so that a diff is readable
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(own)}" for key, own in entries.items())
        texts.append(f'"{part}": {{\n{lines}\n}}')
    print("{" + ", ".join(texts) + f', "scenario": {json.dumps(scenario_keys())}}}')
