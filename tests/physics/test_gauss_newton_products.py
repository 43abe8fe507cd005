"""The Jacobian on cached fields is the operator's derivative, and the explicit Hessian equals its products."""

import gc
import weakref
from dataclasses import replace

import pytest
import torch
from small_setups import BOX, PLANE, TISSUE, equation, error, random

from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Grid
from fwi_torch.linalg.spectral import dst, idst
from fwi_torch.physics import hessian as hessian_module
from fwi_torch.physics.density import local_contrast
from fwi_torch.physics.elements import shrunk
from fwi_torch.physics.hessian import hessian
from fwi_torch.physics.jacobian import Fields, Jacobian
from fwi_torch.physics.operator import ForwardOperator
from fwi_torch.physics.small_change import SmallChange
from fwi_torch.physics.unknowns import contrast_of, log_density_of, stacked

PROBE = Probe.linear(5, 0.9e-3, 0.7e-3, 2e-3)
ACQUISITION = Acquisition.plane_waves(PROBE, [0.3e6, 0.6e6], [-0.5, -0.1, 0.2, 0.6], TISSUE.speed)
UNIT = -2 / 1540
MODES = torch.tensor([0, 1, 4, 7, 8, 15, 22, 23, 31, 41])


def jacobian_of(case, mesh=(6, 7), dtype=torch.complex128):
    domain, contrast = PLANE if len(mesh) == 2 else BOX, 0.1 * random(*mesh, dtype=dtype)
    solvers = [equation(frequency, domain, PROBE, dtype) for frequency in ACQUISITION.frequencies.tolist()]
    fields = [Fields.solve(solver, contrast) for solver in solvers]
    scale = random(2, 4, 1, seed=1).expand(ACQUISITION.shape).clone()
    if case == "hybrid":
        fields = [replace(entry, receivers=entry.helmholtz.incident) for entry in fields]
    elif case == "masked":
        scale *= random(*scale.shape, seed=2, dtype=torch.float64) > 0
    elif case == "element gains":
        scale *= random(2, 1, 5, seed=3)
    elif case == "one gap":
        scale[:, 1, 2] = 0
    elif case == "silent frequency":
        scale[0] = 0
    return Jacobian(
        fields, ACQUISITION.weights().to(dtype), scale.to(dtype), mesh, UNIT, 1.4 if case == "density" else None
    ), contrast


def by_products(jacobian):
    sines = torch.eye(torch.Size(jacobian.mesh).numel(), dtype=jacobian.scale.real.dtype)[MODES]
    changes = [stacked(speed=image) for image in idst(sines, jacobian.mesh)]
    columns = torch.stack([jacobian.adjoint(jacobian(change))[0] for change in changes])
    return dst(columns, jacobian.mesh)[:, MODES]


def test_the_jacobian_is_the_derivative_of_the_data():
    jacobian, contrast = jacobian_of("masked")
    forward, change = ForwardOperator(ACQUISITION, Grid(PLANE, (6, 7)), TISSUE), random(3, 6, 7, dtype=torch.float64)
    step = 0.01 * UNIT * torch.complex(*change[:2])
    assert error(jacobian(change), jacobian.scale * (forward(contrast + step) - forward(contrast - step)) / 0.02) < 1e-6


@pytest.mark.parametrize("mesh", [(6, 7), (30, 9)], ids=["coarse", "finer than the grids in depth"])
def test_a_small_change_of_speed_and_density_is_the_first_order_of_a_large_one(mesh):
    change, equations = 1e-3 * random(3, *mesh, dtype=torch.float64), [equation(f, PLANE, PROBE) for f in (3e5, 6e5)]
    maps = contrast_of(change, UNIT), log_density_of(change, UNIT, 1.4)
    for small, own in zip(SmallChange(equations, mesh, UNIT, 1.4, change)(change), equations, strict=True):
        assert error(small, local_contrast(*maps, own.grid, own.wavenumber).flatten()) < 1e-5


@pytest.mark.parametrize("mesh", [(6, 7), (4, 3, 5)], ids=["2D", "3D"])
def test_the_slope_by_the_probe_s_size_holds_where_the_elements_barely_sample_the_wave(mesh):
    def solved(factor):
        solver = equation(0.8e6, PLANE if len(mesh) == 2 else BOX, shrunk(PROBE, factor))
        return Fields.solve(solver, 0.1 * random(*mesh))

    assert error(solved(1.0).shrinking(), (solved(1.001).response - solved(0.999).response) / 0.002) < 0.01


@pytest.mark.parametrize("case", ["reciprocal", "hybrid", "density"])
def test_the_adjoint_passes_the_dot_test(case):
    jacobian, _ = jacobian_of(case)
    change, residual = random(3, 6, 7, seed=4, dtype=torch.float64), random(*ACQUISITION.shape, seed=5)
    assert error((jacobian.adjoint(residual) * change).sum(), (residual.conj() * jacobian(change)).sum().real) < 1e-12


@pytest.mark.parametrize("mesh", [(6, 7), (14, 15), (4, 3, 5)], ids=["coarse", "fine", "3D"])
@pytest.mark.parametrize(
    "case", ["reciprocal", "masked", "one gap", "density", "hybrid", "element gains", "silent frequency"]
)
def test_the_hessian_equals_the_products(case, mesh, monkeypatch):
    monkeypatch.setattr("fwi_torch.linalg.products.PANEL", 4)
    monkeypatch.setattr(hessian_module, "ROWS_PER_UPDATE", 7)
    jacobian, _ = jacobian_of(case, mesh)
    assert error(hessian(jacobian, MODES).tril(), by_products(jacobian).tril()) < 1e-10


def test_single_precision_and_dropped_rows_cost_little():
    jacobian, _ = jacobian_of("reciprocal", dtype=torch.complex64)
    expected = by_products(jacobian).tril()
    assert error(hessian(jacobian, MODES).tril(), expected) < 1e-4
    assert error(hessian(jacobian, MODES, 1e-5 * float(expected.max())).tril(), expected) < 1e-3
    assert not hessian(jacobian, MODES, 1e5 * float(expected.max())).any()


def test_a_used_jacobian_frees_its_fields_without_the_garbage_collector():
    jacobian, _ = jacobian_of("reciprocal")
    by_products(jacobian)
    fields = weakref.ref(jacobian.fields[0])
    gc.disable()
    try:
        del jacobian
        assert fields() is None
    finally:
        gc.enable()
