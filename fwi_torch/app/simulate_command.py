"""fwi-simulate: write the measurement of a scenario, or of a file's acquisition on given maps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from fwi_torch.app import output_folder
from fwi_torch.app.configuration import Config
from fwi_torch.app.console import Console
from fwi_torch.app.data_source import file_and_options, uses_scenario
from fwi_torch.app.ranks import is_first_rank, on_first_rank, timeout_of
from fwi_torch.app.scenario import Scenario, check_noise
from fwi_torch.app.scenario_cache import simulate_scenario
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Medium
from fwi_torch.core.units import check_units
from fwi_torch.errors import InputError
from fwi_torch.io.loading import load
from fwi_torch.io.measurement_file import save_measurement
from fwi_torch.io.medium_file import load_medium, save_medium
from fwi_torch.parallel.sharding import process_group
from fwi_torch.phantoms import from_mapping
from fwi_torch.simulation.spectra import simulate

Job = Callable[[torch.device], Measurement]


@dataclass(frozen=True)
class Settings:
    """The keys that the command passes to `simulate`, with their values for a file."""

    noise: float = 0.0
    seed: int = 0
    points_per_wavelength: float = 5.5

    def __post_init__(self) -> None:
        check_noise(self.noise, self.seed)


def run(config: Config, console: Console) -> None:
    with process_group(config["device"], timeout_of(config)) as device:
        on_first_rank(lambda: output_folder.check_free(config, [output_folder.MEASUREMENT]))
        given = {key: config[key] for key in asdict(Settings()) if config[key] is not None}
        job, truth = (_scenario_job if uses_scenario(config) else _file_job)(config, given, console)
        with output_folder.own_folder(config, [output_folder.MEASUREMENT]) as folder:
            measurement = job(device)
            if is_first_rank():
                _write(folder, config, measurement, truth)
        console.say(f"Wrote {folder / output_folder.MEASUREMENT} after {console.seconds:.1f} s")


def _scenario_job(config: Config, given: dict[str, Any], console: Console) -> tuple[Job, Medium | None]:
    scenario = from_mapping(Scenario, config["scenario"] | given, "scenario")
    scenario.blank_measurement()  # checks the units before anything is drawn
    truth = scenario.truth()
    return lambda device: simulate_scenario(scenario, truth, config["cache_dir"], device, console), truth


def _file_job(config: Config, given: dict[str, Any], console: Console) -> tuple[Job, Medium | None]:
    settings = from_mapping(Settings, given, "simulate")
    if config["medium"]["path"] is None:
        raise InputError("there are no maps to simulate on; give medium.path=MAPS beside data.path")
    source = load(*file_and_options(config))
    medium = load_medium(config["medium"]["path"], source.background.attenuation)
    check_units(source.acquisition, source.background, medium.grid.domain)

    def job(device: torch.device) -> Measurement:
        with console.progress("Simulating") as bar:
            simulated = simulate(
                medium, source.acquisition, source.background, **asdict(settings), device=device, progress=bar.reach
            )
        start = source.initial_speed if source.domain == simulated.domain else None
        return replace(simulated, mask=source.mask, initial_speed=start, speed_range=source.speed_range)

    return job, None


def _write(folder: Path, config: Config, measurement: Measurement, truth: Medium | None) -> None:
    output_folder.write_config(folder, config)
    if truth is not None:
        save_medium(folder / output_folder.TRUTH, truth)
    save_measurement(folder / output_folder.MEASUREMENT, measurement)
