"""fwi-study: find the scans, share them out, run each as fwi-invert does, and gather one table."""

from __future__ import annotations

import gc
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from itertools import accumulate
from pathlib import Path

from fwi_torch.app import output_folder
from fwi_torch.app.configuration import Config, absolute_arguments, compose_config
from fwi_torch.app.console import Console
from fwi_torch.app.outline_config import superseded_keys
from fwi_torch.app.outline_means import FIGURES, LEFT_OUT, described
from fwi_torch.app.ranks import is_first_rank, on_first_rank, timeout_of
from fwi_torch.app.study import files
from fwi_torch.app.study.entry import BESIDE_A_SCAN, Entry
from fwi_torch.app.study.job import NO_EFFECT, Job, check_settings, column_keys, plan_jobs
from fwi_torch.app.study.rows import Row, write_table
from fwi_torch.app.study.search import SCAN_SUFFIXES, find_entries
from fwi_torch.app.study.table import read_entries
from fwi_torch.errors import InputError
from fwi_torch.parallel.sharding import Shards, process_group

ONCE = ("output_dir", "overwrite", "resume")  # keys that a study which goes on does not take from its first command
MOST_NAMED = 6  # skipped files of one kind


def run(arguments: Sequence[str], config_dir: str | None, console: Console) -> None:
    config = compose_config("study", arguments, config_dir)
    with process_group(config["device"], timeout_of(config)), ExitStack() as held:
        folder, jobs = on_first_rank(lambda: _prepare(config, arguments, config_dir, console, held))
        try:
            done = _work(folder, jobs, console)
        except KeyboardInterrupt:
            console.say(f"Continue with resume={folder}")
            raise
        rows = _in_order({place: own for share in Shards.current().collect(done) for place, own in share.items()})
        on_first_rank(lambda: _finish(folder, rows, console))
        failed = is_first_rank() and sum(bool(row.error) for row in rows)
    if failed:
        raise InputError(f"{failed} of the study's {len(rows)} rows failed; the column error of {files.TABLE} says why")


def _prepare(
    config: Config, arguments: Sequence[str], config_dir: str | None, console: Console, held: ExitStack
) -> tuple[Path, list[Job]]:
    """Check all that can be checked beforehand, and only then make the folder, whose lock goes to `held`."""
    place, settings = config["resume"] or config["output_dir"], absolute_arguments(arguments)
    settings = {key: argument for key, argument in settings.items() if key not in ONCE}
    config_dir = config_dir and str(Path(config_dir).expanduser().absolute())
    if config["resume"] and config["output_dir"] and Path(config["output_dir"]).resolve() != Path(place).resolve():
        raise InputError(f"a resumed study writes to its own folder, {place}; drop output_dir")
    if (record := files.read_record(Path(place)) if place else None) is None:
        if config["resume"] and config["study"]["path"] is None:
            raise InputError(f"{place} holds no {files.RECORD}, so there is no study to resume")
        output_folder.check_free({"output_dir": place, "overwrite": config["overwrite"]}, files.OWN_FILES)
    elif config["resume"]:
        first, replaced = absolute_arguments(record[0]), superseded_keys(settings)
        settings = {key: argument for key, argument in first.items() if key not in replaced} | settings
        config_dir = config_dir or record[1]
    elif config["overwrite"] is not True and _telling(settings) != _telling(absolute_arguments(record[0])):
        raise InputError(
            f"{place} holds a study with other settings; choose another output_dir, change them with resume={place}, "
            "or start again with overwrite=true"
        )
    if not isinstance(config["overwrite"], bool):
        raise InputError(f"overwrite is {config['overwrite']!r}; give true or false")

    shared = compose_config("study", list(settings.values()), config_dir) if config["resume"] else config
    if "scenario" in shared or shared["data"].get("path") is not None or shared["study"]["path"] is None:
        raise InputError("a study takes its scans from study.path alone; give a folder, a wildcard or a table")
    check_settings(shared)
    source = Path(str(shared["study"]["path"]))
    if place and os.path.realpath(source) in (os.path.realpath(Path(place, name)) for name in files.OWN_FILES):
        raise InputError(f"the study would write over its own table, {source}; rename it, or choose another output_dir")
    jobs = plan_jobs(_entries(source, shared, console), shared, list(settings.values()), config_dir)
    for job in jobs:
        if job.failure is not None:
            console.warn(f"{job.entry.name or 'a row'} cannot be inverted: {job.failure}")

    folder = held.enter_context(output_folder.locked_folder(place))
    if files.read_record(folder) != record:
        raise InputError(f"another study has just written to {folder}; choose another output_dir")
    if config["overwrite"]:
        for name in files.OWN_FILES:
            (folder / name).unlink(missing_ok=True)
        for job in jobs:
            job.forget(folder)
    files.write_record(folder, list(settings.values()), config_dir)
    console.say(f"Writing {len(jobs)} scan{'s' * (len(jobs) > 1)} to {folder}")
    return folder, jobs


