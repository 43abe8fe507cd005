"""The memory that a stage of the waveform fit will need, estimated before anything is allocated."""

from __future__ import annotations

from dataclasses import replace

import torch

from fwi_torch.core.grid import Grid
from fwi_torch.core.measurement import Measurement
from fwi_torch.physics.helmholtz import field_memory
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.likelihood import texture_grid
from fwi_torch.waveform.problem import Problem

INTERPRETER = 0.55e9  # bytes of Python, PyTorch and the plots, on the CPU
DENSE_MATRICES = 3.0  # M by M, alive at once
MIXING_FIELDS = 3  # of one frequency and every element, while they are mixed for the Hessian
COVARIANCES = 4.0  # over the data, alive at once: K and its factor, without the image and with it
MESH_ARRAYS = 150  # models, splits and their temporaries


def step_memory(problem: Problem, band: Band, mesh: Grid, other_scratch: float = 0.0) -> float:
    """Bytes on one rank for a step on a band. `other_scratch` is not alive while the fields are solved."""
    grids, elements, size = problem.field_grids(band.count), problem.data.shape[-1], torch.complex64.itemsize
    fields, scratch = field_memory(grids, elements, size, problem.device)
    if band.modes:
        cells = MIXING_FIELDS * grids[-1].size + sum(grid.size for grid in grids)  # and every frequency's mixtures
        scratch += fields * problem.fits_background(band) + elements * cells * size + 4 * DENSE_MATRICES * band.modes**2
    sets = 2 + (problem.method.jacobian_refresh > 1)  # incident, total, and the hybrid Jacobian's old ones
    interpreter = INTERPRETER * (problem.device.type == "cpu")
    return interpreter + sets * fields + max(scratch, other_scratch) + 4 * MESH_ARRAYS * mesh.size


def score_memory(problem: Problem, band: Band, mesh: Grid) -> float:
    """Bytes on one rank for a step on the score: the rows, their columns for regions and image, and the covariances."""
    rows = min(sum(independent_values(problem.measurement)[: band.count]), problem.method.max_modes)
    channels, cells = 1 + problem.method.density, texture_grid(problem, band.wavelength).size
    stored = rows * (channels * (2 * cells + band.modes) + band.modes + COVARIANCES * rows)
    return step_memory(problem, replace(band, modes=0), mesh, 4 * stored)


def independent_values(measurement: Measurement) -> list[int]:
    """About how many real values of each frequency's data are independent, given reciprocity and the wavelength."""
    positions = measurement.acquisition.probe.positions
    aperture = float((positions.amax(0) - positions.amin(0)).sum())
    waves = aperture * measurement.acquisition.frequencies / measurement.background.speed
    beams = (2 * waves + 3).clamp_max(len(positions))
    return (beams * (beams + 1)).long().tolist()
