"""The mean speed and attenuation inside an outline, and their error bars."""

from __future__ import annotations

import math
import warnings

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from fwi_torch.analysis.outline import SUBCELLS, MeanAttenuation, MeanSpeed, Outline
from fwi_torch.core.regrid import averaged
from fwi_torch.errors import FwiWarning
from fwi_torch.stage import Estimate

RIM = 1.5  # cells, over which the map blurs an edge
COVERAGE = 1.96  # deviations, for 95%
UNDECIDED = 0.15  # of the confidence


def mean_speed(estimate: Estimate, outline: Outline) -> MeanSpeed:
    """The mean speed inside an outline and its error, in m/s."""
    region = inside(estimate, outline)
    if estimate.fit == "tomography" and (sure := float(_mean(estimate.confidence, region))) < UNDECIDED:
        warnings.warn(
            f"the echoes decide next to nothing inside the outline, where the confidence is {sure:.2f}, so its mean "
            "is the prior's guess; draw it where speckle lies in and below it, nearer the probe's middle",
            FwiWarning,
            stacklevel=3,
        )
    return MeanSpeed(*_mean_and_error(estimate.speed, estimate.speed_errors, region))


def mean_attenuation(estimate: Estimate, outline: Outline) -> MeanAttenuation | None:
    """The mean attenuation inside an outline and its error, in dB/cm/MHz, or None if it was not estimated."""
    if not estimate.has_attenuation:
        return None
    region = inside(estimate, outline)
    return MeanAttenuation(*_mean_and_error(estimate.attenuation, estimate.attenuation_errors, region))


def inside(estimate: Estimate, outline: Outline) -> Tensor:
    """True inside the outline, on cells that are `SUBCELLS` times finer than the maps'."""
    return outline.on(estimate.grid, estimate.focus.bmode if estimate.focus else None)


def _mean_and_error(values: Tensor, draws: Tensor | None, region: Tensor) -> tuple[float, float | None]:
    """The error adds that of the fit, from its draws, to what the blurred rim does to the mean."""
    value = float(_mean(values, region))
    if draws is None:
        return value, None
    inset = torch.from_numpy(distance_transform_edt(np.pad(region.numpy(), 1))[(slice(1, -1),) * region.ndim])
    rim = float(_mean(values, inset >= min(RIM * SUBCELLS, float(inset.max())))) - value
    deviation = float(_mean(draws, region).square().mean().sqrt())
    return value, COVERAGE * math.hypot(deviation, rim)


def _mean(maps: Tensor, region: Tensor) -> Tensor:
    shares = averaged(region.double(), tuple(maps.shape[-region.ndim :]))
    return torch.tensordot(maps.double(), shares / shares.sum(), shares.ndim)
