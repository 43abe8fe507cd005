"""deepinv's side of benchmarks/peers.py."""

from __future__ import annotations

import importlib
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from functools import cache
from types import ModuleType

import torch
from peers_job import PROBE, Job, Side
from scipy.fft import next_fast_len
from torch import Tensor

import fwi_torch as fwi
from fwi_torch.physics.elements import element_fields

# Its BiCGStab takes any inner product below 1e-7 for a breakdown, so the fields are made large.
AMPLITUDE = 1e4
MOST_ITERATIONS = 600
CACHED_CELLS = 2**14  # per thread, in one batch


@cache
def _scattering() -> ModuleType:
    """deepinv.physics.scattering, without the packages' `__init__` files, which import torchvision."""
    for name in ("deepinv", "deepinv.utils", "deepinv.optim", "deepinv.physics", "deepinv.physics.functional"):
        sys.modules[name] = importlib.util.module_from_spec(importlib.util.find_spec(name))
    matrix = importlib.import_module("deepinv.physics.functional.matrix")
    sys.modules["deepinv.physics.functional"].power_method = matrix.power_method
    return importlib.import_module("deepinv.physics.scattering")


class _SolverConfig:
    """deepinv passes `vars(config)` to the Krylov solver, and with its own class only LSQR accepts all of them."""

    green_imaginary_part, adjoint_state = 0.0, True

    def __init__(self, solver: str, tolerance: float) -> None:
        self.solver, self.tol, self.max_iter = solver, tolerance, MOST_ITERATIONS


def side(job: Job, sources: Sequence[int], solver: str, points_per_wavelength: float, tolerance: float) -> Side:
    """`LippmannSchwingerSolver` for the fields, between our elements' fields and one matrix product.

    deepinv's own sources and receivers are points, and its receiver matrix would take gigabytes.
    """
    (frequency,), length = job.frequencies, job.domain.lengths[0]
    # It pads by half on each side, so the size must be even.
    cells = 2 * next_fast_len(round(length / job.wavelength * points_per_wavelength / 2))
    grid, wavenumber = fwi.Grid(job.domain, (cells, cells)), job.background.wavenumber(frequency)
    # Its time dependence is exp(-jωt), hence the conjugates; lengths are in cells.
    k = wavenumber.conjugate() * grid.spacing[0]
    config = _SolverConfig(solver, tolerance)
    solve = _scattering().LippmannSchwingerSolver(
        cells, cells, torch.tensor(k, dtype=torch.complex128), config, dtype=torch.complex64
    )
    incident = element_fields(PROBE, slice(None), grid, wavenumber, torch.complex64, torch.device("cpu"))
    incident = incident.conj().resolve_conj()
    batch = torch.get_num_threads() * max(1, CACHED_CELLS // grid.size)

    def batches(contrast: Tensor) -> Iterator[Tensor]:
        for chosen in torch.tensor(sources).split(batch):
            potential, fields = k**2 * contrast.conj()[None, None], AMPLITUDE * incident[chosen, None]
            total = fields + solve(potential + k**2, potential * fields)
            yield ((potential * total).flatten(1) @ incident.flatten(1).T).conj()[None] / AMPLITUDE

    settings = f"{solver}, {cells}² cells, tolerance {tolerance:.2g}, batch {batch}"
    return Side(settings, sources, job.contrast(grid), batches)
