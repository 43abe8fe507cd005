"""fwi-train-prior: train the learned prior for the array of a scenario or a file."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import mean

from fwi_torch.app import output_folder
from fwi_torch.app.configuration import Config, compose_config
from fwi_torch.app.console import Console
from fwi_torch.app.data_source import file_and_options, uses_scenario
from fwi_torch.app.event_file import EventFile
from fwi_torch.app.scenario import Scenario
from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import InputError
from fwi_torch.io.loading import load
from fwi_torch.io.prior_file import save_prior
from fwi_torch.parallel.sharding import resolve_device
from fwi_torch.phantoms import from_mapping
from fwi_torch.priors.trained import describe_setup, network_grid
from fwi_torch.training.trainer import train

SHIPPED_SETUP = "+scenario=solid_cyst"
LOGGED_STEPS = 50  # in one point of the log


@dataclass(frozen=True)
class Settings:
    steps: int
    seed: int

    def __post_init__(self) -> None:
        if self.steps < 1 or not 0 <= self.seed < 2**63:
            raise InputError(f"steps and seed are {self.steps} and {self.seed}; give 1 or more, and 0 or more")


def run(config: Config, console: Console) -> None:
    output_folder.check_free(config, [output_folder.PRIOR])
    settings = from_mapping(Settings, {key: config[key] for key in ("steps", "seed")}, "train_prior")
    measurement, device = _setup(config), resolve_device(config["device"])
    network_grid(measurement)  # refuses 3D
    recent: list[dict[str, float]] = []
    with output_folder.own_folder(config, [output_folder.PRIOR]) as folder, console.progress("Training") as bar:
        output_folder.write_config(folder, config)
        console.say(f"Writing to {folder}")
        log = EventFile(folder / output_folder.TENSORBOARD)

        def report(step: int, losses: dict[str, float]) -> None:
            recent.append(losses)
            if len(recent) == LOGGED_STEPS or step == settings.steps:
                means = {name: mean(entry[name] for entry in recent) for name in losses}
                recent.clear()
                log.add_scalars({f"loss/{name}": loss for name, loss in means.items()}, step)
                bar.reach(step / settings.steps, f"loss {sum(means.values()):.3f}")

        network = train(measurement, settings.steps, settings.seed, device, report)
        save_prior(folder / output_folder.PRIOR, network.state_dict(), describe_setup(measurement))
    console.say(f"Done after {console.seconds:.0f} s; use prior=learned prior.weights={folder / output_folder.PRIOR}")


def _setup(config: Config) -> Measurement:
    if "scenario" not in config and config["data"].get("path") is None:
        config = compose_config("train_prior", [SHIPPED_SETUP])
    if uses_scenario(config):
        return from_mapping(Scenario, config["scenario"], "scenario").blank_measurement()
    return load(*file_and_options(config))
