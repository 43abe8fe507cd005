"""The commands' entry points. Nothing heavy is imported before the arguments are known to be right."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from fwi_torch.app.console import Console
from fwi_torch.app.process import tune_process
from fwi_torch.core.config_folder import config_folder

USES = {
    "invert": {
        "+scenario=NAME": "simulate a scenario, invert it and score it",
        "data.path=FILE": "invert a file",
        "resume=DIR": "continue the run in DIR",
    },
    "study": {
        "study.path=FOLDER, WILDCARD or TABLE": "invert many scans, and gather their outlines' means in study.csv",
        "resume=DIR": "continue the study in DIR",
    },
    "simulate": {
        "+scenario=NAME": "simulate a scenario",
        "data.path=FILE medium.path=MAPS": "simulate FILE's acquisition on the maps",
    },
    "inspect": {"data.path=FILE": "show a file's geometry, spectrum and B-mode image"},
    "train_prior": {
        "(nothing)": "train the learned prior as it is shipped",
        "+scenario=NAME, or data.path=FILE": "train it for that array and domain",
    },
}
GROUPS = {
    "invert": ("+scenario", "data", "method", "prior"),
    "study": ("data", "method", "prior"),
    "simulate": ("+scenario", "data"),
    "inspect": ("data",),
    "train_prior": ("+scenario", "data"),
}


def invert(arguments: Sequence[str] | None = None) -> None:
    """fwi-invert. Like the others, it reads `sys.argv` by default and raises `SystemExit` on failure."""
    _run("invert", arguments)


def study(arguments: Sequence[str] | None = None) -> None:
    """fwi-study."""
    _run("study", arguments)


def simulate(arguments: Sequence[str] | None = None) -> None:
    """fwi-simulate."""
    _run("simulate", arguments)


def inspect(arguments: Sequence[str] | None = None) -> None:
    """fwi-inspect."""
    _run("inspect", arguments)


def train_prior(arguments: Sequence[str] | None = None) -> None:
    """fwi-train-prior."""
    _run("train_prior", arguments)


def _run(command: str, arguments: Sequence[str] | None) -> None:
    if arguments is None:  # a command line, not a call from Python
        tune_process()
    with Console() as console:
        parser = _parser(command)
        parsed, unknown = parser.parse_known_intermixed_args(sys.argv[1:] if arguments is None else arguments)
        if unknown:
            parser.exit(2, f"error: {unknown[0]} is not an option; settings are written key=value, see --help\n")

        from fwi_torch.app.configuration import as_yaml, compose_config

        if getattr(parsed, "multirun", False):
            if parsed.cfg:
                parser.exit(2, "error: --cfg shows one job; drop it or --multirun\n")
            import_module("fwi_torch.app.sweep.command").run(parsed.overrides, parsed.config_dir, console)
            return
        overrides = [word for word in parsed.overrides if not (parsed.cfg and word == "job")]  # Hydra's --cfg job
        if command == "study" and not parsed.cfg:
            import_module("fwi_torch.app.study.command").run(overrides, parsed.config_dir, console)
            return
        config = compose_config(command, overrides, parsed.config_dir)
        if parsed.cfg:
            print(as_yaml(config), end="")
            return
        import_module(f"fwi_torch.app.{command}_command").run(config, console)


def _parser(command: str) -> argparse.ArgumentParser:
    folder = config_folder()
    uses = "\n".join(f"  {arguments:38}{meaning}" for arguments, meaning in USES[command].items())
    groups = "\n".join(
        f"  {group}={', '.join(sorted(path.stem for path in (folder / group.lstrip('+')).glob('*.yaml')))}"
        for group in GROUPS[command]
    )
    _, keys = (folder / f"{command}.yaml").read_text(encoding="utf-8").split("\n\n", 1)
    parser = argparse.ArgumentParser(
        usage="%(prog)s [options] key=value ...",
        description=uses,
        epilog=f"groups, each of which also takes the path of a YAML file:\n{groups}\n\nother keys:\n{keys}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("overrides", nargs="*", help=argparse.SUPPRESS)
    parser.add_argument("--cfg", action="store_true", help="print every key's value and exit")
    parser.add_argument("--config-dir", metavar="DIR", help="also look for groups in DIR/scenario, DIR/data, ...")
    if command == "invert":
        parser.add_argument("-m", "--multirun", action="store_true", help="run every combination of key=a,b,c")
    return parser
