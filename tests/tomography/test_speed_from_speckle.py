"""Tomography finds a nodule from every kind of transmit, and in spite of what real files hold."""

from dataclasses import replace

import numpy as np
import pytest
import small_scans as scans
import torch

import fwi_torch as fwi

pytestmark = pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
# A uniform 1540 m/s is 60 and 26 m/s off.
NODULE_WITHIN, RMS_WITHIN = 9.0, 7.0


def assert_found(recording, scale=1.0):
    result = fwi.invert(scans.measured(recording), scans.QUICK)
    nodule, rms = scans.errors(result, scale)
    assert (result.fit, result.warnings) == ("tomography", ())
    assert nodule < NODULE_WITHIN
    assert rms < RMS_WITHIN
    return result


@pytest.mark.parametrize(
    "recording",
    [
        pytest.param(scans.plane_waves, id="plane waves"),
        pytest.param(scans.single_elements, id="single elements"),
        pytest.param(lambda: scans.curved_waves(-5e-3), id="diverging"),
        pytest.param(lambda: scans.curved_waves(9e-3), id="focused"),
        pytest.param(lambda: scans.as_iq(scans.plane_waves()), id="IQ"),
        pytest.param(lambda: scans.plane_waves(elements=38, pitch=0.44e-3), id="a pitch of one wavelength"),
    ],
)
def test_every_kind_of_transmit_gives_the_speed(recording):
    assert_found(recording())


def test_a_probe_of_twice_the_frequency_sees_the_same_at_half_the_size():
    scan = scans.plane_waves()
    halved = replace(
        scan,
        probe=fwi.Probe.linear(56, 0.15e-3, 0.135e-3),
        sampling_frequency=2 * scan.sampling_frequency,
        center_frequency=2 * scan.center_frequency,
        start_times=scan.start_times / 2,
        delays=scan.delays / 2,
    )
    torch.testing.assert_close(assert_found(halved, 0.5).speed, scans.nodule_result().speed, atol=2.0, rtol=0)


@pytest.mark.parametrize("delay", [-0.3e-6, 0.3e-6])
def test_a_pulse_delay_that_the_file_does_not_state_is_found(delay):
    scan = scans.plane_waves()
    result = assert_found(replace(scan, start_times=scan.start_times + delay))
    assert result.focus.pulse_delay == pytest.approx(delay, abs=0.1e-6)


def test_dead_channels_a_time_gain_and_noise_change_little():
    scan = scans.plane_waves()
    noise = 0.3 * scan.samples.std() * np.random.default_rng(0).standard_normal(scan.samples.shape)
    samples = (scan.samples + noise) * np.logspace(0, 1, scan.samples.shape[-1])
    samples[:, [7, 30]] = 0
    assert_found(replace(scan, samples=samples.astype(np.float32)))


def test_a_record_that_starts_late_does_not_wrap_round():
    scan, skipped = scans.plane_waves(), 110
    late = scan.start_times + skipped / scan.sampling_frequency
    result = fwi.invert(
        scans.measured(replace(scan, samples=scan.samples[..., skipped:], start_times=late)), scans.QUICK
    )
    bmode = result.focus.bmode
    assert np.median(bmode.decibels[bmode.z < 1.5e-3]) < np.median(bmode.decibels[bmode.z > 8e-3]) - 15


def test_the_map_focuses_the_echoes_better_than_1540():
    focus = scans.nodule_result().focus
    assert focus.coherence > 1.02 * focus.plain_coherence
    assert focus.bmode.decibels.shape == focus.plain_bmode.decibels.shape == (len(focus.bmode.z), len(focus.bmode.x))


def test_confidence_is_lowest_where_no_rays_cross():
    confidence = scans.nodule_result().confidence
    assert confidence[2, confidence.shape[1] // 2] > 0.5 > 0.25 > confidence[-5, 0]


def test_the_error_bar_holds_the_truth_and_tells_the_nodule_from_its_surroundings():
    speed, error = scans.nodule_result().mean_speed(scans.INSIDE)
    assert abs(speed - scans.NODULE) < error < (scans.NODULE - scans.TISSUE) / 2
