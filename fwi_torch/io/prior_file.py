"""A trained prior's file: its weights in half precision, and the setup that it suits. Loading it runs no code."""

from __future__ import annotations

from pathlib import Path

import torch
from torch import Tensor

from fwi_torch.errors import InputError
from fwi_torch.io.atomic import atomic_write

FORMAT_VERSION = 1


def save_prior(path: Path, weights: dict[str, Tensor], setup: dict[str, float]) -> None:
    halves = {name: value.detach().to("cpu", torch.float16) for name, value in weights.items()}
    with atomic_write(path) as file:
        torch.save({"format_version": FORMAT_VERSION, "state_dict": halves, "setup": setup}, file)


def load_prior(path: Path) -> tuple[dict[str, Tensor], dict[str, float]]:
    """The weights and the setup."""
    if not path.is_file():
        raise InputError(f"prior.weights names {path}, which does not exist")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        version, weights, setup = stored["format_version"], stored["state_dict"], stored["setup"]
    except Exception as error:  # torch.load raises many kinds on a damaged file
        raise InputError(
            f"prior.weights: {path} is damaged, or is not from fwi-train-prior; your own network goes with prior=custom"
        ) from error
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}, but this release reads {FORMAT_VERSION}; upgrade")
    return weights, setup
