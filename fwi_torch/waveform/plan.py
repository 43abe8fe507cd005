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
from fwi_torch.priors.tv import TotalVariation
from fwi_torch.stage import Stage
from fwi_torch.waveform.bands import Band, choose_bands, detail_band, is_one_sided, slowdown
from fwi_torch.waveform.calibration import CALIBRATIONS
from fwi_torch.waveform.detail import Detail
from fwi_torch.waveform.diagnostics import Diagnostics
from fwi_torch.waveform.image.stage import ContinuationStep, ImageFit
from fwi_torch.waveform.learned.stage import LearnedFit, learned_band
from fwi_torch.waveform.margin import at_spacing, margin_for
from fwi_torch.waveform.model import TYPICAL_CONTRAST
from fwi_torch.waveform.polish import Polish
from fwi_torch.waveform.problem import Misfit, Problem
from fwi_torch.waveform.refinement import Refiner
from fwi_torch.waveform.search import RegionSearch
from fwi_torch.waveform.source import SourceSearch

EARLY_MESH = 0.75  # of `cells_per_wavelength`, while the image only has to show the regions
MATRIX_FREE_MESH = 5.0  # cells per wavelength at most; finer ones are blind, and slow conjugate gradients
DETAIL_PRODUCTS = (30, 100)  # without a learned prior and with one, which knows the variance well enough for more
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
) -> tuple[Problem, dict[str, Stage[Any]], list[Prior]]:
    """The problem, cut to the frequencies that are fitted; its stages by name; and the priors, with any bounds."""
    measurement, method, tight = _checked(measurement, method, calibration, bool(learned))
    bands = choose_bands(measurement, method)
    dense = [band for band in bands if band.modes] or bands
    top, searched = dense[-1], dense[-2 if len(dense) > 2 else -1]
    coarse = bands[max(0, bands.index(searched) - 1)]
    detail = detail_band(measurement, method, bands[-1]) or (replace(bands[-1], modes=0) if learned else None)
    last, proposing = detail or bands[-1], [prior for prior in priors if prior.proposes_regions]
    searches = all((proposing, method.region_attempts, searched.modes, method.speckle, is_one_sided(measurement)))

    # A search makes discrete choices, so a resumed run must repeat every solve exactly to make the same ones.
    problem = stated = Problem(measurement.at(range(last.count)), method, calibration, device, not searches, misfit)
    priors, fine = [*priors, *[Bounds(*stated.limits)] * tight], _mesh(stated, top)
    # The matrix-free image and the learned prior know the stated domain alone.
    if searches and fine.ndim == 2 and top is bands[-1] and not learned:
        problem = stated.with_margin(margin_for(measurement, fine, searched.wavelength))
    refiner = Refiner(problem, searched, at_spacing(problem.measurement.domain, fine))
    early, calibrates = _mesh(problem, searched, EARLY_MESH), calibration != "none"

    def mesh_for(band: Band) -> Grid:
        return max(fine, _mesh(stated, band), key=lambda grid: grid.size)

    def widening(upto: int, extra: int) -> list[ContinuationStep]:
        """The first band starts furthest from its answer, and costs least."""
        return [ContinuationStep(band, early, method.steps + extra * (band is bands[0])) for band in bands[:upto]]

    extra = UNCALIBRATED_STEPS if calibrates and bands[0].modes else 1
    closing = [ContinuationStep(band, mesh_for(band), method.steps) for band in bands[len(dense) - 1 :]]
    stages: dict[str, Stage[Any]] = {}
    if searches and calibrates:
        stages["gains"] = ImageFit(problem, proposing, _calibrating(widening(bands.index(coarse) + 1, extra)), True)
        stages["source"] = SourceSearch(refiner, coarse)
    if searches:
        *narrower, widest = widening(bands.index(searched) + 1, 1)
        steps = max(widest.steps - bool(narrower), 1)  # the search goes on from there
        stages["image"] = ImageFit(problem, proposing, [*narrower, widest._replace(steps=steps)])
        stages["search"] = RegionSearch(refiner, coarse, method.total_variation() or TotalVariation())
        stages["polish"] = Polish(refiner, top, priors)
        if closing[1:]:
            stages["matrix-free image"] = ImageFit(problem, priors, closing[1:])
    else:
        schedule = [*widening(len(dense) - 1, extra), *closing]
        schedule = _calibrating(schedule, is_last=not detail) if calibrates else schedule
        stages["image"] = ImageFit(problem, priors, schedule, free_phases=calibrates, free_background=True)
    if detail and learned:
        stages["learned"] = LearnedFit(problem, learned, learned_band(problem, top, detail), mesh_for(detail))
    if detail:
        products = method.cg_iterations or DETAIL_PRODUCTS[bool(learned)]
        stages["detail"] = Detail(problem, detail, mesh_for(detail), products)
    stages["diagnostics"] = Diagnostics(problem, last, converged=bands[-1].count)
    return problem, stages, list(priors)


def _calibrating(schedule: list[ContinuationStep], is_last: bool = False) -> list[ContinuationStep]:
    """Until the gains are known, the first band's contrast is held typical. A run must not end on that."""
    first, *rest = schedule
    return [first._replace(unscaled=first.steps - (is_last and not rest)), *rest]


def _checked(
    measurement: Measurement, method: Method, calibration: str, is_learned: bool
) -> tuple[Measurement, Method, bool]:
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
    method = replace(method, speckle=method.speckle and not tight)
    # Unknown gains mimic a density and a background, and without speckle those would soak up any error.
    free = method.speckle and calibration == "none"
    density, background = method.density and not is_learned, method.fit_background and is_one_sided(measurement)
    return measurement, replace(method, density=free and density, fit_background=free and background), tight


def _mesh(problem: Problem, band: Band, share: float = 1.0) -> Grid:
    domain, cells = problem.measurement.domain, problem.method.cells_per_wavelength * share
    cells = cells if band.modes else min(cells, MATRIX_FREE_MESH)
    spacing = band.wavelength / slowdown(problem.measurement, problem.method) / cells
    return Grid.covering(domain, min(spacing, min(domain.lengths) / FEWEST_CELLS))
