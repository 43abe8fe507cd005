"""fwi-invert: check everything, get the data, invert them, and write the run's folder."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path

from fwi_torch.analysis.metrics import check_covers
from fwi_torch.analysis.outline import Outline
from fwi_torch.api import check_inversion
from fwi_torch.app import output_folder
from fwi_torch.app.configuration import CONFIG_FILE, Config, read_yaml
from fwi_torch.app.console import Console
from fwi_torch.app.data_source import file_and_options, uses_scenario
from fwi_torch.app.outline_config import build_outlines
from fwi_torch.app.prior_config import build_prior
from fwi_torch.app.ranks import is_first_rank, on_first_rank, timeout_of
from fwi_torch.app.reference_config import build_reference
from fwi_torch.app.run_writer import RunWriter
from fwi_torch.app.scenario import Scenario
from fwi_torch.app.scenario_cache import simulate_scenario
from fwi_torch.checkpoint import resumed_method
from fwi_torch.cine import frame_checkpoint, invert_frames
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError
from fwi_torch.io.exports import check_exports
from fwi_torch.io.frames import Frames, load_frames
from fwi_torch.io.loading import load
from fwi_torch.io.medium_file import load_medium
from fwi_torch.io.options import are_several_frames
from fwi_torch.method import Method
from fwi_torch.parallel.sharding import process_group
from fwi_torch.phantoms import from_mapping
from fwi_torch.recording.bmode import BMode, form_bmode


def run(config: Config, console: Console) -> None:
    with process_group(config["device"], timeout_of(config)) as device, ExitStack() as held:
        precious = [output_folder.exported(suffix) for suffix in check_exports(config["export"])]
        resuming = on_first_rank(lambda: _check_folder(config, precious, console))
        method, prior, outlines = build_method(config), build_prior(config["prior"]), build_outlines(config["outline"])
        scenario = from_mapping(Scenario, config["scenario"], "scenario") if uses_scenario(config) else None
        frames = load_frames(*file_and_options(config)) if are_several_frames(config["data"].get("frame")) else None
        # A scenario is checked with blank data, before it is simulated. Only echoes must be there to be judged.
        measurement = (
            scenario.blank_measurement() if scenario else frames[0] if frames else load(*file_and_options(config))
        )
        truth = None if scenario else _truth(config, measurement)
        settings = {"calibration": config["calibration"], "device": device}
        if reference := build_reference(config):
            settings["reference"] = reference
        if initial := _initial(config, frames is not None):
            settings["initial"] = initial
        if scenario and scenario.echoes:
            scenario.require_memory(device)
            truth = scenario.truth()
            measurement = simulate_scenario(scenario, truth, config["cache_dir"], device, console)
        if resuming:
            method = resumed_method(method, measurement, _first_checkpoint(Path(config["resume"]), frames))
        pipeline = check_inversion(measurement, method, prior, **settings)
        if scenario and not scenario.echoes:
            highest = float(pipeline.description["frequencies"].max())  # the others would never be fitted
            scenario.require_memory(device, highest)
            truth = scenario.truth()
        _check_covered(pipeline.first.grid.domain, truth, outlines)

        place = {"output_dir": config["resume"] or config["output_dir"], "overwrite": resuming or config["overwrite"]}
        folder = held.enter_context(output_folder.own_folder(config | place, precious))
        if not resuming:
            on_first_rank(lambda: _start_afresh(folder, config))
        console.say(f"Writing to {folder}")
        console.say(pipeline.choice)
        if scenario and truth and not scenario.echoes:
            measurement = simulate_scenario(scenario, truth, config["cache_dir"], device, console, highest)
            pipeline = check_inversion(measurement, method, prior, **settings)

        writer = None
        if is_first_rank():
            bmode = _bmode(measurement) if pipeline.first.fit == "waveform" else None
            writer = RunWriter(folder, config, console, truth, bmode, outlines, frames.numbers if frames else ())
        callbacks = [writer.record] if writer else []
        try:
            if frames:
                del measurement, pipeline  # a loop holds one frame at a time
                settings |= {"checkpoint": folder / output_folder.FRAMES, "on_frame": writer and writer.record_frame}
                result = invert_frames(frames, method, prior, callbacks=callbacks, **settings)
            else:
                result = pipeline.run(callbacks, folder / output_folder.CHECKPOINT)
                del pipeline  # its fields make room for the figure
        except BaseException as error:
            if writer:
                writer.finish_early(error)
            raise
        if writer:
            writer.finish(result)


def build_method(config: Config) -> Method:
    keys = [field.name for field in fields(Method)]
    if unknown := [key for key in config["method"] if key not in keys]:
        raise InputError(f"method.{unknown[0]} is not a key; the keys are {', '.join(keys)}")
    return Method(**config["method"])


def _initial(config: Config, is_loop: bool) -> Medium | None:
    if (path := config["initial"]["path"]) is None:
        return None
    if is_loop:
        raise InputError(
            "initial.path starts one frame, and each frame of a loop starts from the last; pick one data.frame"
        )
    try:
        return load_medium(path)
    except InputError as error:
        raise InputError(f"initial.path: {error}") from error


def _truth(config: Config, measurement: Measurement) -> Medium | None:
    path = config["truth"]["path"]
    return None if path is None else load_medium(path, measurement.background.attenuation)


def _check_covered(domain: Domain, truth: Medium | None, outlines: dict[int, Outline]) -> None:
    if truth:
        check_covers(Grid.covering(domain, truth.grid.spacing[0]), truth.grid)
    failures = []
    for outline in outlines.values():
        try:
            outline.on(Grid.covering(domain, max(domain.lengths) / 40))
        except InputError as error:
            failures.append(error)
    if failures and len(failures) == len(outlines):  # one stray label loses no other
        raise failures[0]


def _bmode(measurement: Measurement) -> BMode | None:
    echoes = measurement.echoes
    return form_bmode(echoes, measurement.domain, measurement.background.speed) if echoes else None


def _check_folder(config: Config, precious: list[str], console: Console) -> bool:
    """Whether there is a run to continue."""
    if config["resume"] is None:
        output_folder.check_free(config, precious)
        return False
    folder = Path(config["resume"])
    if config["output_dir"] is not None and Path(config["output_dir"]).resolve() != folder.resolve():
        raise InputError(f"a resumed run writes to its own folder, {folder}; drop output_dir")
    if (folder / CONFIG_FILE).is_file():
        # Other frames have other checkpoints, so none would refuse them.
        old, new = (keys.get("data", {}).get("frame") for keys in (read_yaml(folder / CONFIG_FILE), config))
        if old != new and (are_several_frames(old) or are_several_frames(new)):
            raise InputError(f"data.frame was {old} and is now {new}; restore it, or use a new output_dir")
        return True
    # A run that was killed before it wrote anything can still be started again by its own command line.
    if "scenario" not in config and config["data"].get("path") is None:
        hint = "a sweep goes on with -m, and a study with fwi-study"
        raise InputError(f"{folder} holds no {CONFIG_FILE}, so there is no run to resume; {hint}")
    output_folder.check_free(config | {"output_dir": folder}, precious)
    console.warn(f"{folder} holds no run to resume, so this one starts from the beginning")
    return False


def _first_checkpoint(folder: Path, frames: Frames | None) -> Path:
    if frames is None:
        return folder / output_folder.CHECKPOINT
    return frame_checkpoint(folder / output_folder.FRAMES, frames.numbers[0])


def _start_afresh(folder: Path, config: Config) -> None:
    output_folder.remove_inversion(folder)
    output_folder.write_config(folder, config)
