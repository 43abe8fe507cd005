"""How far the data support the speed in each cell."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fwi_torch.linalg.spectral import smooth
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model
from fwi_torch.waveform.problem import Problem

TOLERATED = 0.1  # typical contrasts; the error at which confidence halves
IMAGE_ERROR = 0.4  # of what the priors drew, whose level and side walls no echo fixes
REGION_ERROR = 0.03  # of a region's amplitude
UNSEEN_TEXTURE = 2.0  # the speckle that the band misses, in multiples of what it shows


def confidence(problem: Problem, model: Model, band: Band) -> Tensor:
    """illumination / (1 + (error / tolerated)²), from 0 to 1, of shape (*mesh).

    The illumination is 1 where a typical contrast one wavelength wide would echo far above the noise. The error, in
    m/s, sums the regions' posterior spread, a share of what the priors filled in, and the echoes that nothing explains.
    """
    grid, typical = problem.grid(model), TYPICAL_CONTRAST * problem.speed
    cells = [band.wavelength / step for step in grid.spacing]
    power = problem.sensitivity(model, band.count)[1] * (TOLERATED * typical) ** 2 * math.prod(cells)
    filled = (IMAGE_ERROR * (model.image + model.mottle)[SPEED]) ** 2 + (UNSEEN_TEXTURE * model.speckle[SPEED]) ** 2
    error = smooth(filled, [count / 3 for count in cells]) + (REGION_ERROR * model.reference[SPEED]) ** 2
    if model.spread is not None and model.regions:
        error += smooth(model.spread**2, [1.0] * grid.ndim)
    return torch.nan_to_num(power / (1 + power) / (1 + error / (TOLERATED * typical) ** 2))
