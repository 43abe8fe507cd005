"""Small problems that the physics tests share. Importing it also makes benchmarks/exact_series.py importable."""

import sys
from pathlib import Path

import torch

from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.medium import Background
from fwi_torch.physics.helmholtz import Helmholtz, SolverOptions
from fwi_torch.physics.operator import ForwardOperator

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))

CPU = torch.device("cpu")
TISSUE = Background(1540.0, 0.5)
PLANE = Domain(x=(-2e-3, 2e-3), z=(2e-3, 6e-3))
BOX = Domain(x=(-2e-3, 2e-3), z=(2e-3, 6e-3), y=(-1e-3, 1.5e-3))
PROBE = Probe.linear(3, 1.3e-3, 0.7e-3, 2e-3)


def plane_waves(frequencies=(0.4e6,), probe=PROBE):
    return Acquisition.plane_waves(probe, frequencies, [-0.3, 0.2], TISSUE.speed)


def operator(shape=(8, 8), frequencies=(0.4e6,), **options):
    grid = Grid(PLANE if len(shape) == 2 else BOX, shape)
    return ForwardOperator(plane_waves(frequencies), grid, TISSUE, SolverOptions(**options))


def equation(frequency=0.6e6, domain=PLANE, probe=PROBE, dtype=torch.complex128, **options):
    return Helmholtz(probe, domain, TISSUE, frequency, SolverOptions(**options), dtype, CPU)


def unresampled_shape():
    """The grid of `operator`'s own solver, on which a contrast is used as it is."""
    return equation(0.4e6).grid.shape


def random(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def error(found, expected):
    return float(((found - expected).norm() / expected.norm()).detach())
