"""`simulate_scan`, and the transmits that it takes."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import hilbert

import fwi_torch as fwi
from fwi_torch.simulation.echoes import _through_lens
from fwi_torch.tomography.lens import Lens, lens_phases

MM = 1e-3
PROBE, BAND = fwi.Probe.linear(8, 0.3 * MM, 0.27 * MM), [1.5e6, 3e6]
WAVES = fwi.Acquisition.plane_waves(PROBE, BAND, [-0.1, 0.2], 1540)
GRID = fwi.Grid(fwi.Domain(x=(-MM, MM), z=(MM, 3 * MM)), (3, 4))


def uniform(speed=1540.0, grid=GRID):
    return fwi.Medium(grid, torch.full(grid.shape, speed), torch.zeros(grid.shape))


@pytest.mark.parametrize(("speed", "top", "lens"), [(1450.0, 0.0, 0.0), (1620.0, -MM, MM)])
def test_a_scatterer_echoes_at_its_time_of_flight(speed, top, lens):
    grid = fwi.Grid(fwi.Domain(x=(-MM, MM), z=(5 * MM, 7 * MM)), (11, 11))
    bright = torch.zeros(grid.shape)
    bright[5, 5] = 1
    probe = replace(PROBE, positions=PROBE.positions + torch.tensor([0, 0, top]))
    late = fwi.Acquisition(probe, BAND, torch.full((1, 8), 1e-6), torch.eye(8)[3:4])
    scan = fwi.simulate_scan(uniform(speed, grid), late, echogenicity=bright, lens_thickness=lens)
    power = np.abs(hilbert(scan.samples[0, 4].numpy())) ** 4
    arrival = scan.start_time + power @ np.arange(len(power)) / power.sum() / scan.sampling_frequency
    assert speed * (arrival - 1e-6) / 2 == pytest.approx(6 * MM - top, abs=0.25 * MM)  # a cell is 0.2 mm


def test_every_derivative_matches_finite_differences():
    generator = torch.Generator().manual_seed(0)
    maps, change = torch.rand(2, 3, *GRID.shape, dtype=torch.float64, generator=generator)

    def loss(maps):
        medium = fwi.Medium(GRID, 1500 + 80 * maps[0], maps[1])
        samples = fwi.simulate_scan(medium, WAVES, echogenicity=maps[2], lens_thickness=MM, noise=0.1).samples
        return samples.flatten() @ torch.arange(samples.numel(), dtype=torch.float64).cos()

    expected = (loss(maps + 1e-5 * change) - loss(maps - 1e-5 * change)) / 2e-5
    torch.testing.assert_close(torch.func.jvp(loss, (maps,), (change,))[1], expected, rtol=1e-6, atol=0)
    loss(maps.requires_grad_()).backward()
    torch.testing.assert_close((maps.grad * change).sum(), expected, rtol=1e-6, atol=0)


def test_no_field_is_kept_for_the_backward_pass():
    medium, saved = uniform(), []
    medium.speed.requires_grad_()
    scan = fwi.simulate_scan(medium, WAVES)
    nodes = [scan.samples.grad_fn]
    while nodes:
        saved += getattr(node := nodes.pop(), "saved_tensors", ())
        nodes += [earlier for earlier, _ in node.next_functions if earlier]
    assert [(values.ndim, values.is_complex()) for values in saved] == [(2, False)] * 3
    with pytest.raises(fwi.InputError, match="requires a gradient"):
        fwi.invert(scan)
    assert fwi.load(scan.detach()).echoes.band == pytest.approx(BAND, rel=0.25)


def test_any_transmits_are_sums_of_single_elements():
    weights = torch.rand(2, 8, generator=torch.Generator().manual_seed(0))
    single = fwi.simulate_scan(uniform(), fwi.Acquisition.single_elements(PROBE, BAND)).samples
    both = fwi.simulate_scan(uniform(), fwi.Acquisition(PROBE, BAND, torch.zeros(2, 8), weights)).samples
    torch.testing.assert_close(both, torch.einsum("te,ern->trn", weights, single), rtol=0, atol=1e-5)
    torch.testing.assert_close(single, single.transpose(0, 1), rtol=0, atol=1e-5)  # reciprocity


def test_the_seed_alone_fixes_speckle_and_noise():
    medium = uniform()
    clean, noisy = (fwi.simulate_scan(medium, WAVES, noise=noise).samples for noise in (0, 0.1))
    assert float((noisy - clean).norm() / clean.norm()) == pytest.approx(0.1, rel=0.1)
    assert fwi.simulate_scan(uniform(1420.0), WAVES).samples.shape == clean.shape
    assert not torch.allclose(fwi.simulate_scan(medium, WAVES, seed=1).samples, clean, atol=0.01)
    torch.set_default_dtype(torch.float64)
    try:
        assert torch.equal(fwi.simulate_scan(medium, WAVES, noise=0.1).samples, noisy)
    finally:
        torch.set_default_dtype(torch.float32)


def test_the_lens_turns_a_beam_as_tomography_expects():
    x, frequency, lateral = 0.1 * MM * torch.arange(-400, 400.0), torch.tensor([3e6]), torch.tensor([6e3])
    beam = torch.exp(-((x / (10 * MM)) ** 2) + 1j * lateral * x)[None]
    turn = (_through_lens(beam, Lens(MM), frequency, 0.1 * MM) / beam)[0, 400].angle()
    assert float(turn) == pytest.approx(float(lens_phases(Lens(MM), 0.0, frequency, lateral, 1540.0)), rel=0.01)


@pytest.mark.parametrize("depth", [9 * MM, -4 * MM])
def test_curved_waves_meet_at_their_focus(depth):
    waves = fwi.Acquisition.focused_waves(PROBE, BAND, [(0.3 * MM, depth)], 1500, aperture=1.3 * MM)
    firing = waves.apodization[0] > 0
    flights = (PROBE.positions[:, 0] - 0.3 * MM).hypot(torch.tensor(depth)) / 1500
    assert firing.nonzero()[:, 0].tolist() == [3, 4, 5, 6]
    assert (waves.delays[0] + math.copysign(1, depth) * flights)[firing].std() < 1e-12
    assert waves.delays[0, firing].min() == 0


CURVED = replace(PROBE, positions=PROBE.positions + PROBE.positions.flip(1).abs())
VAST = fwi.Grid(fwi.Domain(x=(-0.45, 0.45), z=(0, 0.9)), (2, 2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"acquisition": WAVES.at([0])}, "two ends"),
        ({"acquisition": replace(WAVES, probe=CURVED)}, "flat row"),
        ({"acquisition": replace(WAVES, delays=WAVES.delays.clone().requires_grad_())}, "delays requires a gradient"),
        ({"medium": uniform(grid=fwi.Grid(replace(GRID.domain, y=(0, MM)), (2, 2, 2)))}, "in 2D"),
        ({"medium": uniform(grid=fwi.Grid(fwi.Domain(x=(-5, 5), z=(0, 10)), (2, 2)))}, "looks like mm"),
        ({"medium": uniform(340.0)}, "far below"),
        (
            {"medium": uniform(grid=VAST), "acquisition": fwi.Acquisition.plane_waves(PROBE, BAND, [0] * 9999, 1540)},
            "GB",
        ),
        ({"echogenicity": torch.ones(4, 3)}, "echogenicity has shape"),
        ({"echogenicity": torch.zeros(3, 4)}, "zero throughout"),
        ({"lens_thickness": 1.0}, "looks like mm"),
        ({"noise": -1}, "noise is"),
        ({"seed": 0.5}, "seed is"),
    ],
)
def test_what_the_model_does_not_hold_is_refused(changes, message):
    with pytest.raises(fwi.InputError, match=message):
        fwi.simulate_scan(**{"medium": uniform(), "acquisition": WAVES} | changes)
