"""One job of a sweep. Rank 0 runs Hydra, and tells the other ranks of each job."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from fwi_torch.app import invert_command, output_folder
from fwi_torch.app.configuration import CONFIG_FILE, Config, fingerprint, plain, read_yaml, with_absolute_paths
from fwi_torch.app.console import Console, one_line
from fwi_torch.app.sweep import table
from fwi_torch.errors import FwiError, InputError, RankError
from fwi_torch.io.atomic import is_disk_full
from fwi_torch.parallel.sharding import Shards

JOB = "job.json"
MACHINES_KEYS = ("device", "timeout", "cache_dir")
NO_EFFECT = (*MACHINES_KEYS, "output_dir", "overwrite", "resume")  # on a job's result


class SweepEnded(BaseException):
    """It carries an error past Hydra's launcher, which would catch an `Exception` and start the next job."""


@dataclass(frozen=True)
class Task:
    """The function that Hydra calls for each job, perhaps in another process.

    Attributes:
        root: The sweep's folder.
        typed: The user's words for Hydra's overrides.
        changed: The `MACHINES_KEYS` that a sweep which goes on has been given anew.
        resumed: The configs of the single runs that the sweep continues, by their folders.
    """

    root: Path
    typed: Mapping[str, str]
    changed: Config
    resumed: Mapping[Path, Config]

    def __call__(self, composed: DictConfig) -> float | None:
        """Returns the misfit, for a sweeper that optimises."""
        try:
            return self._row(composed).get("misfit")
        except Exception as error:
            raise SweepEnded(error) from error

    def _row(self, composed: DictConfig) -> table.Row:
        hydra = HydraConfig.get()
        folder, others = Path(hydra.runtime.output_dir), {row["number"]: row for row in table.read_rows(self.root)}
        name = str(folder.relative_to(self.root) if folder.is_relative_to(self.root) else folder)
        settings = [self.typed.get(override, override) for override in hydra.overrides.task]
        row = {"number": hydra.job.num, "folder": name, "settings": settings}
        earlier = others.pop(hydra.job.num, None)
        is_shared = any(other["folder"] == name for other in others.values())
        try:
            if is_shared:
                raise InputError("another job has this folder; put ${hydra.job.num} into hydra.sweep.subdir")
            config = (self.resumed.get(folder) or with_absolute_paths(plain(composed))) | self.changed
            row["fingerprint"] = fingerprint(config, NO_EFFECT)
            if earlier and _is_done(earlier, row, folder):
                return earlier
            self._keep(row | {"error": "unfinished"})
            goes_on = earlier and _began(folder) == row["fingerprint"]
            _run(Shards.current().share(config | {"resume" if goes_on else "output_dir": str(folder)}))
            row = table.read_json(folder / output_folder.METRICS) | row
        except Exception as error:  # whatever it is, the other jobs go on if they can
            if _ends_the_sweep(error):
                raise
            row["error"] = one_line(error)
        self._keep(row)
        # A folder that another job or run has filled keeps its own record.
        if not is_shared and not ("error" in row and _began(folder) not in (None, row.get("fingerprint"))):
            output_folder.write_json(folder / JOB, row)
        return row

    def _keep(self, row: table.Row) -> None:
        output_folder.write_json(table.row_file(self.root, row["number"]), row)
        table.write_table(self.root / table.UNFINISHED_TABLE, table.read_rows(self.root))


def follow_jobs() -> None:
    """On the other ranks: take part in each job that rank 0 announces, until it announces none."""
    while (config := Shards.current().share(None)) is not None:
        try:
            _run(config)
        except Exception as error:  # rank 0 has the same one for the table
            if _ends_the_sweep(error):
                raise


def _run(config: Config) -> None:
    with Console(exits=False) as console:
        invert_command.run(config, console)


def _ends_the_sweep(error: Exception) -> bool:
    """All ranks raise a refusal together. Any other error may have left some of them in the midst of the job."""
    is_refusal = isinstance(error, FwiError) and not isinstance(error, RankError)
    return is_disk_full(error) or (Shards.current().size > 1 and not is_refusal)


def _is_done(earlier: table.Row, row: table.Row, folder: Path) -> bool:
    is_same = earlier.get("fingerprint") == row["fingerprint"] and earlier["folder"] == row["folder"]
    return is_same and "error" not in earlier and os.path.isfile(folder / output_folder.RESULT)


def _began(folder: Path) -> str | None:
    """The fingerprint of the run that the folder holds."""
    if not (folder / CONFIG_FILE).is_file():
        return None
    return fingerprint(plain(OmegaConf.create(read_yaml(folder / CONFIG_FILE))), NO_EFFECT)
