"""fwi-invert: check everything, get the data, invert them, and write the run's folder."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from pathlib import Path

from fwi_torch.api import check_inversion, invert
from fwi_torch.app import output_folder
from fwi_torch.app.configuration import CONFIG_FILE, Config
from fwi_torch.app.console import Console
from fwi_torch.app.data_source import file_and_options, uses_scenario
from fwi_torch.app.prior_config import build_prior
from fwi_torch.app.ranks import is_first_rank, on_first_rank
from fwi_torch.app.run_writer import RunWriter
from fwi_torch.app.scenario import Scenario
from fwi_torch.app.scenario_cache import simulate_scenario
from fwi_torch.errors import InputError
from fwi_torch.grid import Grid
from fwi_torch.io.loading import load_with_bmode
from fwi_torch.io.medium_file import load_medium
from fwi_torch.measurement import Measurement
from fwi_torch.medium import Medium
from fwi_torch.method import Method
from fwi_torch.metrics import check_covers
from fwi_torch.phantoms import from_mapping
from fwi_torch.recording.bmode import BMode
from fwi_torch.sharding import process_group


@dataclass(frozen=True)
class Inputs:
    """What is known before any long work. With a scenario, the measurement's data are still zero."""

    measurement: Measurement
    truth: Medium | None = None
    bmode: BMode | None = None
    scenario: Scenario | None = None


def run(config: Config, console: Console) -> None:
    with process_group(config["device"]) as device:
        resuming = on_first_rank(lambda: _check_folder(config, console))
        method, prior = _method(config), build_prior(config["prior"])
        inputs = _inputs(config)
        measurement, truth = inputs.measurement, inputs.truth
        check_inversion(measurement, method, prior, calibration=config["calibration"], device=device)

        folder = on_first_rank(lambda: _open_folder(config, resuming))
        console.say(f"Writing to {folder}")
        if inputs.scenario is not None and truth is not None:
            measurement = simulate_scenario(inputs.scenario, truth, config["cache_dir"], device, console)

        writer = RunWriter(folder, config, console, truth, inputs.bmode) if is_first_rank() else None
        try:
            result = invert(
                measurement,
                method,
                prior,
                calibration=config["calibration"],
                device=device,
                callbacks=[writer.record] if writer else [],
                checkpoint=folder / output_folder.CHECKPOINT,
            )
        except BaseException as error:
            if writer:
                writer.finish_early(error)
            raise
        if writer:
            writer.finish(result)


def _method(config: Config) -> Method:
    keys = [field.name for field in fields(Method)]
    if unknown := [key for key in config["method"] if key not in keys]:
        raise InputError(f"method.{unknown[0]} is not a key; the keys are {', '.join(keys)}")
    return Method(**config["method"])


def _inputs(config: Config) -> Inputs:
    if uses_scenario(config):
        scenario = from_mapping(Scenario, config["scenario"], "scenario")
        return Inputs(scenario.blank_measurement(), scenario.phantom().draw(scenario.spacing), scenario=scenario)
    measurement, bmode = load_with_bmode(*file_and_options(config))
    inputs = Inputs(measurement, bmode=bmode)
    if config["truth"]["path"] is None:
        return inputs
    truth = load_medium(config["truth"]["path"], measurement.background.attenuation)
    check_covers(Grid.covering(measurement.domain, truth.grid.spacing[0]), truth.grid)
    return replace(inputs, truth=truth)


def _check_folder(config: Config, console: Console) -> bool:
    """Whether there is a run to continue."""
    if config["resume"] is None:
        output_folder.check_free(config)
        return False
    folder = Path(config["resume"])
    if config["output_dir"] is not None and Path(config["output_dir"]).resolve() != folder.resolve():
        raise InputError(f"a resumed run writes to its own folder, {folder}; drop output_dir")
    if (folder / CONFIG_FILE).is_file():
        return True
    # A run that was killed before it wrote anything can still be started again by its own command line.
    if "scenario" not in config and config["data"].get("path") is None:
        raise InputError(f"{folder} holds no {CONFIG_FILE}, so there is no run to resume")
    output_folder.check_free(config | {"output_dir": folder})
    console.warn(f"{folder} holds no run to resume, so this one starts from the beginning")
    return False


def _open_folder(config: Config, resuming: bool) -> Path:
    folder = output_folder.make_folder(config | {"output_dir": config["resume"] or config["output_dir"]})
    if not resuming:
        output_folder.remove_inversion(folder)
        output_folder.write_config(folder, config)
    return folder
