"""How far the mean speed of a region may be off after the waveform fit."""

from __future__ import annotations

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.spectral import smooth
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.waveform.bands import Band, is_one_sided, needed_frequency
from fwi_torch.waveform.confidence import REGION_ERROR
from fwi_torch.waveform.margin import sampled
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model
from fwi_torch.waveform.nuisances import LEAST_ERROR
from fwi_torch.waveform.problem import Problem

REACH = 0.15  # of the domain's depth, a lesion's radius: a misjudged edge shifts the level that far
GUESSED = 0.7  # of the strongest contrast nearby, where a prior and not the data set the level
UNANCHORED = 1.2  # the same, where no region ties a level to the echoes of its edges
STRONGEST = 6  # the power of that mean; a prior may draw a lesion's edges and lose its interior
GAIN_ERROR = 0.1  # of the contrast, which trades against unknown gains
UNDECIDED = 0.5  # typical contrasts: the deviation of soft tissues, which is all that is known without the data


def speed_errors(problem: Problem, model: Model, band: Band, onto: Grid, warned: bool) -> Tensor:
    """The two draws ±σ, of shape (2, *onto.shape) in m/s, on the CPU.

    The errors that matter are of a region's level, and so alike over any outline. Then a mean's deviation is the mean
    of σ, which bounds it under any weaker correlation too. σ² sums the regions' posterior variance and their model's
    error, the contrast that a prior filled in, the speckle's mean over a wavelength, and the background's error.

    A posterior knows nothing of a wrong outline. So in a run that has `warned`, the regions count as filled in.
    """
    grid, domain = problem.grid(model), problem.measurement.domain
    widths = [REACH * domain.lengths[0] / step for step in grid.spacing]
    regions, calibrating = model.reference[SPEED], problem.calibration != "none"
    filled = (model.mottle + (model.structure if warned else model.image))[SPEED]
    share = UNANCHORED if is_one_sided(problem.measurement) and not model.regions else GUESSED
    typical = TYPICAL_CONTRAST * problem.speed  # in its units the power cannot overflow, even for microwaves
    variance = (share * typical) ** 2 * smooth((filled / typical) ** STRONGEST, widths).relu() ** (2 / STRONGEST)
    variance += (REGION_ERROR**2 + calibrating * GAIN_ERROR**2) * regions.square()
    if model.spread is not None and model.regions:
        variance += smooth(model.spread.square(), [1.0] * grid.ndim)
    variance += (model.speckle_strength or 0.0) ** 2 / band.wavelength**grid.ndim + (LEAST_ERROR * problem.speed) ** 2
    if problem.frequencies[0] > needed_frequency(problem.measurement) or (calibrating and not model.regions):
        variance += (UNDECIDED * typical) ** 2
    deviation = sampled(variance.sqrt(), domain, onto, model.speed_ratio).abs().cpu()
    return torch.stack([deviation, -deviation])
