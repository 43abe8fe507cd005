"""Where a run stands, as plain tensors and numbers, with a record of the run that it belongs to."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, astuple, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from fwi_torch.core.measurement import Measurement, Reference
from fwi_torch.errors import InputError
from fwi_torch.io.checkpoint_file import load_checkpoint, save_checkpoint
from fwi_torch.io.result_file import estimate_as_plain, estimate_from_plain
from fwi_torch.method import Method
from fwi_torch.parallel.serialisation import from_plain, state_as_plain, to_plain
from fwi_torch.parallel.sharding import Shards
from fwi_torch.priors.base import Prior
from fwi_torch.priors.trained import TrainedPrior
from fwi_torch.stage import Estimate, Position, Stage

SAME_WITHIN = 1e-3  # a simulation repeated on other hardware differs by less
# The first is recorded as it was resolved, and a resume may set the others.
FREE_KEYS = ("fit", "tomography_steps", "lag_continuation")


Stages = Mapping[str, Stage[Any]]
Migration = Callable[[dict[str, Any], Stages, Estimate], Position]


def save(path: Path | None, description: dict[str, Any], stages: Stages, at: Position) -> None:
    """On rank 0, and only if there is a path."""
    if path is not None and Shards.current().rank == 0:
        estimate = {**estimate_as_plain(at.estimate), "parts": to_plain(at.estimate.parts)}
        packed = {"stage": list(stages)[at.stage], "estimate": estimate, "state": state_as_plain(at.state)}
        save_checkpoint(path, description, at._asdict() | packed)


def resume(
    path: Path | None,
    description: dict[str, Any],
    stages: Stages,
    first: Estimate,
    device: torch.device,
    migrate: Migration | None,
) -> Position:
    """Where the checkpoint left off, or the start if there is none. `migrate` reads one that counts its stages."""
    if path is None or (found := _read_on_rank_0(path)) is None:
        return Position(0, 0, first)
    check_same_run(found[0], description)
    stage = (saved := found[1]).get("stage")
    if migrate and not isinstance(stage, str):
        at = migrate(saved, stages, first)
    elif isinstance(stage, str) and stage not in stages:
        raise InputError(f"the checkpoint is of another run: it has a stage {stage!r}; use a new output_dir")
    else:
        stored = saved["estimate"]
        estimate = replace(estimate_from_plain(stored), parts=from_plain(stored["parts"], device))
        index = list(stages).index(stage) if isinstance(stage, str) else saved["stage"]
        at = Position(index, saved["steps"], estimate, saved["state"], saved.get("priors"))
    if at.state is None:
        return at
    return at._replace(
        state=replace(list(stages.values())[at.stage].start(at.estimate), **from_plain(at.state, device))
    )


def resumed_method(method: Method, measurement: Measurement, path: Path | None) -> Method:
    """The method with the fit that its checkpoint began, if it leaves the choice open."""
    found = _read_on_rank_0(path) if path and method.fit == "auto" and measurement.echoes else None
    return replace(method, fit=found[0]["fit"]) if found else method


def describe_run(
    measurement: Measurement, method: Method, priors: Sequence[Prior | TrainedPrior], calibration: str
) -> dict[str, Any]:
    """Everything that decides the result, under the names that the user knows."""
    acquisition = measurement.acquisition
    run = {
        "frequencies": acquisition.frequencies,
        "element_positions": acquisition.probe.positions,
        "element_width": acquisition.probe.width,
        "element_height": acquisition.probe.height,
        "tx_delays": acquisition.delays,
        "tx_apodization": acquisition.apodization,
        "background_speed": measurement.background.speed,
        "background_attenuation": measurement.background.attenuation,
        **{f"{name}_range": edges for name, edges in asdict(measurement.domain).items()},
        "initial_speed": measurement.initial_speed,
        "speed_range": measurement.speed_range,
        "mask": measurement.mask,
        "data": measurement.data,
        **{f"method.{name}": value for name, value in asdict(method).items() if name not in FREE_KEYS},
        "calibration": calibration,
        "prior": [prior.name for prior in priors],
    }
    for index, prior in enumerate(priors):
        for name, value in vars(prior).items():
            if isinstance(value, nn.Module):
                value = torch.tensor([float(weights.double().norm()) for weights in value.state_dict().values()])
            if isinstance(value, int | float | str | Tensor):
                run[f"prior[{index}].{name}"] = value
    return {
        name: value.detach().cpu().contiguous() if isinstance(value, Tensor) else value for name, value in run.items()
    }


def describe_scan(measurement: Measurement, reference: Reference | None) -> dict[str, Any]:
    """What decides tomography's result beside `describe_run`."""
    assert measurement.echoes is not None
    recording = measurement.echoes.recording
    scan: dict[str, Any] = {"lens": recording.lens and astuple(recording.lens)}
    scan["elevation_focus"] = recording.elevation_focus
    scan["reference.path"] = reference and reference.measurement.data.cpu()
    if reference:
        scan |= {"reference.speed": reference.speed, "reference.attenuation": reference.attenuation}
    return scan


def check_same_run(saved: dict[str, Any], current: dict[str, Any]) -> None:
    """Refuse a checkpoint of another run, naming the first difference. Settings are named before data."""
    for name in sorted(
        saved.keys() & current.keys(), key=lambda name: (name != "prior", not name.startswith("method."), name)
    ):
        old, new = saved[name], current[name]
        if isinstance(old, Tensor) and isinstance(new, Tensor) and old.shape == new.shape:
            old, new = old.to(torch.complex128), new.to(torch.complex128)
            if (old - new).norm() <= SAME_WITHIN * old.norm():
                continue
        elif not isinstance(old, Tensor) and not isinstance(new, Tensor) and old == new:
            continue
        values = "differs" if isinstance(old, Tensor) or isinstance(new, Tensor) else f"was {old!r} and is now {new!r}"
        raise InputError(f"the checkpoint is of another run: {name} {values}; restore it, or use a new output_dir")


def _read_on_rank_0(path: Path) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """Ranks need not share a file system, and all must fail together."""
    shards = Shards.current()
    found: tuple[dict[str, Any], dict[str, Any]] | InputError | None = None
    if shards.rank == 0 and path.exists():
        try:
            found = load_checkpoint(path)
        except InputError as error:
            found = error
    found = shards.share(found)
    if isinstance(found, InputError):
        raise found
    return found
