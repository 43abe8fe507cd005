"""fwi-invert --multirun: Hydra's own sweeper and launcher, with one table at the end."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack, chdir
from dataclasses import asdict, dataclass, field
from pathlib import Path

from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig

from fwi_torch.app import output_folder
from fwi_torch.app.configuration import (
    CONFIG_FILE,
    Config,
    absolute,
    as_literal,
    compose_config,
    compose_unresolved,
    hydra_session,
    key_and_value,
    located,
    unquoted,
)
from fwi_torch.app.console import Console
from fwi_torch.app.ranks import is_first_rank, on_first_rank, timeout_of
from fwi_torch.app.sweep import table
from fwi_torch.app.sweep.choices import Choices, as_typed, is_swept, overrides_of, read_choices, sample_jobs
from fwi_torch.app.sweep.job import MACHINES_KEYS, NO_EFFECT, SweepEnded, Task, follow_jobs
from fwi_torch.errors import InputError
from fwi_torch.parallel.sharding import Shards, process_group

RECORD = "sweep.json"
PLACES = ("output_dir", "hydra.sweep.dir")
IN_PLACE = {"hydra.sweep.subdir": "hydra.sweep.subdir=${resume}"}
# Each job writes its own config and messages, and a relative path means what it did in the shell.
QUIET = ("hydra.job.chdir=false", "hydra.output_subdir=null", "hydra/job_logging=none", "hydra.mode=MULTIRUN")


@dataclass(frozen=True)
class Record:
    """A sweep's first command. Its `choices` stay the same, so that a new file does not renumber the jobs.

    `runs` are the folders of the single runs that it continues, each as one job.
    """

    arguments: list[str]
    choices: Choices
    config_dir: str | None
    working_dir: str
    runs: list[str] = field(default_factory=list)


def run(arguments: Sequence[str], config_dir: str | None, console: Console) -> None:
    """Each job gets a numbered folder in `output_dir`. One that fails loses no other."""
    with ExitStack() as held:
        if int(os.environ.get("WORLD_SIZE", 1)) > 1:  # one group serves all jobs
            own = [word.partition(",")[0] for word in arguments if key_and_value(word)[0] in ("device", "timeout")]
            config = compose_config("invert", own)
            held.enter_context(process_group(config["device"], timeout_of(config)))
        root, record = on_first_rank(lambda: _prepare(arguments, config_dir and str(absolute(config_dir)), held))
        if not is_first_rank():
            follow_jobs()
            return
        try:
            _launch(root, record, arguments)
        except KeyboardInterrupt:
            console.say(f"Continue with -m resume={root}")
            raise
        Shards.current().share(None)
        if not (rows := table.read_rows(root)):
            raise InputError("the sweep has no job")
        for line in table.write_table(root / table.TABLE, rows):
            console.say(line)
        (root / table.UNFINISHED_TABLE).unlink(missing_ok=True)
    if failed := sum("error" in row for row in rows):
        raise InputError(f"{failed} of the sweep's jobs failed; the table says why")


def _prepare(arguments: Sequence[str], config_dir: str | None, held: ExitStack) -> tuple[Path, Record]:
    """The sweep's folder, whose lock goes to `held`, and the command that began it."""
    given = {key: unquoted(value) for key, value in map(key_and_value, arguments) if value != "null"}
    with hydra_session(config_dir):
        runs = _runs_to_resume(arguments, config_dir) if "resume" in given else []
    if "resume" in given and not runs:
        root = located(given["resume"])
        if "output_dir" in given and located(given["output_dir"]).resolve() != root.resolve():
            raise InputError(f"a resumed sweep writes to its own folder, {root}; drop output_dir")
        if (record := _read_record(root)) is not None:
            if others := _telling(arguments) - _telling(record.arguments):
                raise InputError(f"the sweep in {root} began without {min(others)}; drop it, or use a new output_dir")
            return held.enter_context(output_folder.locked_folder(root)), record
        if not _telling(arguments):
            raise InputError(f"{root} holds no {RECORD} or {CONFIG_FILE}, so there is no sweep to resume, and no run")
        # A sweep that was killed before it wrote anything can still be started again by its own command line.
        arguments = [*(word for word in arguments if not word.startswith("resume=")), f"output_dir={root}"]

    with hydra_session(config_dir) as search:
        choices = read_choices(arguments, config_dir)
        first, *_ = [_composed(job, search) for job in sample_jobs(choices)]
        place = first.output_dir or (first.hydra.sweep.dir if "hydra.sweep.dir" in choices else None)
        place, overwrite = place and absolute(str(place)), first.overwrite
        if Shards.current().size > 1 and not first.hydra.launcher["_target_"].endswith(".BasicLauncher"):
            raise InputError("under torchrun all ranks work on each job; drop hydra/launcher, or torchrun")
    choices = {key: own for key, own in choices.items() if key not in PLACES}
    if runs:  # Hydra only counts these jobs, since their other keys may be unknown but for their saved configs
        choices = {key: own for key, own in choices.items() if _is_hydras(key)} | {"resume": runs, **IN_PLACE}
        place = None if place and place.resolve() in (Path(run).resolve() for run in runs) else place
        overwrite = overwrite and "overwrite" in given  # a run's saved key says nothing of this folder
    record = Record(list(arguments), choices, config_dir, os.getcwd(), runs)
    _resumed(record)  # to check the keys
    output_folder.check_free({"output_dir": place, "overwrite": overwrite})
    root = held.enter_context(output_folder.locked_folder(place))
    if not overwrite and ((root / table.TABLE).exists() or table.read_rows(root)):
        earlier = _read_record(root)
        if earlier and not (root / table.TABLE).exists() and _are_alike(earlier, record):
            return root, earlier
        resume = f", or go on with -m resume={root}" if earlier else ""
        raise InputError(f"{root} already holds a sweep; choose another output_dir or add overwrite=true{resume}")
    table.forget_rows(root)
    output_folder.write_json(root / RECORD, asdict(record))
    return root, record


