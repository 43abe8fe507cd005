"""A lens, motion, ring-down, clipping, air, missing traces, and media far from 1540 m/s."""

from dataclasses import replace

import numpy as np
import pytest
import small_scans as scans
import torch

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.recording import Lens
from fwi_torch.recording.shifting import delayed
from fwi_torch.tomography.traces import LeftOut, tissue_echoes

pytestmark = pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
LENS = 0.8e-3
MIDDLE = fwi.Outline.ellipse((0, 8e-3), 3e-3)


def inverted(recording, **options):
    return fwi.invert(scans.measured(recording), scans.QUICK, **options)


def assert_found(result):
    nodule, rms = scans.errors(result)
    assert nodule < 9
    assert rms < 7


def steered(single_elements):
    return scans.sent(single_elements, np.outer(np.sin(scans.ANGLES), single_elements.positions[:, 0]) / 1540)


def under_lens():
    return steered(scans.under_lens(scans.single_elements(), LENS))


def ringing(recording, strength, decay):
    """Each element rings after it fires. Both values may be given by element."""
    since = recording.elapsed - (recording.delays - recording.start_times[:, None])[..., None]
    strength, decay = (np.reshape(value, (-1, 1)) for value in (strength, decay))
    ring = strength * (since > 0) * np.exp(-since.clip(0) / decay) * np.sin(2 * np.pi * 3.5e6 * since)
    return replace(recording, samples=(recording.samples + recording.samples.std() * ring).astype(np.float32))


def left_out(recording):
    return tissue_echoes(Echoes.of(recording), 1540.0)[1]


@pytest.mark.parametrize(("stated", "source"), [(Lens(LENS), "the file or the keys"), (None, "these echoes")])
def test_a_lens_is_modelled_whether_or_not_it_is_stated(stated, source):
    result = inverted(replace(under_lens(), lens=stated))
    nodule, rms = scans.errors(result)
    assert nodule < 9
    assert rms < (7 if stated else 9)  # a lens that must be found takes some of the top layers with it
    assert result.focus.lens_thickness == pytest.approx(LENS, abs=0.06e-3 if stated else 0.15e-3)
    assert result.notes[0].endswith(source)


def test_a_reference_scan_gives_the_delay_and_its_speed_is_checked():
    def late(recording):
        return replace(recording, start_times=recording.start_times - 0.3e-6)

    reference = fwi.Reference(scans.measured(late(scans.uniform(1540.0))), speed=1480.0)
    result = inverted(late(scans.uniform(1580.0, seed=7)), reference=reference)
    assert result.focus.pulse_delay == pytest.approx(-0.3e-6, abs=0.04e-6)
    assert result.mean_speed(MIDDLE).speed == pytest.approx(1580, abs=4)
    assert [warning[:28] for warning in result.warnings] == ["the reference scan gives 154"]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: scans.plane_waves(elements=32), "another probe: it has 32 elements"),
        (
            lambda: replace(scans.plane_waves(), probe=fwi.Probe.linear(56, 0.29e-3, 0.27e-3)),
            "pitch of 0.29 mm for 0.3",
        ),
        (lambda: replace(scans.plane_waves(), center_frequency=4e6), "centre frequency is 4 MHz"),
        (lambda: scans.plane_waves(scans.ANGLES[::2]), "another sequence: it has 6 transmits"),
        (lambda: scans.plane_waves(0.8 * scans.ANGLES), "another sequence: none of its transmits"),
    ],
)
def test_a_reference_of_another_probe_or_sequence_is_refused(other, message):
    with pytest.raises(fwi.InputError, match=f"reference.path is a scan with .*{message}"):
        check_inversion(scans.nodule(), reference=fwi.Reference(scans.measured(other())))


@pytest.mark.parametrize(
    "order", [np.arange(11), np.array([9, 7, 5, 3, 1, 0, 2, 4, 6, 8, 10])], ids=["swept", "fanned"]
)
def test_motion_is_removed_in_any_order_of_firing(order):
    scan, depths = scans.plane_waves(), 6e-6 * (order - order.mean())
    moved = delayed(scan.samples, 2 * depths[:, None] / 1540, scan.sampling_frequency)
    result = inverted(replace(scan, samples=moved))
    assert scans.errors(result) == pytest.approx(scans.errors(scans.nodule_result()), abs=3)
    assert result.focus.motion == pytest.approx(depths.std(), rel=0.25)
    assert result.notes[1].startswith("Removed the tissue's motion")


