"""Which arguments a user's model takes beside the image."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

NOISE_NAMES = ("sigma", "noise_level", "ths")  # deepinv's TV, TGV and wavelet denoisers use the last
PROGRESS = "progress"
# Where wrappers that pass every argument on keep their model: torch.compile, DataParallel and
# DistributedDataParallel, and deepinv's EquivariantDenoiser.
WRAPPED = ("_orig_mod", "module", "denoiser")
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)


def noise_argument(model: Callable[..., Any]) -> inspect.Parameter | None:
    """The argument through which a denoiser takes the noise level, if it has one."""
    others = [argument for argument in _free_arguments(model)[1:] if argument.name != PROGRESS]
    return next((a for a in others if a.name in NOISE_NAMES or a.default is a.empty), None)


def takes_progress(model: Callable[..., Any]) -> bool:
    """Whether the model has an argument named `progress`."""
    return any(argument.name == PROGRESS for argument in _free_arguments(model))


def _free_arguments(model: Callable[..., Any]) -> list[inspect.Parameter]:
    """The named arguments of the innermost model, without those that the user has fixed."""
    if isinstance(model, functools.partial):
        return [a for a in _free_arguments(model.func)[len(model.args) :] if a.name not in model.keywords]
    try:
        arguments = list(inspect.signature(getattr(model, "forward", model)).parameters.values())
    except ValueError:  # a builtin
        return []
    inner = next((getattr(model, name) for name in WRAPPED if callable(getattr(model, name, None))), None)
    if inner is not None and (hasattr(model, "_orig_mod") or _passes_on(arguments)):
        return _free_arguments(inner)
    fixed = ["ths"] if getattr(model, "ths", None) is not None else []  # as in deepinv's TVDenoiser(ths=0.1)
    return [a for a in arguments if a.kind not in VARIADIC and a.name not in fixed]


def _passes_on(arguments: list[inspect.Parameter]) -> bool:
    """Whether they name the image at most, and take any keyword."""
    kinds = [argument.kind for argument in arguments]
    return inspect.Parameter.VAR_KEYWORD in kinds and all(kind in VARIADIC for kind in kinds[1:])
