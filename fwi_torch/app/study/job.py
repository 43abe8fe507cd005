"""One scan of a study: its config, its folder, and its run, which is that of fwi-invert."""

from __future__ import annotations

import copy
import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from fwi_torch.app import invert_command, output_folder
from fwi_torch.app.configuration import CONFIG_FILE, GROUPS, Config, compose_config, fingerprint, flattened
from fwi_torch.app.console import QuietConsole, one_line
from fwi_torch.app.outline_config import build_outlines, superseded_keys
from fwi_torch.app.prior_config import KEYS as PRIOR_KEYS
from fwi_torch.app.study.entry import BESIDE_A_SCAN, SCANS_NAME, Entry
from fwi_torch.app.study.files import RUNS
from fwi_torch.app.study.rows import Row, rows_of
from fwi_torch.errors import InputError
from fwi_torch.io.atomic import is_disk_full
from fwi_torch.io.containers.opening import container_kind
from fwi_torch.io.exports import check_exports
from fwi_torch.io.options import Options
from fwi_torch.parallel.sharding import sharded_over

# The keys that belong to the study as a whole, those that change no result, and those that change no map.
STUDYS_OWN = ("study", "output_dir", "overwrite", "resume", "timeout", "cache_dir")
NO_EFFECT = (*STUDYS_OWN, "device")
AFTER_THE_FIT = ("outline", "truth", "export")
LONGEST_NAME = 40


@dataclass(frozen=True, eq=False)
class Job:
    """An entry with its config, or else with the reason why it has none."""

    entry: Entry
    config: Config
    failure: str | None = None

    def folder(self, study: Path) -> Path:
        """It is named by all that decides the maps, so a changed key or file never meets an earlier result."""
        stem = re.sub(r"[^\w.-]", "_", self.entry.path.stem)[:LONGEST_NAME]
        return study / RUNS / f"{stem}_{fingerprint(self.config, (*NO_EFFECT, *AFTER_THE_FIT))}"

    def forget(self, study: Path) -> None:
        """Delete what its run has written."""
        if self.failure is None:
            output_folder.remove_inversion(self.folder(study))
            for path in self.folder(study).glob("rows_*.json"):
                path.unlink()

    def kept_rows(self, study: Path) -> list[Row] | None:
        """Its rows of the table, if they need no run."""
        if self.failure is not None:
            return [Row(self.entry.name, error=self.failure)]
        with suppress(OSError, ValueError, TypeError):  # the checkpoint gives them again
            if (self.folder(study) / output_folder.RESULT).exists():
                kept = json.loads((self.folder(study) / self._rows_file()).read_bytes())
                return [Row(*cells)._replace(path=self.entry.name) for cells in kept]
        return None

    def run(self, study: Path, on_progress: Callable[[float], None]) -> list[Row]:
        """Take the steps that its folder lacks, on this rank alone. An error becomes a row."""
        console = QuietConsole(on_progress)
        try:
            folder, kept = self.folder(study), self._rows_file()
            start = {"resume" if (folder / CONFIG_FILE).is_file() else "output_dir": str(folder)}
            with console, sharded_over("none"):
                invert_command.run(self.config | start, console)
            rows = rows_of(self.entry.name, json.loads((folder / output_folder.METRICS).read_bytes()))
            output_folder.write_json(folder / kept, rows)
        except Exception as error:  # whatever it is, the other scans go on
            if is_disk_full(error):  # but they would all fail too
                raise
            return [Row(self.entry.name, warnings=console.warnings, error=one_line(error))]
        return rows

    def _rows_file(self) -> str:
        return f"rows_{fingerprint(self.config, NO_EFFECT)}.json"


def column_keys(config: Config) -> list[str]:
    """The keys that a table may set for a scan. `prior.model` is not among them, because it names code to run."""
    keys = [key for key in flattened(config) if key.partition(".")[0] not in (*STUDYS_OWN, "prior")]
    return [*keys, "data", "method", "prior", *(f"prior.{key}" for key in PRIOR_KEYS if key != "model")]


def check_settings(config: Config) -> None:
    """Refuse what can be known to be wrong without reading a scan."""
    invert_command.build_method(config)
    check_exports(config["export"])
    Options.parse_frames(config["data"])
    for key, value in flattened(config).items():
        if key.endswith(".path") and key != "study.path" and value is not None and SCANS_NAME not in str(value):
            try:
                container_kind(Path(str(value)).expanduser())
            except InputError as error:
                raise InputError(str(error) if key == "data.path" else f"{key}: {error}") from error


def plan_jobs(entries: Sequence[Entry], shared: Config, arguments: Sequence[str], config_dir: str | None) -> list[Job]:
    """Each entry's config: the command's, which its `arguments` compose to `shared`, with the row's keys on top."""

    @cache
    def composed(*groups: str) -> Config:
        config = compose_config("study", [*arguments, *groups], config_dir) if groups else shared
        return {key: value for key, value in config.items() if key != "study"}

    def job(entry: Entry) -> Job:
        if entry.failure is not None:
            return Job(entry, {}, entry.failure)
        try:
            groups = [f"{key}={value}" for key, value in entry.keys.items() if key in GROUPS and value is not None]
            check_settings(config := _with_row(composed(*groups), entry))
            if config["outline"]["path"] is None:
                build_outlines(config["outline"])
        except (OSError, ValueError) as error:  # a path may be too long, or hold a zero byte
            return Job(entry, {}, one_line(error))
        return Job(entry, config)

    return [job(entry) for entry in entries]


def _with_row(shared: Config, entry: Entry) -> Config:
    config: Config = copy.deepcopy(shared) | {"output_dir": None, "overwrite": False, "resume": None}
    values = {key: value for key, value in entry.keys.items() if key not in GROUPS}
    for key, value in (dict.fromkeys(superseded_keys(values)) | values).items():
        group, _, name = key.rpartition(".")
        (config[group] if group else config)[name] = value
    for group in BESIDE_A_SCAN:
        if (path := config[group]["path"]) is not None:
            config[group]["path"] = str(path).replace(SCANS_NAME, entry.path.stem)
    config["data"]["path"] = str(entry.path)
    return config
