"""The Green's operator and the elements' fields, against closed forms and plain quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import special
from small_setups import BOX, CPU, PLANE, error, random

from fwi_torch.core.acquisition import Probe
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.linalg.spectral import dst, idst, resample, used_orders
from fwi_torch.physics.elements import element_fields
from fwi_torch.physics.green import FourierConvolution, GreenOperator, truncated_spectrum
from fwi_torch.physics.green_matrices import MatrixConvolution

from exact_series import face_points, wavenumber  # isort: skip


def green(distance, k, ndim):
    if ndim == 2:
        return -0.25j * special.hankel2(0, k * distance)
    return np.exp(-1j * k * distance) / (4 * math.pi * distance)


def distances(grid, point):
    """From every cell to the point (x, y, z)."""
    offsets = (centres.numpy() - point["xyz".index(name)] for name, centres in grid.axes.items())
    return np.sqrt(sum(offset**2 for offset in np.meshgrid(*offsets, indexing="ij")))


@pytest.mark.parametrize("domain", [PLANE, BOX])
@pytest.mark.parametrize("attenuation", [0.0, 20.0])
def test_a_gaussian_source_radiates_its_closed_form(domain, attenuation):
    grid, k, width = Grid.covering(domain, 0.1e-3), wavenumber(1e6, 1540, attenuation), 0.17e-3
    distance = distances(grid, (-0.8e-3, 0.21e-3, 3.1e-3))
    source = np.exp(-0.5 * (distance / width) ** 2) / (2 * math.pi * width**2) ** (grid.ndim / 2)
    found = GreenOperator(grid, k, torch.complex128, CPU)(torch.from_numpy(source + 0j)[None])[0]
    outside = distance > 7 * width
    expected = k**2 * np.exp(-0.5 * (k * width) ** 2) * green(distance[outside], k, grid.ndim)
    assert error(found[outside], torch.from_numpy(expected)) < 1e-5


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_lossless_spectrum_is_smooth_across_the_wavenumber(ndim):
    below, on, above = truncated_spectrum(np.array([3999.9, 4000.0, 4000.1]), 4000 + 0j, 5e-3, ndim)
    assert on == pytest.approx((below + above) / 2, rel=1e-5, abs=0)


@pytest.mark.parametrize(("domain", "shape"), [(PLANE, (9, 14)), (BOX, (5, 7, 6))])
def test_the_greens_operator_is_symmetric_in_any_batches(domain, shape):
    apply = GreenOperator(Grid(domain, shape), wavenumber(0.4e6, 1540, 0.5), torch.complex128, CPU)
    apply.batch = 2
    sources = random(5, *shape)
    products = sources.flatten(1) @ apply(sources).flatten(1).T
    assert error(products.T, products) < 1e-12


@pytest.mark.parametrize("kind", [FourierConvolution, MatrixConvolution])
@pytest.mark.parametrize("shape", [(2, 2), (9, 14), (8, 3), (5, 7, 6), (4, 2, 3)])
def test_both_convolutions_are_the_plain_sum(kind, shape):
    kernel, sources = random(*shape), random(3, *shape, seed=1)
    cells = torch.cartesian_prod(*map(torch.arange, shape))
    matrix = kernel[(cells[:, None] - cells).abs().unbind(-1)]
    assert error(kind(kernel, kernel.dtype, CPU)(sources).flatten(1), sources.flatten(1) @ matrix) < 1e-12


SCATTERED = torch.tensor([[-3e-3, 0, 0], [1e-3, 0.4e-3, 0.5e-3], [0.2e-3, 0, 8e-3]])


@pytest.mark.parametrize("domain", [PLANE, BOX])
@pytest.mark.parametrize(
    "probe",
    [Probe.linear(16, 0.31e-3, 0.27e-3, 5e-3), Probe(SCATTERED, 0.7e-3, 1e-3), Probe(SCATTERED)],
    ids=["tabulated", "direct", "points"],
)
def test_an_elements_field_is_the_mean_of_g_over_its_face(domain, probe):
    grid, k = Grid.covering(domain, 0.28e-3), wavenumber(1e6, 1540, 0.5)
    found = element_fields(probe, slice(None), grid, k, torch.complex64, CPU)
    points, weights = face_points(probe, k, with_height=grid.ndim == 3)
    for index in (0, 1, len(probe) - 1):
        fields = np.stack([green(distances(grid, point), k, grid.ndim) for point in points[index]], -1)
        assert error(found[index], torch.from_numpy(fields @ weights)) < 5e-4
    assert torch.equal(element_fields(probe, slice(1, 2), grid, k, torch.complex64, CPU), found[1:2])


@pytest.mark.parametrize("y", [None, (-1.5e-3, 1.5e-3)])
def test_an_element_on_a_cell_centre_has_a_finite_field(y):
    grid = Grid.covering(Domain(x=(-1.5e-3, 1.5e-3), z=(-1.5e-3, 1.5e-3), y=y), 1e-3)
    field = element_fields(Probe(torch.zeros(1, 3)), slice(None), grid, 1000 + 0j, torch.complex64, CPU)
    assert field.isfinite().all()
    assert field.abs().argmax() == grid.size // 2


def test_resampling_keeps_a_smooth_map_and_drops_what_would_alias():
    def wave(cells, order):
        return torch.cos(math.pi * order * (torch.arange(cells, dtype=torch.float64) + 0.5) / cells)

    fine, coarse = (2 + wave(rows, 3)[:, None] * wave(columns, 1) for rows, columns in ((20, 9), (7, 12)))
    assert error(resample(fine + wave(20, 11)[:, None], (7, 12)), coarse) < 1e-12
    assert error(resample(1j * coarse, (20, 9)), 1j * fine) < 1e-12


def test_sines_are_orthonormal_and_their_orders_are_found():
    maps = random(2, 4, 3, 5, dtype=torch.float64)
    sines = dst(maps, (4, 3, 5))
    assert float(sines.norm()) == pytest.approx(float(maps.norm()))
    assert error(idst(sines, (4, 3, 5)), maps) < 1e-12
    used, positions = used_orders(torch.tensor([1, 14, 46]), (4, 3, 5))
    assert [orders.tolist() for orders in used] == [[0, 3], [0, 2], [1, 4]]
    assert positions.tolist() == [0, 3, 4]
