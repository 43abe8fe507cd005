"""Between the estimate that stages exchange and the waveform fit's model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.core.medium import BACKGROUND_DENSITY
from fwi_torch.core.regrid import regrid
from fwi_torch.physics.unknowns import LOSS, log_density_of
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.confidence import confidence
from fwi_torch.waveform.margin import at_spacing, sampled
from fwi_torch.waveform.model import Model, Outcome
from fwi_torch.waveform.noise import UNKNOWN_NOISE
from fwi_torch.waveform.problem import Problem


def model_of(problem: Problem, estimate: Estimate, grid: Grid) -> Model:
    """The model that an estimate carries, on its own mesh. Else one on `grid` that starts from the estimate's speed."""
    if isinstance(estimate.parts, Model):
        return estimate.parts
    speed, (count, _, elements) = estimate.speed, problem.data.shape
    if estimate.grid.domain != problem.stated.domain:
        speed = regrid(speed, estimate.grid, at_spacing(problem.stated.domain, grid)).float()
    image = problem.medium_of(sampled(speed, problem.stated.domain, grid), grid.shape)
    noise = image.new_full((count,), UNKNOWN_NOISE) if problem.known_noise is None else problem.known_noise
    gains = (1 / problem.rms).to(problem.data) * (problem.calibration == "none")
    blank, start = torch.zeros_like(image), speed.to(image) if (speed != problem.speed).any() else None
    return Model(
        blank, image, blank, blank, noise, gains, problem.data.new_ones(count, elements), start, margin=problem.margin
    )


def estimate_of(
    problem: Problem, model: Model, band: Band, misfits: Sequence[float], medium: Tensor | None = None
) -> Estimate:
    """On the stated domain. `medium` is the model's own, already drawn there on finer cells."""
    domain, part, background = problem.measurement.domain, slice(band.count), problem.measurement.background
    grid = at_spacing(problem.stated.domain, problem.grid(model))
    if medium is None:
        medium = sampled(model.medium, domain, grid, model.speed_ratio)
    grid = Grid(grid.domain, tuple(medium.shape[1:]))
    speed, attenuation = background.maps(problem.contrast(medium))
    if not problem.method.complex_unknown:
        # Zero imaginary contrast means the same loss per wavelength, not per cm.
        attenuation += background.attenuation * (1 - problem.speed / speed) * (medium[LOSS] == 0)
    log_density = log_density_of(medium, problem.unit, model.density_ratio if problem.method.density else None)
    return Estimate(
        grid,
        model.speed_ratio * speed.cpu(),
        attenuation.clamp_min(0).cpu(),
        sampled(confidence(problem, model, band), domain, grid, model.speed_ratio).clamp(0, 1).cpu(),
        math.hypot(*misfits) / math.sqrt(len(misfits)),
        problem.measurement.acquisition.frequencies[part].cpu(),
        (model.gains[part, None] * model.element_gains[part]).cpu() * problem.rms[part, None],
        density=None if log_density is None else BACKGROUND_DENSITY * log_density.exp().cpu(),
        background_speed=model.speed_ratio * problem.speed,
        parts=replace(model),
    )


def reported(
    problem: Problem, outcome: Outcome, band: Band, progress: float, warnings: Sequence[str] = ()
) -> tuple[Estimate, Report]:
    """What a stage's step returns beside its state."""
    misfits = outcome.misfits.tolist()
    estimate = replace(estimate_of(problem, outcome.model, band, misfits), warnings=tuple(warnings))
    return estimate, Report(
        progress, dict(zip(problem.frequencies[: band.count], misfits, strict=True)), outcome.scalars
    )
