"""Units, signs and the inputs that users get wrong."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from small_setups import CPU, PLANE, PROBE, TISSUE, error, operator, plane_waves, random, unresampled_shape

from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Background, Medium
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.physics.elements import element_fields
from fwi_torch.physics.operator import ForwardOperator
from fwi_torch.simulation.spectra import simulate

GRID = Grid(PLANE, (8, 8))
SPEED = 1540 + 30 * random(8, 8, dtype=torch.float32)
ONES = torch.ones(8, 8)
MEDIUM = Medium(GRID, SPEED, ONES)
POINT = Probe(torch.zeros(1, 3))


def forward_with(acquisition=None, domain=PLANE):
    return ForwardOperator(acquisition or plane_waves(), Grid(domain, (8, 8)), TISSUE)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: forward_with(plane_waves(probe=Probe.linear(64, 0.78, 0.7e-3))), "pitch.*looks like mm"),
        (lambda: forward_with(plane_waves(probe=Probe.linear(64, 0.78e-3, 0.7))), "element_width.*looks like mm"),
        (lambda: forward_with(domain=Domain(x=(-25, 25), z=(1e-3, 37e-3))), "x_range.*looks like mm"),
        (lambda: plane_waves([3]), "frequencies.*looks like MHz"),
        (lambda: forward_with(plane_waves([3000])), "frequencies.*kHz"),
        (lambda: forward_with(replace(plane_waves(), delays=torch.ones(2, 3))), "tx_delays.*µs"),
        (lambda: Background(1.54), "background_speed.*km/s"),
        (lambda: Medium(GRID, 1.54 * ONES, ONES), "speed.*km/s"),
        (lambda: Background(1540, -0.5), "background_attenuation is -0.5"),
        (lambda: simulate(Medium(GRID, SPEED, -ONES), plane_waves(), TISSUE), "attenuation is -1"),
        (lambda: simulate(MEDIUM, plane_waves(), TISSUE, noise=-1), "noise is -1"),
        (lambda: Medium(GRID, SPEED + 1j, ONES), "speed holds.*complex"),
        (lambda: replace(plane_waves(), apodization=np.full((2, 3), 1j)), "tx_apodization is complex"),
        (lambda: forward_with()(torch.zeros(8, 9)), r"contrast has shape \(8, 9\)"),
        (lambda: forward_with()(ONES, torch.ones(2, 4)), r"weights has shape \(2, 4\)"),
        (lambda: Measurement(torch.full((1, 2, 3), math.nan), plane_waves(), TISSUE, PLANE), "no finite"),
    ],
)
def test_a_mistake_is_refused_by_name(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_half_a_decibel_per_cm_and_mhz_loses_one_decibel_over_two_cm():
    cell = Grid(Domain(x=(-1e-4, 1e-4), z=(19.9e-3, 20.1e-3), y=(-1e-4, 1e-4)), (1, 1, 1))
    lossy, lossless = (
        element_fields(POINT, slice(None), cell, Background(1540, loss).wavenumber(1e6), torch.complex128, CPU)
        for loss in (0.5, 0.0)
    )
    assert 20 * math.log10(float((lossless / lossy).abs())) == pytest.approx(1.0, rel=1e-9)


def test_maps_and_contrast_are_inverses():
    speed, attenuation = TISSUE.maps(TISSUE.contrast(SPEED.double(), 1.2))
    assert error(speed, SPEED) < 1e-12
    assert error(attenuation, 1.2 * ONES.double()) < 1e-7


def test_a_point_ten_mm_deep_echoes_at_12_99_microseconds():
    frequencies = torch.arange(0.5e6, 1.5e6, 0.04e6, dtype=torch.float64)
    contrast = torch.zeros(15, 15)
    contrast[7, 7] = 0.01
    grid = Grid(Domain(x=(-0.5e-3, 0.5e-3), z=(9.5e-3, 10.5e-3)), contrast.shape)
    data = ForwardOperator(Acquisition.single_elements(POINT, frequencies), grid, TISSUE)(contrast)[:, 0, 0]
    times = torch.arange(0, 25e-6, 2e-9, dtype=torch.float64)
    trace = (data * torch.exp(2j * math.pi * times[:, None] * frequencies)).sum(1)
    assert float(times[trace.abs().argmax()]) == pytest.approx(12.99e-6, abs=0.01e-6)


def test_a_positive_angle_steers_toward_positive_x():
    acquisition = Acquisition.plane_waves(Probe.linear(16, 0.4e-3, 0.3e-3), [1e6], [-0.6, 0.6], TISSUE.speed)
    contrast = torch.zeros(9, 9)
    contrast[4, 4] = 0.01
    grid = Grid(Domain(x=(6e-3, 8e-3), z=(9e-3, 11e-3)), contrast.shape)
    away, toward = ForwardOperator(acquisition, grid, TISSUE)(contrast)[0].norm(dim=1)
    assert toward > 5 * away


def test_zero_contrast_gives_zero_data_and_a_useful_gradient():
    contrast = torch.zeros(8, 8, requires_grad=True)
    data = operator()(contrast)
    (data - 1).abs().square().sum().backward()
    assert not data.any()
    assert (contrast.grad.abs() > 0).all()
    assert not simulate(Medium(GRID, 1540 * ONES, 0.5 * ONES), plane_waves(), TISSUE, noise=0.1).data.any()


def test_a_silent_transmit_gives_zeros_and_leaves_the_others():
    acquisition = replace(plane_waves(), apodization=torch.tensor([[0, 0, 0], [1, 1, 1]]))
    contrast = TISSUE.contrast(SPEED).requires_grad_()
    data = forward_with(acquisition)(contrast)
    data.abs().square().sum().backward()
    assert not data[:, 0].any()
    assert error(data[:, 1], forward_with()(contrast)[:, 1]) < 1e-6
    assert contrast.grad.isfinite().all()


@pytest.mark.parametrize(
    ("dtype", "promoted"),
    [
        (torch.int64, torch.complex64),
        (torch.bool, torch.complex64),
        (torch.float16, torch.complex64),
        (torch.float32, torch.complex64),
        (torch.float64, torch.complex128),
    ],
)
def test_real_and_integer_contrasts_are_promoted(dtype, promoted):
    data = operator()(torch.eye(8).to(dtype))
    assert data.dtype == promoted
    assert error(data, operator()(torch.eye(8, dtype=torch.complex128))) < 1e-3


@pytest.mark.parametrize("cells", [8, unresampled_shape()[0]], ids=["resampled", "solver's grid"])
def test_views_give_the_data_and_gradients_of_their_copies(cells):
    forward, base = operator((cells, cells)), (0.1 * random(cells, cells)).requires_grad_()
    for view in (base.T, base.conj(), base.mH, base.conj().imag, base[:1].expand(cells, -1)):
        found, expected = forward(view), forward(view.resolve_conj().resolve_neg().contiguous().clone())
        assert error(found, expected) < 1e-12
        gradients = [torch.autograd.grad(d.conj().imag.sum(), base, retain_graph=True)[0] for d in (found, expected)]
        assert error(*gradients) < 1e-12
    assert error(forward(base.real), forward(base)) > 0.1


def test_maps_may_be_integer_flipped_or_big_endian_arrays():
    speed = SPEED.round().numpy()
    expected = simulate(Medium(GRID, speed, ONES), plane_waves(), TISSUE).data
    for array in (speed.astype(np.int16), speed[::-1].copy()[::-1], speed.astype(">f8")):
        assert error(simulate(Medium(GRID, array, np.ones((8, 8), int)), plane_waves(), TISSUE).data, expected) < 1e-5


def test_a_problem_too_large_is_refused_with_the_estimate():
    grid = Grid(Domain(x=(-0.3, 0.3), z=(0.01, 0.6), y=(-0.3, 0.3)), (2, 2, 2))
    acquisition, ones = plane_waves([3e6]), torch.ones(grid.shape)
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB"):
        ForwardOperator(acquisition, grid, TISSUE)(ones)
    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB"):
        simulate(Medium(grid, 1540 * ones, ones), acquisition, TISSUE)


def test_noise_is_seeded_and_has_its_level_at_each_frequency():
    acquisition = Acquisition.single_elements(Probe.linear(24, 0.2e-3, 0.1e-3), [0.1e6, 0.6e6])
    clean, first, again, other = (
        simulate(MEDIUM, acquisition, TISSUE, noise=noise, seed=seed).data
        for noise, seed in ((0, 0), (0.1, 0), (0.1, 0), (0.1, 1))
    )
    assert list(map(error, first, clean)) == pytest.approx([0.1, 0.1], rel=0.1)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_a_nan_sample_is_masked_and_named():
    data = random(1, 2, len(PROBE))
    data[0, 1, 2] = math.nan
    with pytest.warns(FwiWarning, match=r"not finite.*\[0, 1, 2\]"):
        measurement = Measurement(data, plane_waves(), TISSUE, PLANE)
    assert (~measurement.mask).nonzero().tolist() == [[0, 1, 2]]
    assert measurement.data.isfinite().all()


def test_a_dead_channel_is_masked_and_named():
    data = random(1, 2, len(PROBE)) * torch.tensor([1, 0, 1])
    with pytest.warns(FwiWarning, match="dead channels, at receiver 1 "):
        measurement = Measurement(data, plane_waves(), TISSUE, PLANE)
    assert measurement.mask.tolist() == [[[True, False, True]] * 2]
