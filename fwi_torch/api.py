"""`invert`: the whole inversion as one call."""

from __future__ import annotations

import math
import os
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from fwi_torch.checkpoint import resumed_method
from fwi_torch.core.grid import Grid
from fwi_torch.core.measurement import Measurement, Reference
from fwi_torch.core.medium import Medium
from fwi_torch.errors import LAYER, InputError
from fwi_torch.io.loading import load
from fwi_torch.method import Method, load_method
from fwi_torch.parallel.agreement import REMEDY, are_alike
from fwi_torch.parallel.sharding import Group, resolve_device
from fwi_torch.physics.operator import setup_values
from fwi_torch.pipeline import Pipeline, running
from fwi_torch.planning.plan import PriorLike, plan, started_from
from fwi_torch.priors.tv import TotalVariation
from fwi_torch.recording.channel_data import ChannelData
from fwi_torch.result import Result
from fwi_torch.stage import Callback, Estimate, Stage
from fwi_torch.waveform.problem import Misfit


def invert(
    measurement: Measurement | ChannelData,
    method: str | Method = "default",
    prior: PriorLike | Sequence[PriorLike] | None = None,
    *,
    calibration: str | None = None,
    device: str | torch.device | None = None,
    callbacks: Sequence[Callback] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    misfit: Misfit | None = None,
    before: Sequence[Stage[Any]] = (),
    after: Sequence[Stage[Any]] = (),
    group: Group = None,
    reference: Reference | None = None,
    initial: Estimate | Medium | None = None,
) -> Result:
    """Recover speed and attenuation. Under `torch.distributed`, call it on every rank.

    Args:
        measurement: The data and their geometry. A `ChannelData` is taken as `load` takes it without keys.
        method: A name or a `Method`.
        prior: None or "tv" for the method's total variation; "learned" for that and then the shipped network, or
            the `Path` of a retrained one; a `Prior`; a module or function, taken as a `Denoiser`; or a list of
            these, which then act together.
        calibration: "none", "source" (a gain per frequency) or "elements" (also one per element).
            None means "source" for uncalibrated data, else "none".
        device: Where to work. None means where the data are.
        callbacks: Each is called with a `StepReport` after every step.
        checkpoint: A file written after every step. If it exists, the run goes on from it.
        misfit: For the waveform fit, in place of least squares: (prediction, data) ↦ (residual, weights).
        before: Stages of your own, whose estimate the method starts from.
        after: Stages of your own, which start from the method's.
        group: The process group that shares the work. None is the default one, and "none" lets each rank work alone.
        reference: For tomography, a scan of a uniform phantom with the same probe and sequence.
        initial: A `Result` or a `Medium` on any grid, whose speed is the start in place of `initial_speed`.

    Raises:
        InputError: Before any long work, for bad settings or a problem that does not fit in memory. Also for data that
            require a gradient, which only `GaussNewtonLayer` passes.
        PriorError: When a prior fails. Its `result` holds the last good iterate.
    """
    measurement = load(measurement) if isinstance(measurement, ChannelData) else measurement
    path = None if checkpoint is None else Path(checkpoint)
    with running(group):
        method = resumed_method(method if isinstance(method, Method) else load_method(method), measurement, path)
    pipeline = check_inversion(
        measurement,
        method,
        prior,
        calibration=calibration,
        device=device,
        misfit=misfit,
        before=before,
        after=after,
        group=group,
        reference=reference,
        initial=initial,
    )
    return pipeline.run(callbacks, path)


def check_inversion(
    measurement: Measurement,
    method: str | Method = "default",
    prior: PriorLike | Sequence[PriorLike] | None = None,
    *,
    calibration: str | None = None,
    device: str | torch.device | None = None,
    misfit: Misfit | None = None,
    before: Sequence[Stage[Any]] = (),
    after: Sequence[Stage[Any]] = (),
    group: Group = None,
    reference: Reference | None = None,
    initial: Estimate | Medium | None = None,
) -> Pipeline:
    """Set up what `invert` would run, and raise what it would raise, without solving anything."""
    method = method if isinstance(method, Method) else load_method(method)
    measurement = started_from(measurement, initial)
    entries = list(prior) if isinstance(prior, Sequence) and not isinstance(prior, str) else [prior]
    _refuse_gradients(measurement, entries)
    with running(group) as shards:
        setup = setup_values(
            measurement.acquisition, measurement.background, Grid.covering(measurement.domain, math.inf)
        )
        settings = float(zlib.crc32(repr((method, calibration, len(entries))).encode()) % 4096)
        if not are_alike(shards, [measurement.data, measurement.initial_speed, settings, *setup]):
            raise InputError(f"the ranks have different measurements or methods; {REMEDY}")
        device = resolve_device(device or measurement.data.device)
        pipeline = plan(measurement, method, entries, calibration, device, misfit, before, after, reference)
        return replace(pipeline, group=group, notes=_frame_notes(measurement))


def _frame_notes(measurement: Measurement) -> list[str]:
    if not measurement.echoes or (scan := measurement.echoes.recording).frame_count <= 1:
        return []
    return [f"frame {scan.frame} of the file's {scan.frame_count} was used (counted from 0); data.frame picks others"]


def _refuse_gradients(measurement: Measurement, priors: Sequence[PriorLike | None]) -> None:
    """A network's parameters are left alone, since a trained one requires a gradient by default."""
    acquisition = measurement.acquisition
    given = {"data": measurement.data, "tx_delays": acquisition.delays, "tx_apodization": acquisition.apodization}
    given |= {"frequencies": acquisition.frequencies, "element_positions": acquisition.probe.positions}
    weights = [("the TV's weight", prior.weight) for prior in priors if isinstance(prior, TotalVariation)]
    for name, values in [*given.items(), *weights]:
        if isinstance(values, torch.Tensor) and values.requires_grad and torch.is_grad_enabled():
            raise InputError(f"{name} requires a gradient, but none passes invert; {LAYER}")