def _telling(settings: dict[str, str]) -> dict[str, str]:
    return {key: argument for key, argument in settings.items() if key not in NO_EFFECT}


def _entries(source: Path, config: Config, console: Console) -> list[Entry]:
    if source.is_file():
        is_scan = source.suffix.lower() in SCAN_SUFFIXES
        return [Entry(source.name, source)] if is_scan else read_entries(source, column_keys(config))
    others = {f"the {group}": str(path) for group in BESIDE_A_SCAN if (path := config[group]["path"]) is not None}
    entries, skipped = find_entries(source, others)
    kinds = defaultdict(list)
    for name, kind in skipped.items():
        kinds[kind].append(name)
    for kind, names in kinds.items():
        rest = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        console.say(f"Skipped as {kind}: {', '.join(names[:MOST_NAMED])}{rest}")
    if not entries:
        raise InputError(f"study.path is {source}, which holds no scan; give a folder of scanner files, or a table")
    return entries


def _work(folder: Path, jobs: Sequence[Job], console: Console) -> dict[int, list[Row]]:
    """The rows of the jobs that this rank has taken, by their place in the study."""
    # One file's jobs may share a run's folder, so they go to one rank.
    by_file = defaultdict(list)
    for place, job in enumerate(jobs):
        by_file[os.path.realpath(job.entry.path)].append(place)
    batches = list(by_file.values())
    before = [0, *accumulate(map(len, batches))]
    done: dict[int, list[Row]] = {}
    with console.progress("Study") as bar:

        def show(count: int, share: float) -> None:
            bar.reach((count + share) / len(jobs), f"scan {count + 1} of {len(jobs)}")

        for batch in Shards.current().take_turns(len(batches)):
            for count, place in enumerate(batches[batch], before[batch]):
                job = jobs[place]
                is_new = (kept := job.kept_rows(folder)) is None
                done[place] = kept or job.run(folder, partial(show, count))
                console.say(f"{job.entry.name}: {_outcome(done[place])}")
                if is_new:
                    gc.collect()  # a run's figure and its maps hold each other
                    if is_first_rank():
                        write_table(folder / files.UNFINISHED_TABLE, _in_order(done))
        bar.reach(1.0)
    return done


def _in_order(done: dict[int, list[Row]]) -> list[Row]:
    return [row for place in sorted(done) for row in done[place]]


def _outcome(rows: Sequence[Row]) -> str:
    """One scan's rows in a few words."""
    if errors := [row.error for row in rows if row.error]:
        return f"failed{f' in {len(errors)} of {len(rows)} rows' * (len(rows) > 1)}: {errors[0]}"
    messages = len({line for row in rows for line in row.warnings})
    found = described(dict(zip(FIGURES, rows[0].figures, strict=True))) if len(rows) == 1 else f"{len(rows)} rows"
    return found + f", with {messages} warning{'s' * (messages > 1)}" * bool(messages)


def _finish(folder: Path, rows: Sequence[Row], console: Console) -> None:
    from fwi_torch.app.study.overview import save_overview  # matplotlib loads slowly

    write_table(folder / files.TABLE, rows)
    (folder / files.UNFINISHED_TABLE).unlink(missing_ok=True)
    save_overview(folder / files.PICTURE, rows)
    console.say(f"Finished after {console.seconds:.1f} s: {folder / files.TABLE}")
    if any(row.speed_error is not None for row in rows):
        console.say(f"note: for tomography, {LEFT_OUT}")
