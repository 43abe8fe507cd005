"""fwi-inspect: a first look at a file."""

from __future__ import annotations

from fwi_torch.app import output_folder
from fwi_torch.app.configuration import Config
from fwi_torch.app.console import Console
from fwi_torch.app.data_source import file_and_options
from fwi_torch.app.inspection import inspect_data
from fwi_torch.app.ranks import is_first_rank
from fwi_torch.errors import InputError
from fwi_torch.parallel.sharding import process_group


def run(config: Config, console: Console) -> None:
    if "scenario" in config:
        raise InputError("a scenario has no file to inspect; simulate it first, and give data.path=FILE")
    path, options = file_and_options(config)
    with process_group(config["device"]):
        if not is_first_rank():
            return
        output_folder.check_free(config)
        with output_folder.locked_folder(config["output_dir"]) as folder:
            output_folder.check_free(config)  # a run may have ended there meanwhile
            findings = inspect_data(path, options, folder)
            output_folder.write_config(folder, config)
    for name, value in findings.items():
        if name != "warnings":
            console.say(f"{name}: {value}")
    console.say(f"Wrote {folder}")