def _runs_to_resume(arguments: Sequence[str], config_dir: str | None) -> list[str]:
    """The folders that `resume` names, unless it names one that is no single run's."""
    named = read_choices([word for word in arguments if word.startswith("resume=")], config_dir)["resume"]
    folders = [located(name) for name in named]
    others = [folder for folder in folders if not (folder / CONFIG_FILE).is_file()]
    if len(folders) == 1 and (others or (folders[0] / RECORD).is_file()):
        return []
    if others:
        raise InputError(f"{others[0]} holds no {CONFIG_FILE}, so it is no run to resume; drop it from the list")
    choices = read_choices(arguments, config_dir)
    if swept := [key for key, own in choices.items() if key != "resume" and is_swept(own)]:
        raise InputError(f"a resumed run has one folder, so {swept[0]} takes one value; or sweep from initial.path")
    return [str(folder) for folder in folders]


def _resumed(record: Record) -> dict[Path, Config]:
    """Each run's config, as a single run composes it: the saved one, under the other arguments."""
    own = [word for word in record.arguments if not _is_hydras(word) and key_and_value(word)[0] not in PLACES]
    return {Path(run): compose_config("invert", [*own, f"resume={run}"], record.config_dir) for run in record.runs}


def _is_hydras(word: str) -> bool:
    return word.lstrip("+~").startswith(("hydra.", "hydra/"))


def _composed(arguments: Sequence[str], search: Sequence[str]) -> DictConfig:
    """One job's config, with Hydra's own node. Composing it checks the keys."""
    hydras = [word for word in arguments if _is_hydras(word)]
    own = [word for word in arguments if word not in hydras]
    return compose_unresolved("invert", own, [*search, *hydras], return_hydra_config=True)


def _launch(root: Path, record: Record, arguments: Sequence[str]) -> None:
    """Hydra's `main` would read the command line itself, with a parser that fails on Python 3.14."""
    anew = {key_and_value(word)[0]: word for word in arguments if word not in record.arguments}
    config = compose_config("invert", [anew[key] for key in MACHINES_KEYS if key in anew])
    changed = {key: config[key] for key in MACHINES_KEYS if key in anew}
    working_dir = record.working_dir if os.path.isdir(record.working_dir) else os.curdir
    try:
        with chdir(working_dir):
            task = Task(root, as_typed(record.choices), changed, _resumed(record))
            with hydra_session(record.config_dir) as search:
                overrides = [*search, *overrides_of(record.choices), *QUIET, f"hydra.sweep.dir={as_literal(str(root))}"]
                hydra = GlobalHydra.instance().hydra
                assert hydra is not None
                hydra.multirun("invert", task, overrides)
    except SweepEnded as ended:
        raise ended.args[0] from None


def _read_record(root: Path) -> Record | None:
    if not (path := root / RECORD).is_file():
        return None
    try:
        return Record(**table.read_json(path))
    except TypeError:
        raise InputError(f"{path} is not a sweep's record; choose another output_dir") from None


def _telling(arguments: Sequence[str]) -> set[str]:
    return {word for word in arguments if key_and_value(word)[0] not in (*NO_EFFECT, *PLACES)}


def _are_alike(one: Record, other: Record) -> bool:
    is_same_place = (one.config_dir, one.working_dir, one.runs) == (other.config_dir, other.working_dir, other.runs)
    return is_same_place and _telling(one.arguments) == _telling(other.arguments)
