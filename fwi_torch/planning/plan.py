"""From a measurement and the caller's settings to a pipeline."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from fwi_torch.checkpoint import describe_run, describe_scan
from fwi_torch.choice import choose_fit
from fwi_torch.core.grid import Grid
from fwi_torch.core.measurement import Measurement, Reference, detached_start
from fwi_torch.core.medium import Medium
from fwi_torch.core.regrid import regrid
from fwi_torch.errors import InputError
from fwi_torch.io.prior_file import load_prior
from fwi_torch.method import Method
from fwi_torch.parallel.memory import require_memory
from fwi_torch.parallel.sharding import Shards
from fwi_torch.pipeline import Pipeline
from fwi_torch.planning.old_checkpoints import waveform_position
from fwi_torch.planning.refusal import check_recording
from fwi_torch.planning.time_convention import check_time_convention
from fwi_torch.planning.unused_keys import unused_keys
from fwi_torch.priors.base import Prior
from fwi_torch.priors.learned import Denoiser
from fwi_torch.priors.trained import SHIPPED_WEIGHTS, TrainedPrior
from fwi_torch.stage import Estimate, Stage
from fwi_torch.tomography.stage import Tomography
from fwi_torch.tomography.variation import open_variation
from fwi_torch.waveform.bands import is_one_sided
from fwi_torch.waveform.plan import waveform_stages
from fwi_torch.waveform.problem import Misfit
from fwi_torch.waveform.warnings import warnings_before

PriorLike = Prior | Callable[..., torch.Tensor] | str | os.PathLike[str]
MOST_START_CELLS = 400  # along a side; no mesh is finer
REMEDIES = {
    "tomography": "narrow data.z_range or data.band",
    "waveform": "shrink x_range or z_range, lower method.highest_frequency, or add GPUs",
}


def plan(
    measurement: Measurement,
    method: Method,
    entries: Sequence[PriorLike | None],
    calibration: str | None,
    device: torch.device,
    misfit: Misfit | None,
    before: Sequence[Stage[Any]],
    after: Sequence[Stage[Any]],
    reference: Reference | None = None,
) -> Pipeline:
    """`invert` explains the arguments. `entries` are the priors."""
    if method.speed_range and not method.speed_range[0] <= measurement.background.speed <= method.speed_range[1]:
        raise InputError(f"method.speed_range is {method.speed_range}; give two speeds in m/s around the background's")
    weights = [entry for entry in entries if entry == "learned" or isinstance(entry, os.PathLike)]
    asked = {
        "trained prior (prior=learned)": weights,
        f"gains to calibrate (calibration={calibration})": calibration not in (None, "none"),
        "other misfit (misfit=)": misfit,
    }
    waveform_only = next((name for name, given in asked.items() if given), None)
    fit, reason = choose_fit(measurement, method)
    check_recording(measurement, method, fit, reason)
    stages: dict[str, Stage[Any]]
    if fit == "tomography":
        if waveform_only:
            raise InputError(f"tomography has no {waveform_only}; drop that setting, or use method=waveform")
        priors = _priors(entries, open_variation(method))
        tomography = Tomography(measurement, method, priors, device, reference)
        stages, migrate = {"tomography": tomography}, None
        first, known = _first_estimate(measurement, tomography.grid), tomography.warnings
        description = describe_run(measurement, method, priors, "none") | describe_scan(measurement, reference)
    else:
        if reference:
            raise InputError(f"only tomography takes a reference scan, and this is the waveform fit, because {reason}")
        if weights and misfit:
            raise InputError("the learned prior integrates Gaussian noise out, so it takes no misfit; drop one of them")
        learned = [_trained(measurement, entry) for entry in weights[-1:]]
        tv = method.total_variation(is_one_sided(measurement))
        # The learned prior refines what another has found.
        priors = _priors([entry for entry in entries if entry not in weights] or ["tv"] * len(learned), tv)
        calibration = calibration or ("none" if measurement.calibrated else "source")
        problem, stages, priors = waveform_stages(
            measurement, method, priors, calibration, device, next(iter(learned), None), misfit
        )
        first, known = _first_estimate(measurement), warnings_before(problem.stated)
        known += [warning for prior in learned for warning in prior.doubts]
        description = describe_run(problem.stated, problem.method, [*priors, *learned], calibration)
        migrate = partial(waveform_position, problem)
    known += [warning for prior in priors for warning in prior.doubts]
    description |= {"before": [_name(stage) for stage in before], "after": [_name(stage) for stage in after]}
    description |= {"fit": fit, "misfit": misfit and _name(misfit), "stages": [_name(s) for s in (*before, *after)]}
    pipeline = Pipeline(
        [*before, *stages.values(), *after],
        [
            *(f"before {index}" for index in range(len(before))),
            *stages,
            *(f"after {index}" for index in range(len(after))),
        ],
        replace(first, fit=fit, warnings=tuple(known)),
        device,
        description,
        f"{'Echo tomography' if fit == 'tomography' else 'The waveform fit'}, because {reason}",
        migrate,
        priors=priors,
        unused_keys=unused_keys(method, stages, priors),
    )
    memory = pipeline.memory
    with Shards.current().together():
        require_memory(memory, device, REMEDIES[fit])
    if method.fit == "auto" and measurement.echoes is None:  # a domain that is far too large would mislead it
        check_time_convention(measurement)
    return pipeline


def started_from(measurement: Measurement, initial: Estimate | Medium | None) -> Measurement:
    """The measurement whose starting map is a result's or a medium's speed. Beyond its domain, its border goes on."""
    if initial is None:
        return measurement
    domain = measurement.domain
    if not isinstance(initial, Estimate | Medium):
        raise InputError(f"initial is a {type(initial).__name__}; give a Result or a Medium, as Result.load returns it")
    if initial.grid.ndim != domain.ndim:
        raise InputError(
            f"the initial map is {initial.grid.ndim}D, but the domain is {domain.ndim}D; give one that matches"
        )
    if any(
        high <= first or low >= last
        for (low, high), (first, last) in zip(initial.grid.domain.ranges, domain.ranges, strict=True)
    ):
        raise InputError(
            f"the initial map covers {initial.grid.domain}, which lies outside {domain}; give its axes in m"
        )
    cells = [
        max(step, length / MOST_START_CELLS) for step, length in zip(initial.grid.spacing, domain.lengths, strict=True)
    ]
    speed = regrid(detached_start(initial.speed), initial.grid, Grid.covering(domain, cells))
    return replace(measurement, initial_speed=speed.float())


def _name(given: object) -> str:
    return getattr(given, "__name__", type(given).__name__)


def _first_estimate(measurement: Measurement, grid: Grid | None = None) -> Estimate:
    """What is known before any fit: the starting map, or else the background."""
    background, (count, _, receivers) = measurement.background, measurement.data.shape
    uniform = torch.full((2,) * measurement.domain.ndim, background.speed, dtype=torch.float32, device="cpu")
    speed = uniform if measurement.initial_speed is None else measurement.initial_speed.cpu()
    own = Grid(measurement.domain, tuple(speed.shape))
    speed = speed if grid is None else regrid(speed, own, grid).float()
    attenuation, gains = torch.full_like(speed, background.attenuation), speed.new_ones(count, receivers) + 0j
    frequencies = measurement.acquisition.frequencies
    return Estimate(grid or own, speed, attenuation, torch.zeros_like(speed), 1.0, frequencies, gains, finished=False)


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
