"""fwi-simulate: write the measurement of a scenario, or of a file's or a scenario's acquisition on given maps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fwi_torch.app import output_folder
from fwi_torch.app.configuration import Config
from fwi_torch.app.console import Console
from fwi_torch.app.data_source import file_and_options, uses_scenario
from fwi_torch.app.ranks import is_first_rank, on_first_rank, timeout_of
from fwi_torch.app.scenario import Scenario, check_noise
from fwi_torch.app.scenario_cache import simulate_scenario
from fwi_torch.choice import choose_fit
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Medium
from fwi_torch.core.units import check_units
from fwi_torch.errors import InputError
from fwi_torch.io.containers.opening import open_tree
from fwi_torch.io.loading import load
from fwi_torch.io.measurement_file import save_measurement
from fwi_torch.io.medium_file import load_medium, save_medium
from fwi_torch.method import Method
from fwi_torch.parallel.sharding import process_group
from fwi_torch.phantoms import from_mapping
from fwi_torch.recording.recording import Lens
from fwi_torch.simulation.scan import checked_layout, simulate_scan
from fwi_torch.simulation.spectra import POINTS_PER_WAVELENGTH, simulate

Job = Callable[[], Measurement]


@dataclass(frozen=True)
class Settings:
    """The keys that a scenario has too, with their values for a file."""

    noise: float = 0.0
    seed: int = 0
    points_per_wavelength: float = POINTS_PER_WAVELENGTH
    echoes: bool | None = None

    def __post_init__(self) -> None:
        check_noise(self.noise, self.seed)


def run(config: Config, console: Console) -> None:
    with process_group(config["device"], timeout_of(config)) as device:
        on_first_rank(lambda: output_folder.check_free(config, [output_folder.MEASUREMENT]))
        job, truth = _job(config, device, console)
        with output_folder.own_folder(config, [output_folder.MEASUREMENT]) as folder:
            measurement = job()
            if is_first_rank():
                _write(folder, config, measurement, truth)
        console.say(f"Wrote {folder / output_folder.MEASUREMENT} after {console.seconds:.1f} s")


def _job(config: Config, device: torch.device, console: Console) -> tuple[Job, Medium | None]:
    """The checked work, and the truth to write beside its result."""
    given = {key: config[key] for key in asdict(Settings()) if config[key] is not None}
    maps = config["medium"]["path"]
    if not uses_scenario(config | {"medium": {}}):
        settings = from_mapping(Settings, given, "simulate")
        if maps is None:
            raise InputError("there are no maps to simulate on; give medium.path=MAPS beside data.path")
        source = load(*file_and_options(config))
        lens = source.echoes.recording.lens if source.echoes else None
        return _maps_job(maps, source, lens, settings, device, console), None
    scenario = from_mapping(Scenario, config["scenario"] | given, "scenario")
    if maps is not None:
        settings = Settings(**{key: getattr(scenario, key) for key in asdict(Settings())})
        source = replace(scenario.blank_measurement(), initial_speed=None)  # the scenario's shapes are not the maps'
        return _maps_job(maps, source, scenario.lens, settings, device, console), None
    scenario.require_memory(device)
    truth = scenario.truth()
    return lambda: simulate_scenario(scenario, truth, config["cache_dir"], device, console), truth


def _maps_job(
    path: str, source: Measurement, lens: Lens | None, settings: Settings, device: torch.device, console: Console
) -> Job:
    """The acquisition of `source`, on the maps in a file."""
    acquisition, background = source.acquisition, source.background
    medium = load_medium(path, background.attenuation)
    domain, options = medium.grid.domain, asdict(settings)
    check_units(acquisition, background, domain)
    if (echoes := options.pop("echoes")) is None:
        echoes = domain.ndim == 2 and choose_fit(source, Method())[0] == "tomography"
        console.say(f"Simulating {'traces' if echoes else 'spectra'}; echoes={str(not echoes).lower()} gives the other")

    def spectra() -> Measurement:
        with console.progress("Simulating") as bar:
            simulated = simulate(medium, acquisition, background, **options, device=device, progress=bar.reach)
        start = source.initial_speed if source.domain == domain else None
        return replace(simulated, mask=source.mask, initial_speed=start, speed_range=source.speed_range)

    def traces() -> Measurement:
        keys: dict[str, Any] = {"noise": settings.noise, "seed": settings.seed, "echogenicity": _echogenicity(path)}
        keys |= {"lens_thickness": lens.thickness, "lens_speed": lens.speed} if lens else {}
        on_device = replace(medium, speed=medium.speed.to(device))
        with console.progress("Simulating") as bar:
            scan = simulate_scan(on_device, acquisition, **keys, progress=bar.reach)
        keys = {"x_range": domain.x, "z_range": domain.z, "sound_speed": background.speed}
        return load(scan, keys | {"background_attenuation": background.attenuation})

    if echoes:
        checked_layout(domain, acquisition, device)
    return traces if echoes else spectra


def _echogenicity(path: str) -> np.ndarray | None:
    with open_tree(path) as root:
        return root.real("echogenicity")


def _write(folder: Path, config: Config, measurement: Measurement, truth: Medium | None) -> None:
    output_folder.write_config(folder, config)
    if truth is not None:
        save_medium(folder / output_folder.TRUTH, truth)
    save_measurement(folder / output_folder.MEASUREMENT, measurement)
