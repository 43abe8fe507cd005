"""`invert`: the whole inversion as one call."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import yaml

from fwi_torch.checkpoint import describe_run, resumed_method
from fwi_torch.choice import choose_fit
from fwi_torch.config_folder import config_folder
from fwi_torch.errors import InputError
from fwi_torch.grid import Grid
from fwi_torch.inversion.loop import Inversion, WaveformFit
from fwi_torch.inversion.schedule import is_one_sided
from fwi_torch.io.prior_file import load_prior
from fwi_torch.measurement import Measurement
from fwi_torch.method import Method
from fwi_torch.pipeline import Pipeline
from fwi_torch.priors.base import Prior
from fwi_torch.priors.learned import Denoiser
from fwi_torch.priors.trained import SHIPPED_WEIGHTS, TrainedPrior
from fwi_torch.regrid import regrid
from fwi_torch.resources import require_memory
from fwi_torch.result import Result
from fwi_torch.sharding import resolve_device
from fwi_torch.stage import Callback, Estimate, Stage
from fwi_torch.stages.tomography.stage import Tomography
from fwi_torch.stages.tomography.variation import open_variation

PriorLike = Prior | Callable[..., torch.Tensor] | str | os.PathLike[str]


def load_method(name: str) -> Method:
    """A method of `configs/method`, such as "default", "fast" or "paper". `dataclasses.replace` changes a key."""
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
    path = None if checkpoint is None else Path(checkpoint)
    method = resumed_method(method if isinstance(method, Method) else load_method(method), measurement, path)
    return check_inversion(measurement, method, prior, calibration=calibration, device=device).run(callbacks, path)


def check_inversion(
    measurement: Measurement,
    method: str | Method = "default",
    prior: PriorLike | Sequence[PriorLike] | None = None,
    *,
    calibration: str | None = None,
    device: str | torch.device | None = None,
) -> Pipeline:
    """Set up what `invert` would run, and raise what it would raise, without solving anything."""
    method = method if isinstance(method, Method) else load_method(method)
    device = resolve_device(device or measurement.data.device)
    entries = list(prior) if isinstance(prior, Sequence) and not isinstance(prior, str) else [prior]
    weights = [entry for entry in entries if entry == "learned" or isinstance(entry, os.PathLike)]
    waveform_only = "trained prior" if weights else "gains to calibrate" if calibration not in (None, "none") else None
    fit, reason = choose_fit(measurement, method, waveform_only)
    first = replace(_uniform(measurement), fit=fit)
    if fit == "tomography":
        if waveform_only:
            raise InputError(f"tomography has no {waveform_only}; drop that setting, or use method=waveform")
        priors = _priors(entries, open_variation(method))
        tomography = Tomography(measurement, method, priors, device)
        require_memory(tomography.memory(), device, "narrow data.z_range or data.band")
        stages: list[Stage[Any]] = [tomography]
        description, known = describe_run(measurement, method, priors, "none"), tomography.warnings
        first = _on(first, tomography.grid)
    else:
        learned = _trained(measurement, weights[-1]) if weights else None
        tv = method.total_variation(is_one_sided(measurement))
        priors = _priors([entry for entry in entries if entry not in weights], tv)
        if learned and tv and not priors:  # it refines what another prior has found
            priors.append(tv)
        calibration = calibration or ("none" if measurement.calibrated else "source")
        inversion = Inversion(measurement, method, priors, calibration, device, learned)
        stages, description, known = [WaveformFit(inversion)], inversion.description(), tuple(inversion.doubts)
    choice = f"{'Echo tomography' if fit == 'tomography' else 'The waveform fit'}, because {reason}"
    return Pipeline(stages, replace(first, warnings=known), device, {**description, "fit": fit}, choice)


def _uniform(measurement: Measurement) -> Estimate:
    """What is known before any fit: the starting map, or else the background."""
    background, (count, _, receivers) = measurement.background, measurement.data.shape
    speed = measurement.initial_speed
    speed = torch.full((2,) * measurement.domain.ndim, background.speed, device="cpu") if speed is None else speed.cpu()
    return Estimate(
        Grid(measurement.domain, tuple(speed.shape)),
        speed,
        torch.full_like(speed, background.attenuation),
        torch.zeros_like(speed),
        1.0,
        measurement.acquisition.frequencies,
        speed.new_ones(count, receivers, dtype=torch.complex64),
        finished=False,
    )


def _on(estimate: Estimate, grid: Grid) -> Estimate:
    speed, attenuation, confidence = (
        regrid(values, estimate.grid, grid).float()
        for values in (estimate.speed, estimate.attenuation, estimate.confidence)
    )
    return replace(estimate, grid=grid, speed=speed, attenuation=attenuation, confidence=confidence)


def _priors(entries: Sequence[PriorLike | None], tv: Prior | None) -> list[Prior]:
    priors: list[Prior] = []
    for entry in entries:
        if entry is None or entry == "tv":
            priors += filter(None, [tv])
        elif isinstance(entry, str | os.PathLike):
            raise InputError(f'prior is {entry!r}; give "tv", "learned", a Path, a Prior, an nn.Module or a function')
        else:
            priors.append(entry if isinstance(entry, Prior) else Denoiser(entry))
    return priors


def _trained(measurement: Measurement, entry: PriorLike | None) -> TrainedPrior:
    path = Path(entry) if isinstance(entry, os.PathLike) else SHIPPED_WEIGHTS
    try:
        return TrainedPrior(measurement, *load_prior(path))
    except (RuntimeError, AttributeError, TypeError) as error:
        raise InputError(f"prior.weights: {path} holds another network; train it again with fwi-train-prior") from error
