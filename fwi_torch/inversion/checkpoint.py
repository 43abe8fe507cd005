"""The state as plain tensors and numbers, with a record of the run that it belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

import torch
from torch import Tensor, nn

from fwi_torch.errors import InputError
from fwi_torch.inversion.method import Method
from fwi_torch.inversion.state import State
from fwi_torch.measurement import Measurement
from fwi_torch.priors.base import Prior
from fwi_torch.priors.trained import TrainedPrior
from fwi_torch.regions.shapes import Interface, Lesion, Region

KINDS: dict[str, type[Lesion | Interface]] = {"Lesion": Lesion, "Interface": Interface}
SAME_WITHIN = 1e-3  # a simulation repeated on other hardware differs by less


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
        **{f"method.{name}": value for name, value in asdict(method).items()},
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


def check_same_run(saved: dict[str, Any], current: dict[str, Any]) -> None:
    """Refuse a checkpoint of another run, naming the first difference. Settings are named before data."""
    for name in sorted(saved.keys() & current.keys(), key=lambda name: (not name.startswith("method."), name)):
        old, new = saved[name], current[name]
        if isinstance(old, Tensor) and isinstance(new, Tensor) and old.shape == new.shape:
            old, new = old.to(torch.complex128), new.to(torch.complex128)
            if (old - new).norm() <= SAME_WITHIN * old.norm():
                continue
        elif not isinstance(old, Tensor) and not isinstance(new, Tensor) and old == new:
            continue
        values = "differs" if isinstance(old, Tensor) or isinstance(new, Tensor) else f"was {old!r} and is now {new!r}"
        raise InputError(f"the checkpoint is of another run: {name} {values}; restore it, or use a new output_dir")


def pack(value: Any) -> Any:
    """A `State` as nested dicts and lists of CPU tensors and numbers."""
    if isinstance(value, State):
        return {field.name: pack(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Region):
        return [type(value.kind).__name__, asdict(value.kind), value.values.cpu(), *value[2:]]
    if isinstance(value, dict):
        return {name: pack(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [pack(entry) for entry in value]
    return value.cpu() if isinstance(value, Tensor) else value


def unpack(packed: dict[str, Any], device: torch.device) -> State:
    """The inverse of `pack`, on a device."""
    values: dict[str, Any] = {name: v.to(device) if isinstance(v, Tensor) else v for name, v in packed.items()}
    values["regions"] = [
        Region(KINDS[kind](**shape), v.to(device), *rest) for kind, shape, v, *rest in packed["regions"]
    ]
    values["splits"] = [{name: value.to(device) for name, value in split.items()} for split in packed["splits"]]
    values["learned"] = {name: value.to(device) for name, value in packed.get("learned", {}).items()}
    for name in ("imaged", "best"):
        values[name] = packed[name] and unpack(packed[name], device)
    return State(**values)
