"""The `prior` config group, turned into the argument of `invert`."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from fwi_torch.api import PriorLike
from fwi_torch.errors import InputError
from fwi_torch.priors.learned import Denoiser, Energy, Generator

KINDS = {"denoiser": Denoiser, "energy": Energy, "generator": Generator}
SETTINGS = ("scale", "offset", "strength")
KEYS = ("tv", "kind", "model", "weights", *SETTINGS, "blend")


def build_prior(config: Mapping[str, Any]) -> list[PriorLike]:
    """The priors that a config names. A user's own file need give only `model`."""
    if unknown := [key for key in config if key not in KEYS]:
        raise InputError(f"prior.{unknown[0]} is not a key; the keys are {', '.join(KEYS)}")
    priors: list[PriorLike] = ["tv"] if config.get("tv") else []
    if set(config) == {"tv"}:
        return priors
    kind = config.get("kind", "denoiser")
    weights = None if config.get("weights") is None else Path(str(config["weights"])).expanduser()
    if kind == "learned":
        if unused := [key for key in config if key not in ("tv", "kind", "weights")]:
            raise InputError(f"prior.{unused[0]} does not apply to the learned prior; drop it, or use prior=custom")
        return [*priors, weights or "learned"]
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"prior.kind is {kind!r}; give one of {', '.join(KINDS)}, learned")
    model = _instantiate(config.get("model"))
    if weights is not None:
        _load_weights(model, weights)
    settings = (*SETTINGS, "blend") if kind == "denoiser" else SETTINGS
    return [*priors, KINDS[kind](model, **{key: config[key] for key in settings if key in config})]


def _instantiate(config: object) -> Any:
    from hydra.utils import instantiate

    if not isinstance(config, Mapping) or not config.get("_target_"):
        raise InputError("prior.model._target_ is not set; name a class, such as my_package.Denoiser")
    try:
        # Seeded, so that random initial weights are the same on every rank and after a resume.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return instantiate(config, _convert_="all")
    except Exception as error:  # the user's class may raise anything
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"prior.model could not be made from {config['_target_']}: {cause}") from error


def _load_weights(model: Any, path: Path) -> None:
    if not isinstance(model, nn.Module):
        raise InputError("prior.weights is set, but prior.model is not an nn.Module; unset one of them")
    if not path.is_file():
        raise InputError(f"prior.weights names {path}, which does not exist")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch.load raises many kinds on a damaged file
        raise InputError(
            f"prior.weights: {path} is not plain tensors; save it with torch.save(model.state_dict())"
        ) from error
    try:
        model.load_state_dict(stored.get("state_dict", stored))
    except (RuntimeError, AttributeError, TypeError) as error:
        raise InputError(f"prior.weights does not fit prior.model: {' '.join(str(error).split())}") from error