def test_a_still_scan_keeps_its_phases():
    assert scans.nodule_result().focus.motion < 1e-6


def test_ring_down_and_elements_off_the_skin_are_left_out_and_named():
    scan, touching = scans.single_elements(), np.arange(56) < 50
    scan = steered(replace(scan, samples=scan.samples * touching[:, None] * touching[:, None, None]))
    result = inverted(ringing(scan, np.where(touching, 200, 60), np.where(touching, 0.25e-6, 2.5e-6)))
    assert_found(result)
    assert result.warnings[0].startswith("elements 50 to 55 (counted from 0) are off the skin")
    assert any("of ring-down" in note for note in result.notes)


def test_elements_in_air_are_found_by_their_silence_too():
    scan, touching = scans.plane_waves(), np.arange(56) >= 20
    noise = 0.05 * scan.samples.std() * np.random.default_rng(0).standard_normal(scan.samples.shape, np.float32)
    assert left_out(replace(scan, samples=scan.samples * touching[:, None] + noise)).off_skin == tuple(range(20))


def test_a_clean_scan_loses_nothing():
    assert left_out(scans.plane_waves()) == left_out(scans.single_elements()) == LeftOut()


def test_clipped_echoes_are_left_out_and_named():
    scan = scans.plane_waves()
    loud = scan.samples * (1 + 6 * np.exp(-((scan.elapsed / 4e-6) ** 2))).astype(np.float32)
    result = inverted(replace(scan, samples=loud.clip(-4 * scan.samples.std(), 4 * scan.samples.std())))
    assert_found(result)
    assert any("clipping in" in note for note in result.notes)


def following():
    scan = scans.single_elements()
    return replace(scan, samples=scan.samples * (np.abs(np.arange(56)[:, None] - np.arange(56)) < 16)[..., None])


def multiplexed():
    """Each angle is sent three times, and 28 of the elements listen."""
    scan = scans.plane_waves(scans.ANGLES.repeat(3))
    first = np.tile([0, 14, 28], len(scans.ANGLES))[:, None]
    return replace(scan, samples=scan.samples * ((np.arange(56) >= first) & (np.arange(56) < first + 28))[..., None])


def test_a_trace_that_was_not_recorded_is_not_silence():
    speed, error = inverted(multiplexed()).mean_speed(scans.INSIDE)
    assert abs(speed - scans.NODULE) < min(error, 15)


def test_the_edges_of_a_moving_aperture_do_not_pass_for_a_speed():
    """So narrow an aperture resolves no nodule, and is warned of. Its edges alone would add 45 m/s to all tissue."""
    result = inverted(following())
    speed, error = result.mean_speed(fwi.Outline.ellipse((0, 13e-3), 1.5e-3))
    assert abs(speed - scans.TISSUE) < min(error, 15)
    assert "only 31 of 56 receivers" in result.warnings[0]


@pytest.mark.parametrize("speed", [1400.0, 1650.0])
def test_a_medium_far_from_the_stated_speed_converges(speed):
    result = inverted(scans.uniform(speed))
    assert result.warnings == ()
    assert result.mean_speed(MIDDLE).speed == pytest.approx(speed, abs=4)


def test_an_outline_that_no_ray_reaches_is_warned_of():
    result = scans.nodule_result()
    corner = fwi.Outline.ellipse((7.5e-3, result.grid.domain.z[1] - 1e-3), 0.8e-3)
    with pytest.warns(fwi.FwiWarning, match="decide next to nothing"):
        assert result.mean_speed(corner).error > 30


def test_a_bright_wire_casts_no_dark_band():
    scan, wire = scans.plane_waves(), scans.plane_waves(points=True)
    bmodes = [
        fwi.invert(scans.measured(own), fwi.Method(tomography_steps=1, admm_iterations=5)).focus.plain_bmode
        for own in (scan, replace(scan, samples=scan.samples + 2 * wire.samples))
    ]
    beside = [np.median(b.decibels[(b.z > 3e-3) & (b.z < 15e-3)][:, np.abs(b.x) > 5e-3], 1) for b in bmodes]
    rows = min(map(len, beside))
    change = np.convolve(beside[1][:rows] - beside[0][:rows], np.ones(5) / 5, "valid")
    assert np.median(change) - change.min() < 4


def test_the_default_dtype_changes_nothing():
    scan = scans.plane_waves()
    torch.set_default_dtype(torch.float64)
    try:
        result = inverted(scan)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(result.speed.float(), scans.nodule_result().speed, atol=1.0, rtol=0)
