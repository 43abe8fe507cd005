"""How far the data support the speed in each cell."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.schedule import Band
from fwi_torch.inversion.state import TYPICAL_CONTRAST, State
from fwi_torch.spectral import smooth

TOLERATED = 0.1  # typical contrasts; the doubt at which confidence halves
IMAGE_DOUBT = 0.4  # of what the priors drew, whose level and side walls no echo fixes
REGION_DOUBT = 0.03  # of a region's amplitude
UNSEEN_TEXTURE = 2.0  # the speckle that the band misses, in multiples of what it shows


def confidence(problem: Problem, state: State, band: Band) -> Tensor:
    """sight / (1 + (doubt / tolerated)²), from 0 to 1, of shape (*mesh).

    Sight is 1 where a typical contrast one wavelength wide would echo far above the noise. Doubt, in m/s, sums
    the regions' posterior spread, a share of what the priors filled in, and the echoes that no structure explains.
    """
    grid, typical = problem.grid(state), TYPICAL_CONTRAST * problem.speed
    cells = [band.wavelength / step for step in grid.spacing]
    power = problem.sensitivity(state, band.count)[1] * (TOLERATED * typical) ** 2 * math.prod(cells)
    filled = (IMAGE_DOUBT * state.image[0]) ** 2 + (UNSEEN_TEXTURE * state.speckle[0]) ** 2
    doubt = smooth(filled, [count / 3 for count in cells]) + (REGION_DOUBT * state.reference[0]) ** 2
    if state.spread is not None and state.regions:
        doubt += smooth(state.spread**2, [1.0] * grid.ndim)
    return torch.nan_to_num(power / (1 + power) / (1 + doubt / (TOLERATED * typical) ** 2))
