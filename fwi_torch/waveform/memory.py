"""The memory that a stage of the waveform fit will need, estimated before anything is allocated."""

from __future__ import annotations

import torch

from fwi_torch.core.grid import Grid
from fwi_torch.core.measurement import Measurement
from fwi_torch.parallel.memory import batch_size
from fwi_torch.physics.helmholtz import field_memory
from fwi_torch.physics.hessian import ROWS_PER_UPDATE
from fwi_torch.physics.mixtures import MOST_SENT
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.likelihood import texture_grid
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.refinement import Refiner
from fwi_torch.waveform.regions.matched_filters import FUNNEL, filter_bytes
from fwi_torch.waveform.rows import run_length

INTERPRETER = 0.55e9  # bytes of Python, PyTorch and the plots, on the CPU
REAL, COMPLEX = torch.float32.itemsize, torch.complex64.itemsize
MESH_ARRAYS = 60  # models, splits and their temporaries
TRANSFORMED = 2.3  # times a batch's size, while it goes from cells to DST modes
RUN_MAPS = 3  # per channel, beside one for each frequency, while a run of rows goes into K
FILTERED = 2.2  # times a batch of matched filters, while they are made or applied
# Per candidate lesion and DST mode: the bytes of its derivatives, and of its tables over the boundary's points.
SLOPES, TABLES = 80, 90


def step_memory(problem: Problem, band: Band, mesh: Grid, other_scratch: float = 0.0) -> float:
    """Bytes on one rank for a step on a band. `other_scratch` is not alive while the fields are solved."""
    grids = problem.field_grids(band.count)
    fields, scratch = field_memory(grids, problem.data.shape[-1], COMPLEX, problem.device)
    # Incident and total fields, the hybrid Jacobian's old ones, and the slopes by the background's speed.
    sets = 2 + (problem.method.jacobian_refresh > 1) + problem.fits_background(band)
    interpreter = INTERPRETER * (problem.device.type == "cpu")
    transmits, elements = problem.data.shape[1:]
    narrowed = 0.0 if band.modes else min(transmits / elements, MOST_SENT) * fields  # for conjugate gradients
    return interpreter + sets * fields + max(scratch, other_scratch + narrowed) + REAL * MESH_ARRAYS * mesh.size


def image_memory(problem: Problem, band: Band, mesh: Grid) -> float:
    """Bytes on one rank for a step on the image, with any dense Hessian while it is summed or factored."""
    grids, matrix = problem.field_grids(band.count), REAL * band.modes**2
    rows = min(ROWS_PER_UPDATE, independent_values(problem.measurement)[band.count - 1] // 2)
    mixtures = COMPLEX * problem.data.shape[-1] * sum(grid.size for grid in grids)
    products = TRANSFORMED * _batch(rows, COMPLEX * grids[-1].size, problem.device)
    summing = mixtures + products + 2 * COMPLEX * rows * band.modes
    return step_memory(problem, band, mesh, matrix + max(summing, matrix) if band.modes else 0.0)


def score_memory(refiner: Refiner, band: Band, fits_image: bool = False) -> float:
    """Bytes on one rank for a step on the score: J's rows, and the largest phase."""
    problem, grid = refiner.problem, refiner.grid
    device, channels = problem.device, 1 + problem.method.density
    rows = min(sum(independent_values(problem.measurement)[: band.count]), problem.method.max_modes)
    cells, covariance = texture_grid(problem.measurement.domain, band.wavelength).size, REAL * rows**2
    templates, each = filter_bytes(grid.shape, refiner.band.wavelength / grid.spacing[0])
    candidates, modes = FUNNEL[grid.ndim][0], refiner.band.modes
    run = min(rows, run_length(REAL * cells, device)) * REAL * cells * (RUN_MAPS * channels + band.count)
    phases = (
        3 * covariance + max(run, fits_image * REAL * rows * band.modes),
        2 * covariance + FILTERED * _batch(templates, each, device),
        2 * covariance + candidates * SLOPES * modes + _batch(candidates, TABLES * modes, device),
    )
    stored = REAL * rows * cells + (not fits_image) * templates * each / problem.shards.size
    return step_memory(problem, band, grid, stored + max(phases))


def _batch(count: int, bytes_each: int, device: torch.device) -> int:
    """The bytes of the largest batch of so many arrays."""
    return min(count, batch_size(bytes_each, device)) * bytes_each


def independent_values(measurement: Measurement) -> list[int]:
    """About how many real values of each frequency's data are independent, given reciprocity and the wavelength."""
    positions = measurement.acquisition.probe.positions
    aperture = float((positions.amax(0) - positions.amin(0)).sum())
    waves = aperture * measurement.acquisition.frequencies / measurement.background.speed
    beams = (2 * waves + 3).clamp_max(len(positions))
    return (beams * (beams + 1)).long().tolist()
