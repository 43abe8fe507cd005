"""fwi-invert --multirun: Hydra's own sweeper and launcher, with one table at the end."""

from __future__ import annotations

import json
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from fwi_torch.app import output_folder
from fwi_torch.app.configuration import explained, plain
from fwi_torch.app.console import Console, one_line
from fwi_torch.app.outline_means import FIGURES
from fwi_torch.app.spreadsheet import as_text, figure_cells
from fwi_torch.core.config_folder import config_folder
from fwi_torch.errors import InputError
from fwi_torch.io.atomic import atomic_write

JOB, TABLE = "job.json", "sweep.tsv"
COLUMNS = ("rmse", "ssim", "misfit", "seconds")
MEANS = ("speed", "speed_error", "attenuation", "attenuation_error")  # inside the outline
# Each job writes its own config and messages, and a relative path means what it did in the shell.
QUIET = ("hydra.job.chdir=false", "hydra.output_subdir=null", "hydra/job_logging=none")


def sweep(arguments: Sequence[str], config_dir: str | None, console: Console) -> None:
    """Each job gets a numbered folder in `output_dir`. One that fails loses no other."""
    keys = dict(argument.split("=", 1) for argument in arguments if "=" in argument)
    if "resume" in keys:
        raise InputError("a sweep cannot be resumed as a whole; resume each job's folder")
    given = keys.get("output_dir") or keys.get("hydra.sweep.dir")
    root = Path(given or f"outputs/{time.strftime('%Y-%m-%d_%H-%M-%S')}").expanduser().absolute()
    if (root / TABLE).exists() and keys.get("overwrite", "").lower() != "true":
        raise InputError(f"{root} already holds a sweep; choose another output_dir or add overwrite=true")
    for stale in root.glob(f"*/{JOB}"):
        stale.unlink()
    overrides = [argument for argument in arguments if not argument.startswith(("output_dir=", "hydra.sweep.dir="))]
    search = ["--config-dir", config_dir] if config_dir else []
    command = [
        "fwi-invert",
        "--multirun",
        *search,
        *overrides,
        *QUIET,
        f"hydra.sweep.dir={json.dumps(str(root), ensure_ascii=False)}",
    ]
    # Hydra reads the command line itself, and hides an error's kind unless it is told not to.
    with patch.object(sys, "argv", command), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            hydra.main(str(config_folder()), "invert", version_base="1.3")(_job)()
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(explained(error)) from error
    if failed := _report(root, console):
        raise InputError(f"{failed} of the sweep's jobs failed; the table says why")


def _job(composed: DictConfig) -> float | None:
    """Returns the misfit, for a sweeper that optimises."""
    from fwi_torch.app.invert_command import run

    runtime = HydraConfig.get()
    folder = Path(runtime.runtime.output_dir)
    record: dict[str, Any] = {"settings": list(runtime.overrides.task)}
    try:
        with Console(exits=False) as console:
            run(plain(composed) | {"output_dir": str(folder)}, console)
        record |= json.loads((folder / output_folder.METRICS).read_text(encoding="utf-8"))
    except Exception as error:  # whatever it is, the other jobs go on
        record["error"] = one_line(error)
    with atomic_write(folder / JOB) as file:
        file.write(json.dumps(record).encode())
    return record.get("misfit")


def _report(root: Path, console: Console) -> int:
    """Write and print the table. Returns the number of jobs that failed."""
    paths = sorted(root.glob(f"*/{JOB}"), key=lambda path: (len(path.parent.name), path.parent.name))
    jobs = {path.parent.name: json.loads(path.read_text(encoding="utf-8")) for path in paths}
    has_means = any("outline" in job for job in jobs.values())
    rows = [["job", "settings", *COLUMNS, *(MEANS if has_means else ()), "note"]]
    for name, job in jobs.items():
        own = [key for key in job["settings"] if not all(key in other["settings"] for other in jobs.values())]
        note = job.get("error") or (f"{len(job['warnings'])} warnings" if job["warnings"] else "")
        figures = ("" if job.get(column) is None else f"{job[column]:.4g}" for column in COLUMNS)
        means = figure_cells([job.get("outline", {}).get(figure) for figure in FIGURES]) if has_means else []
        rows.append([name, as_text(" ".join(" ".join(own).split())), *figures, *means, as_text(note)])
    with atomic_write(root / TABLE) as file:
        file.write("".join("\t".join(row) + "\n" for row in rows).encode())
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        console.say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    return sum("error" in job for job in jobs.values())
