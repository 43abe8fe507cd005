"""The stages of the waveform fit: which frequencies each fits, and on which mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from fwi_torch.core.grid import Grid
from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import InputError
from fwi_torch.method import Method
from fwi_torch.priors.base import Prior
from fwi_torch.priors.bounds import Bounds
from fwi_torch.priors.trained import TrainedPrior
from fwi_torch.stage import Stage
from fwi_torch.waveform.bands import Band, choose_bands, detail_band, is_one_sided, slowdown
from fwi_torch.waveform.calibration import CALIBRATIONS
from fwi_torch.waveform.detail import Detail
from fwi_torch.waveform.diagnostics import Verdict
from fwi_torch.waveform.image import ImageFit, Leg
from fwi_torch.waveform.learned.stage import LearnedFit, learned_band
from fwi_torch.waveform.model import TYPICAL_CONTRAST
from fwi_torch.waveform.problem import Misfit, Problem
from fwi_torch.waveform.search.attempts import Fitter
from fwi_torch.waveform.search.source import SourceSearch
from fwi_torch.waveform.search.stage import RegionSearch
from fwi_torch.waveform.texture.mottle import MottleFit
from fwi_torch.waveform.texture.stage import TissueFit

EARLY_MESH = 0.75  # of `cells_per_wavelength`, while the image only has to show the regions
MATRIX_FREE_MESH = 5.0  # cells per wavelength at most; finer ones are blind, and slow conjugate gradients
FEWEST_CELLS = 8  # along a side, for TV to draw an edge
UNCALIBRATED_STEPS = 4  # more in the first band, since gains and image find each other slowly


def waveform_stages(
    measurement: Measurement,
    method: Method,
    priors: Sequence[Prior],
    calibration: str,
    device: torch.device,
    learned: TrainedPrior | None = None,
    misfit: Misfit | None = None,
) -> tuple[Problem, list[Stage[Any]]]:
    """The problem, cut to the frequencies that are fitted, and its stages."""
    measurement, method, tight = _checked(measurement, method, calibration)
    # Unknown gains mimic both unknowns, and without speckle they would soak up any error.
    free = method.speckle and calibration == "none"
    fit_background = method.fit_background and free and is_one_sided(measurement)
    method = replace(method, density=method.density and free and not learned, fit_background=fit_background)
    bands = choose_bands(measurement, method)
    dense = [band for band in bands if band.modes] or bands
    top, searched = dense[-1], dense[-2 if len(dense) > 2 else -1]
    coarse = bands[max(0, bands.index(searched) - 1)]
    detail = detail_band(measurement, method, bands[-1]) or (replace(bands[-1], modes=0) if learned else None)
    last = detail or bands[-1]
    with_regions = any(prior.proposes_regions for prior in priors) and bool(method.region_attempts and searched.modes)
    with_regions = with_regions and method.speckle and is_one_sided(measurement)
    # A search makes discrete choices, so a resumed run must repeat every solve exactly to make the same ones.
    problem = Problem(measurement.at(range(last.count)), method, calibration, device, not with_regions, misfit)
    priors = [*priors, Bounds(*problem.limits)] if tight else priors

    fine, early = _mesh(problem, top), _mesh(problem, searched, EARLY_MESH)
    calibrating = calibration != "none"

    def at_least_fine(band: Band) -> Grid:
        return max(fine, _mesh(problem, band), key=lambda grid: grid.size)

    def widening(upto: Sequence[Band], extra: int) -> list[Leg]:
        """The first band starts furthest from its answer, and costs least."""
        return [Leg(band, early, method.steps + extra * (band is bands[0])) for band in upto]

    def opening(legs: list[Leg], is_last: bool = False) -> ImageFit:
        """Until the gains are known, the first band's contrast is held typical. A run must not end on that."""
        unscaled = calibrating * (legs[0].steps - (is_last and len(legs) == 1))
        return ImageFit(problem, priors, [legs[0]._replace(unscaled=unscaled), *legs[1:]], free_phases=True)

    extra = UNCALIBRATED_STEPS if calibrating and bands[0].modes else 1
    closing = [Leg(band, at_least_fine(band), method.steps) for band in bands[bands.index(top) :]]
    stages: list[Stage[Any]] = []
    if with_regions:
        fitter, imaged = Fitter(problem, searched, fine), widening(bands[: bands.index(searched) + 1], 1)
        if calibrating:
            stages += [opening(widening(bands[: bands.index(coarse) + 1], extra)), SourceSearch(fitter, coarse)]
        # The texture's likelihood is that of least squares, and under unknown gains it would have no scale.
        with_tissue = free and measurement.domain.ndim == 2 and not (learned or misfit)
        stages += [ImageFit(problem, priors, imaged, False), RegionSearch(fitter, coarse, top, with_tissue)]
        stages += [TissueFit(fitter, dense)] * with_tissue
        stages.append(ImageFit(problem, priors, closing, False))
        stages += [MottleFit(fitter, top)] * (with_tissue and top is bands[-1])
    else:
        stages.append(opening([*widening(dense[:-1], extra), *closing], is_last=detail is None))
    if detail and learned:
        stages.append(LearnedFit(problem, learned, learned_band(problem, top, detail), at_least_fine(detail)))
    if detail:
        stages.append(Detail(problem, detail, at_least_fine(detail)))
    return problem, [*stages, Verdict(problem, last, converged=bands[-1].count)]


def _checked(measurement: Measurement, method: Method, calibration: str) -> tuple[Measurement, Method, bool]:
    """The measured frequencies in ascending order, the method that suits them, and whether its bounds are tight."""
    speed = measurement.background.speed
    if calibration not in CALIBRATIONS:
        raise InputError(f"calibration is {calibration!r}; give one of {', '.join(CALIBRATIONS)}")
    order = measurement.acquisition.frequencies.argsort(stable=True).tolist()
    measurement = measurement.at([i for i in order if measurement.mask is None or measurement.mask[i].any()])
    if not measurement.acquisition.apodization.any():
        raise InputError("tx_apodization is zero everywhere, so nothing was sent; give the transmit weights")
    tight = any(
        abs(limit / speed - 1) < TYPICAL_CONTRAST for limit in method.speed_range or measurement.speed_range or ()
    )
    # Speckle scatters to both sides, so a background at a bound has none.
    return measurement, replace(method, speckle=False) if tight else method, tight


def _mesh(problem: Problem, band: Band, share: float = 1.0) -> Grid:
    domain, cells = problem.measurement.domain, problem.method.cells_per_wavelength * share
    cells = cells if band.modes else min(cells, MATRIX_FREE_MESH)
    spacing = band.wavelength / slowdown(problem.measurement, problem.method) / cells
    return Grid.covering(domain, min(spacing, min(domain.lengths) / FEWEST_CELLS))
