"""The memory that an inversion will need, estimated before anything is allocated."""

from __future__ import annotations

import operator
from collections.abc import Sequence

import torch

from fwi_torch.inversion.matrix_free import affordable_products
from fwi_torch.inversion.problem import solver_options
from fwi_torch.inversion.schedule import Action, Step, independent_values
from fwi_torch.measurement import Measurement
from fwi_torch.method import Method
from fwi_torch.physics.helmholtz import field_grid, field_memory

INTERPRETER = 0.55e9  # bytes of Python, PyTorch and the plots, on the CPU
DENSE_MATRICES = 3.0  # M by M, alive at once
GATHERED_FIELDS = 4  # of one frequency and every element, while the Hessian is formed
MESH_ARRAYS = 150
LEARNED_MATRICES, LEARNED_MAPS = 2.0, 3000  # over the rows, and on the mesh


def peak_memory(measurement: Measurement, method: Method, plan: Sequence[Step], device: torch.device) -> float:
    """Bytes on one rank, for a measurement that holds the plan's frequencies."""
    probe, points = measurement.acquisition.probe, solver_options(measurement, method).points_per_wavelength
    wavelengths = (measurement.background.speed / measurement.acquisition.frequencies).tolist()
    grids = [field_grid(probe, measurement.domain, wavelength, points) for wavelength in wavelengths]
    complex_size = torch.complex64.itemsize
    fields, scratch = field_memory(grids, len(probe), complex_size, device)
    if modes := max(step.band.modes for step in plan):
        gathered = GATHERED_FIELDS * len(probe) * grids[-1].size * complex_size
        scratch += gathered + 4 * DENSE_MATRICES * modes**2
    if count := max((step.band.count for step in plan if step.action is Action.LEARN), default=0):
        rows, cells = independent_values(measurement)[:count], [grid.size for grid in grids[:count]]
        stored = sum(map(operator.mul, rows, cells)) + rows[-1] * cells[-1] + LEARNED_MATRICES * sum(rows) ** 2
        scratch = max(scratch, 4 * (stored + LEARNED_MAPS * plan[-1].grid.size))
    searched = 0  # the directions of conjugate gradients, and their images
    for step in plan:
        if step.action is Action.ADMM and not step.band.modes:
            products = method.cg_iterations or affordable_products(len(probe), grids[: step.band.count])
            searched = max(searched, 8 * products * step.grid.size * (1 + method.complex_unknown))
    scratch += searched
    sets = 2 + (method.jacobian_refresh > 1)  # incident, total, and the hybrid Jacobian's old ones
    return INTERPRETER * (device.type == "cpu") + sets * fields + scratch + 4 * MESH_ARRAYS * plan[-1].grid.size
