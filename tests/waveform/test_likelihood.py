"""The rows are the Jacobian on the data's independent values, and the likelihood over them is the samples' own."""

from dataclasses import replace
from functools import cache

import pytest
import torch

from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.medium import Background
from fwi_torch.physics.helmholtz import Helmholtz, SolverOptions
from fwi_torch.physics.jacobian import Fields, Jacobian
from fwi_torch.physics.unknowns import stacked
from fwi_torch.waveform import rows as rows_module
from fwi_torch.waveform.columns import Columns
from fwi_torch.waveform.likelihood import texture_covariance, texture_grid, with_draws
from fwi_torch.waveform.rows import Compression, Rows
from fwi_torch.waveform.texture import FIELDS, textures_on, updated

DOMAIN, TISSUE = Domain(x=(-2e-3, 2e-3), z=(2e-3, 6e-3)), Background(1540.0, 0.5)
PROBE = Probe.linear(5, 0.9e-3, 0.7e-3, 2e-3)
ACQUISITION = Acquisition.plane_waves(PROBE, [0.3e6, 0.6e6], [-0.5, -0.1, 0.2, 0.6], TISSUE.speed)
GRID, UNIT = Grid(DOMAIN, (6, 7)), -2 / TISSUE.speed


def random(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def error(found, expected):
    return float((found - expected).norm() / expected.norm())


@cache
def solved():
    options, contrast = SolverOptions(), 0.1 * random(*GRID.shape, dtype=torch.complex128)
    return [
        Fields.solve(Helmholtz(PROBE, DOMAIN, TISSUE, f, options, torch.complex128, torch.device("cpu")), contrast)
        for f in ACQUISITION.frequencies.tolist()
    ]


@pytest.fixture
def rows_and_jacobian(monkeypatch):
    """With every row that a transmit reaches."""
    monkeypatch.setattr(rows_module, "WEAKEST_ROW", 1e-20)
    weights, gains = ACQUISITION.weights().to(torch.complex128), random(2, seed=1, dtype=torch.complex128)
    compressions = [Compression.of(own.helmholtz, sent) for own, sent in zip(solved(), weights, strict=True)]
    rows = Rows(compressions, solved(), UNIT * gains, gains.new_ones(2, 5), GRID, 0.0)
    return rows, Jacobian(solved(), weights, gains[:, None, None].expand(ACQUISITION.shape), GRID.shape, UNIT, 0.0)


def test_the_rows_hold_all_that_the_data_hold(rows_and_jacobian):
    (rows, jacobian), (speed, loss) = rows_and_jacobian, random(2, *GRID.shape, seed=4)
    real, imaginary = rows(torch.stack([torch.stack([own, 0 * own]) for own in (speed, loss)]))
    values, echoes = real + rows.turned(imaginary), jacobian(stacked(speed=speed, loss=loss))
    assert error(values, rows.compress(echoes)) < 1e-8
    assert error(values.norm(), echoes.norm()) < 1e-8


def test_the_rows_hold_the_echoes_of_a_density(rows_and_jacobian):
    (rows, jacobian), density = rows_and_jacobian, random(*GRID.shape, seed=4)
    # They leave out the loss in k0².
    assert error(rows(torch.stack([0 * density, density])), rows.compress(jacobian(stacked(density=density)))) < 0.01


@pytest.mark.parametrize("channels", [1, 2])
def test_the_columns_apply_their_matrix_and_its_transpose(rows_and_jacobian, channels):
    rows, matrices = rows_and_jacobian[0], [random(4, cells, seed=cells) for cells in GRID.shape]
    columns = Columns(rows, matrices, torch.tensor([1, 4, 6, 15]), channels)
    coefficients, values = random(3, 4 * channels), random(3, len(rows), seed=1)
    assert error(columns(coefficients), coefficients @ columns.matrix().T) < 1e-12
    assert error(columns.adjoint(values), values @ columns.matrix()) < 1e-12
    mode = torch.stack([torch.outer(matrices[0][1], matrices[1][2]), torch.zeros(GRID.shape)])
    assert error(columns.matrix()[:, 2], rows(mode)) < 1e-12


def test_the_textures_grid_holds_the_grazing_echoes_of_speckle():
    domain, probe = Domain(x=(-25e-3, 25e-3), z=(1e-3, 12e-3)), Probe.linear(48, 1e-3, 0.7e-3)
    waves = Acquisition.plane_waves(probe, [0.5e6], torch.linspace(-1, 1, 48), TISSUE.speed)
    equation = Helmholtz(probe, domain, TISSUE, 0.5e6, SolverOptions(), torch.complex64, torch.device("cpu"))
    fields, weights = [Fields.solve(equation, torch.zeros(2, 2) + 0j)], waves.weights().to(torch.complex64)
    grid, one = texture_grid(domain, TISSUE.speed / 0.5e6), weights.new_ones(1)
    rows = Rows([Compression.of(equation, weights[0])], fields, UNIT * one, one.expand(1, 48), grid, None)
    speckle = random(*equation.grid.shape, dtype=torch.float32)
    echoes = Jacobian(fields, weights, one.expand(waves.shape), speckle.shape, UNIT)(stacked(speed=speckle))
    assert error(rows(speckle[None]), rows.compress(echoes)) < 0.06


def test_white_noise_stays_white_in_the_rows(rows_and_jacobian):
    samples = torch.eye(40, dtype=torch.complex128).view(-1, 2, 4, 5)
    values = rows_and_jacobian[0].compress(torch.cat([samples, 1j * samples]))
    assert error(values.T @ values, torch.eye(values.shape[1])) < 1e-8


def test_the_noise_of_weighted_samples_is_that_of_their_least_squares_fit(rows_and_jacobian):
    compression, weights = rows_and_jacobian[0].compressions[1], 1 + random(4, 5, seed=2).square()
    samples = torch.eye(20, dtype=torch.complex128).view(-1, 4, 5)
    design = compression(torch.cat([samples, 1j * samples]) * weights.sqrt())
    assert error(compression.noise(weights), torch.linalg.inv(design.T @ design)) < 1e-3


@pytest.mark.parametrize("length", [7, 1000])
def test_the_textures_covariance_is_the_echo_of_their_maps(rows_and_jacobian, length):
    rows, like = rows_and_jacobian[0], random(*GRID.shape)
    textures = textures_on(FIELDS, GRID, 2.5e-3, (like > 0).double(), {}, like)
    rows.run_length = length
    projected, stronger = {}, {name: replace(own, variance=3 * own.variance) for name, own in textures.items()}
    texture_covariance(rows, stronger, projected)
    lower = texture_covariance(rows, textures, projected)
    covariance = lower.tril() + lower.tril(-1).T
    values = random(len(rows), seed=1)
    maps = sum(texture.maps(rows.adjoint(values)) for texture in textures.values())
    assert error(covariance @ values, rows(maps)) < 1e-10


def variance_seen_in(values, field):
    """That of one texture, by depth, from data that are its cells under faint noise."""
    grid = Grid(Domain(x=(0, values.shape[1] * 1e-3), z=(0, len(values) * 1e-3)), tuple(values.shape))
    (texture,) = textures_on({"own": field}, grid, 1e-3, None, {}, values).values()
    for _ in range(6):
        deviation = (texture.variance + 0.01).sqrt()
        white = with_draws((values / deviation).flatten()).view(-1, 1, *values.shape)
        texture = updated({"own": texture}, white / deviation)["own"]
    return texture.variance


@pytest.mark.parametrize("deviation", [1.0, 3.0])
def test_a_variance_measures_the_speckle_that_the_data_hold(deviation):
    found = variance_seen_in(deviation * random(24, 28), FIELDS["speckle"])
    assert float(found.mean()) == pytest.approx(deviation**2, rel=0.2)


def test_a_variance_follows_a_body_wall_and_passes_over_an_edge_below_it():
    values = torch.where(torch.arange(12) < 4, 10.0, 1.0)[:, None] * random(12, 60, dtype=torch.float32)
    values[6, 20:32] += 15
    variance = variance_seen_in(values, FIELDS["speed"])
    assert float(variance[:3].mean()) == pytest.approx(100, rel=0.4)
    assert float(variance[6:].max()) < 2
