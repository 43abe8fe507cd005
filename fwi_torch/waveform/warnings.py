"""The end of the waveform fit: its final maps, and the reasons not to trust them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.core.measurement import Measurement
from fwi_torch.linalg.spectral import resample
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.stage import Estimate
from fwi_torch.waveform.bands import Band, needed_frequency
from fwi_torch.waveform.estimates import estimate_of
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model
from fwi_torch.waveform.noise import UNKNOWN_NOISE
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.regions.drawing import averaged, draw
from fwi_torch.waveform.uncertainty import speed_errors

DIRECT_WAVE_MATCH = 0.9  # a cosine; echoes alone are nearly orthogonal to the direct wave
POOR_FIT, POOR_FIT_LEAST = 3.0, 0.1  # times the noise, and as a share of the data
NOTHING_FITTED = 0.7  # of the data, which is half their power; even if it is noise, the map rests on little
AT_BOUNDS = 0.02  # share of the cells; fewer may be the overshoot of an edge
FINE_CELL = 0.7  # of the mesh's, at most
MM = 1e-3


def final_estimate(problem: Problem, model: Model, band: Band, converged: int, doubted: bool) -> Estimate:
    """Solves a model in full, and draws it finely. Only the lowest `converged` frequencies can speak against it.

    `doubted` says that an earlier stage has warned, which widens the error bars.
    """
    misfits = problem.misfits(model, problem.linearise(model, model.medium, band.count).residual)
    medium = on_fine_cells(problem, model) if model.regions and len(model.mesh) == 2 else None
    warnings = tuple(warnings_after(problem, model, misfits[:converged]))
    estimate = estimate_of(problem, model, band, misfits.tolist(), medium)
    errors = speed_errors(problem, model, band, estimate.grid.shape, doubted or bool(warnings))
    return replace(estimate, warnings=warnings, speed_errors=errors)


def on_fine_cells(problem: Problem, model: Model) -> Tensor:
    """A 2D medium (2, z, x) with its regions drawn afresh, since they place an edge more finely than the mesh does.

    The cells are a power of two in mm, so that they nest in the grids that people draw and compare on.
    """
    spacing = MM * 2 ** math.floor(math.log2(FINE_CELL * min(problem.grid(model).spacing) / MM))
    typical, shape = TYPICAL_CONTRAST * problem.speed, Grid.covering(problem.measurement.domain, spacing).shape
    rest = resample(model.medium - typical * draw(model.regions, model.image[SPEED]), shape)
    return rest + typical * averaged(model.regions, rest[SPEED])


def warnings_before(measurement: Measurement) -> list[str]:
    """From the measurement alone, whose frequencies ascend."""
    found = []
    lowest, depth = float(measurement.acquisition.frequencies[0]), measurement.domain.lengths[0]
    if lowest > (needed := needed_frequency(measurement)):
        found.append(
            f"the data start at {lowest / 1e6:.3g} MHz, but a domain {depth * 1e3:.3g} mm deep needs "
            f"{needed / 1e6:.2g} MHz or less to fix a lesion's interior: edges will show, but the speeds "
            "between them cannot be trusted"
        )
    if min(_direct_wave_match(measurement, index) for index in (0, -1)) > DIRECT_WAVE_MATCH:
        found.append(
            "the data look like the total field, since they match the direct wave between the elements; "
            "subtract a recording of the background alone, or the result cannot be trusted"
        )
    return found


def _direct_wave_match(measurement: Measurement, index: int) -> float:
    """The cosine between one frequency's data and the wave that runs straight from element to element."""
    probe = measurement.acquisition.probe
    distance = torch.cdist(probe.positions, probe.positions).detach().cpu().numpy()
    if not distance.any():
        return 0.0
    distance = np.maximum(distance, (probe.width or distance[distance > 0].min()) / 5)
    phase = measurement.background.wavenumber(float(measurement.acquisition.frequencies[index])) * distance
    green = special.hankel2(0, phase) if measurement.domain.ndim == 2 else np.exp(-1j * phase) / distance
    direct = measurement.acquisition.weights()[index].detach().cpu().numpy() @ green
    if measurement.mask is not None:
        direct *= measurement.mask[index].cpu().numpy()
    data = measurement.data[index].detach().cpu().numpy().astype(complex)
    return float(abs(np.vdot(direct, data)) / max(np.linalg.norm(direct) * np.linalg.norm(data), 1e-300))


def warnings_after(problem: Problem, model: Model, misfits: torch.Tensor) -> list[str]:
    """From the final model, and its relative misfit per frequency."""
    found, misfit = [], float(misfits.square().mean().sqrt())
    known = problem.known_noise
    noise = UNKNOWN_NOISE if known is None else float(known[: len(misfits)].square().mean().sqrt())
    if misfit > max(POOR_FIT * noise, POOR_FIT_LEAST) or (misfit > NOTHING_FITTED and problem.data.any()):
        beside = "and the noise is not known (set method.noise)" if known is None else f"with noise of {noise:.1%}"
        found.append(
            f"the result leaves {misfit:.0%} of the data unexplained, {beside}, so it cannot be trusted; "
            "check the background speed, the domain and the calibration, or raise method.steps"
        )
    medium = model.medium[SPEED]
    low, high = problem.limits
    margin = 1e-4 * (high - low)
    stuck = ((medium < low + margin) | (medium > high - margin)) & (medium.abs() > 0.1 * (high - low))
    if (share := float(stuck.float().mean())) > AT_BOUNDS:
        found.append(f"{share:.0%} of the cells are at the bounds; if such speeds are real, widen method.speed_range")
    if problem.calibration != "none" and not model.regions:
        found.append(
            "no layer or lesion pinned the gain, so the contrast's scale and sign are assumed: read the map as relative"
        )
    return found
