"""`invert`: the whole inversion as one call."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
import yaml

from fwi_torch.app.config_folder import config_folder
from fwi_torch.app.result import Result
from fwi_torch.errors import FwiWarning, InputError, PriorError
from fwi_torch.inversion.checkpoint import check_same_run, pack, unpack
from fwi_torch.inversion.loop import Inversion
from fwi_torch.inversion.method import Method
from fwi_torch.inversion.reconstruction import Callback
from fwi_torch.inversion.schedule import is_one_sided
from fwi_torch.io.checkpoint_file import load_checkpoint, save_checkpoint
from fwi_torch.io.prior_file import load_prior
from fwi_torch.measurement import Measurement
from fwi_torch.priors.base import Prior
from fwi_torch.priors.learned import Denoiser
from fwi_torch.priors.trained import SHIPPED_WEIGHTS, TrainedPrior
from fwi_torch.sharding import Shards, resolve_device

PriorLike = Prior | Callable[..., torch.Tensor] | str | os.PathLike[str]


def load_method(name: str) -> Method:
    """One of the named methods: "default", "fast", "paper" or "basic". `dataclasses.replace` changes a key."""
    files = {path.stem: path for path in (config_folder() / "method").glob("*.yaml")}
    if name not in files:
        raise InputError(f"method is {name!r}; give one of {', '.join(sorted(files))}")
    keys = yaml.safe_load(files[name].read_text(encoding="utf-8"))
    parents = [vars(load_method(parent)) for parent in keys.pop("defaults", []) if parent != "_self_"]
    return Method(**{**(parents[0] if parents else {}), **keys})


def invert(
    measurement: Measurement,
    method: str | Method = "default",
    prior: PriorLike | Sequence[PriorLike] | None = None,
    *,
    calibration: str | None = None,
    device: str | torch.device | None = None,
    callbacks: Sequence[Callback] = (),
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Recover speed and attenuation. Under `torch.distributed`, call it on every rank.

    Args:
        measurement: The data and their geometry.
        method: A name or a `Method`.
        prior: None or "tv" for the method's total variation; "learned" for that and then the shipped network, or
            the `Path` of a retrained one; a `Prior`; a module or function, taken as a `Denoiser`; or a list of
            these, which then act together.
        calibration: "none", "source" (a gain per frequency) or "elements" (also one per element).
            None means "source" for uncalibrated data, else "none".
        device: Where to work. None means where the data are.
        callbacks: Each is called with a `StepReport` after every step.
        checkpoint: A file written after every step. If it exists, the run goes on from it.

    Raises:
        InputError: Before any long work, for bad settings or a problem that does not fit in memory.
        PriorError: When a prior fails. Its `result` holds the last good iterate.
    """
    inversion = check_inversion(measurement, method, prior, calibration=calibration, device=device)
    problem, shards = inversion.problem, Shards.current()
    run = inversion.description()
    state = inversion.start()
    if checkpoint is not None and (saved := _read_on_rank_0(Path(checkpoint), shards)):
        check_same_run(saved[0], run)
        state = unpack(saved[1], problem.device)
    _warn(inversion.doubts)
    while not inversion.is_finished(state):
        try:
            state, report = inversion.step(state)
        except PriorError as error:
            error.result = Result.of(inversion.result(state))
            raise
        if checkpoint is not None and shards.rank == 0:
            save_checkpoint(Path(checkpoint), run, pack(state))
        for callback in callbacks:
            callback(report)
    result = Result.of(inversion.result(state))
    _warn(result.warnings[len(inversion.doubts) :])
    return result


def check_inversion(
    measurement: Measurement,
    method: str | Method = "default",
    prior: PriorLike | Sequence[PriorLike] | None = None,
    *,
    calibration: str | None = None,
    device: str | torch.device | None = None,
) -> Inversion:
    """Set up what `invert` would run, and raise what it would raise, without solving anything."""
    method = method if isinstance(method, Method) else load_method(method)
    priors: list[Prior] = []
    tv, learned = method.total_variation(is_one_sided(measurement)), None
    for entry in prior if isinstance(prior, Sequence) and not isinstance(prior, str) else [prior]:
        if entry is None or entry == "tv":
            priors += filter(None, [tv])
        elif entry == "learned" or isinstance(entry, os.PathLike):
            learned = _trained(measurement, Path(entry) if isinstance(entry, os.PathLike) else SHIPPED_WEIGHTS)
        elif isinstance(entry, str):
            raise InputError(f'prior is {entry!r}; give "tv", "learned", a Path, a Prior, an nn.Module or a function')
        else:
            priors.append(entry if isinstance(entry, Prior) else Denoiser(entry))
    if learned and tv and not priors:  # it refines what another prior has found
        priors.append(tv)
    calibration = calibration or ("none" if measurement.calibrated else "source")
    device = resolve_device(device or measurement.data.device)
    return Inversion(measurement, method, priors, calibration, device, learned)


def _trained(measurement: Measurement, path: Path) -> TrainedPrior:
    try:
        return TrainedPrior(measurement, *load_prior(path))
    except (RuntimeError, AttributeError, TypeError) as error:
        raise InputError(f"prior.weights: {path} holds another network; train it again with fwi-train-prior") from error


def _read_on_rank_0(path: Path, shards: Shards) -> tuple[dict, dict] | None:
    """Ranks need not share a file system, and all must fail together."""
    found: tuple[dict, dict] | InputError | None = None
    if shards.rank == 0 and path.exists():
        try:
            found = load_checkpoint(path)
        except InputError as error:
            found = error
    found = shards.share(found)
    if isinstance(found, InputError):
        raise found
    return found


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, FwiWarning, stacklevel=3)
