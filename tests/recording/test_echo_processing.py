"""The band, the gate, faulty channels, the B-mode image and the speed estimate."""

import json
from dataclasses import replace

import numpy as np
import pytest
import synthetic_scans as scans

from fwi_torch.app.inspection import inspect_data
from fwi_torch.core.acquisition import Probe
from fwi_torch.core.grid import Domain
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.loading import load, load_with_bmode
from fwi_torch.io.measurement_file import save_measurement
from fwi_torch.recording.bmode import form_bmode
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.recording import Recording
from fwi_torch.recording.speed import estimate_speed

SCENE = scans.point_scene()
KEYS = {"frequency_count": 4}


def loaded(tmp_path, scene=SCENE, edit=lambda signals: signals, keys=KEYS):
    """`edit` changes the signals, indexed (time, receiver, transmit)."""
    variables = scans.must_variables(scene)
    return load(scans.write_mat5(tmp_path / "scan.mat", variables | {"RF": edit(variables["RF"])}), keys)


def recording_of(scene, sound_speed=None):
    probe, starts = Probe.linear(len(scene.x), 0.3e-3, scene.width), np.full(len(scene.angles), scene.start)
    samples = scene.traces(scene.start).astype(np.float32)
    return Recording(
        samples, scene.rate, starts, probe, scene.delays, np.ones_like(scene.delays), sound_speed=sound_speed
    )


def brightest(image):
    row, column = np.unravel_index(image.decibels.argmax(), image.decibels.shape)
    return image.x[column], image.z[row]


def error(found, expected):
    return float((found.data - expected.data).norm() / expected.data.norm())


def test_the_defaults_come_from_the_data(tmp_path):
    with pytest.warns(FwiWarning, match=r"ghosts .* set data\.frequency_count=\d+"):
        found = loaded(tmp_path, keys=None)
    assert np.allclose(found.acquisition.frequencies, np.linspace(3.25e6, 4.75e6, 16), rtol=0.015)
    assert found.domain.x == pytest.approx((-3.585e-3, 3.585e-3))
    assert found.domain.z == pytest.approx((2.3e-3, 17.7e-3), abs=0.1e-3)


def test_an_echo_from_10_mm_arrives_at_12_99_microseconds(tmp_path):
    scene = scans.point_scene([(0, 10e-3)], elements=3, angles=[0.0])
    found = loaded(tmp_path, scene, keys={"band": [3e6, 5e6], "frequency_count": 41})
    times = np.arange(5e-6, 20e-6, 2e-9)
    trace = np.exp(2j * np.pi * np.outer(times, found.acquisition.frequencies)) @ found.data[:, 0, 1].numpy()
    assert times[np.abs(trace).argmax()] == pytest.approx(12.99e-6, abs=0.005e-6)


@pytest.mark.parametrize("choice", [{"z_range": [9e-3, 11e-3]}, {"gate": [11.5e-6, 16e-6]}])
def test_echoes_from_outside_are_gated_out(tmp_path, choice):
    keys = {"frequencies": [3.5e6, 4.4e6]} | choice
    crowded = scans.point_scene([(1e-3, 10e-3), (0, 5e-3), (0, 15e-3)])
    assert error(loaded(tmp_path, crowded, keys=keys), loaded(tmp_path, keys=keys)) < 0.01


def test_the_direct_wave_and_its_ringing_are_gated_out(tmp_path):
    scene, keys = replace(SCENE, start=0.0, count=400), {"frequencies": [3.5e6, 4.4e6]}
    since_firing = (scene.elapsed - (scene.delays - scene.first_firing[:, None])[..., None]).T
    crosstalk = 20 * np.sin(2 * np.pi * 4e6 * since_firing) * ((since_firing > 0) & (since_firing < 3e-6))
    found = loaded(tmp_path, scene, lambda signals: signals + crosstalk, keys)
    assert error(found, loaded(tmp_path, scene, keys=keys)) < 0.01
    assert 3e-6 * 1540 / 2 < found.domain.z[0] < 6e-3


def test_faulty_channels_are_masked_and_named(tmp_path):
    def spoil(signals):
        signals[:, 4], signals[10, 9, 2] = 7, np.nan
        signals[:, 17] = 1e-3 * np.random.default_rng(0).normal(size=signals[:, 17].shape)
        return signals

    with pytest.warns(FwiWarning) as caught:
        found = loaded(tmp_path, edit=spoil)
    assert ["[2, 9]" in str(caught[0].message), "receiver 4, 17" in str(caught[1].message)] == [True, True]
    expected = np.ones((3, 24), bool)
    expected[:, [4, 17]] = expected[2, 9] = False
    assert np.array_equal(found.mask[0], expected)
    with pytest.raises(InputError, match="NaN"):
        loaded(tmp_path, edit=lambda signals: signals * np.nan)


@pytest.mark.parametrize("scale", [1e-25, 1e20])
def test_an_extreme_scale_changes_only_the_scale(tmp_path, scale):
    found, expected = loaded(tmp_path, edit=lambda signals: signals * scale), loaded(tmp_path)
    assert np.allclose(found.data / found.data.norm(), expected.data / expected.data.norm(), atol=1e-5)


@pytest.mark.parametrize(("iq", "rate"), [(False, 16e6), (False, 16e6 / 3), (True, 4e6)])
def test_the_bmode_shows_a_point_in_its_place(tmp_path, iq, rate):
    path = scans.write_must(tmp_path / "scan.mat", replace(SCENE, rate=rate, count=round(20e-6 * rate)), iq)
    _, image = load_with_bmode(path, KEYS)
    assert image.decibels.shape == (len(image.z), len(image.x))
    assert brightest(image) == pytest.approx((1e-3, 10e-3), abs=0.11e-3)
    assert image.decibels[np.abs(image.z - 10e-3) > 1.5e-3].max() < -30


def test_the_bmode_follows_a_focused_wave_past_its_focus():
    x, focus, point = SCENE.x, 4e-3, 12e-3
    delays = (focus - np.hypot(x, focus))[None] / 1540
    samples = scans.gaussian_pulse(SCENE.elapsed - (point + np.hypot(x, point))[:, None] / 1540, 4e6).real
    recording = Recording(samples[None], 16e6, np.zeros(1), Probe.linear(24, 0.3e-3, 0), delays, np.ones((1, 24)))
    image = form_bmode(Echoes.of(recording), Domain((-3e-3, 3e-3), (9e-3, 14e-3)), 1540)
    assert brightest(image) == pytest.approx((0, point), abs=0.11e-3)


@pytest.mark.parametrize(("speed", "header"), [(1480, 1650), (1600, None), (2400, 2300)])
def test_the_speed_comes_from_point_echoes(speed, header):
    scene = scans.point_scene([(1e-3, 10e-3)], speed, elements=48, angles=[0.0])
    assert estimate_speed(Echoes.of(recording_of(scene, header))).speed == pytest.approx(speed, rel=0.01)


def test_an_unstated_delay_is_told_from_the_speed():
    scene = scans.point_scene([(0, 12e-3), (1e-3, 18e-3), (-1e-3, 28e-3)], 1500, 64, [0.0], late=0.8e-6, count=680)
    estimate = estimate_speed(Echoes.of(recording_of(scene)))
    assert estimate.speed == pytest.approx(1500, abs=10)
    assert estimate.delay == pytest.approx(0.8e-6, abs=0.2e-6)


def test_speckle_gives_a_speed_only_under_several_transmits():
    points = np.random.default_rng(0).uniform((-6e-3, 7e-3), (6e-3, 11e-3), (500, 2))
    recording = recording_of(scans.point_scene(points, 1470, 32, [-0.2, 0, 0.2], rate=12e6, start=6e-6, count=160))
    assert estimate_speed(Echoes.of(recording)).speed == pytest.approx(1470, abs=15)
    alone = {name: getattr(recording, name)[1:2] for name in ("samples", "start_times", "delays", "apodization")}
    assert estimate_speed(Echoes.of(replace(recording, **alone))).speed is None


def test_inspection_reports_the_echoes_speed_not_the_header(tmp_path):
    variables = scans.must_variables(scans.point_scene(speed=1480, elements=48, angles=[0.0]))
    variables["param"]["c"], variables["RF"][:, 7] = 1600, 0
    with pytest.warns(FwiWarning) as caught:
        metrics = inspect_data(scans.write_mat5(tmp_path / "scan.mat", variables), None, tmp_path / "out")
    assert "set data.background_speed=14" in str(caught[-1].message)
    assert metrics["background_speed"] == pytest.approx(1480, abs=6)
    assert (metrics["header_speed"], metrics["dead_channels"], metrics["format"]) == (1600, [7], "MUST RF")
    assert json.loads((tmp_path / "out" / "metrics.json").read_text()) == metrics
    assert (tmp_path / "out" / "inspection.png").read_bytes().startswith(b"\x89PNG")


def test_inspection_describes_a_measurement_file(tmp_path):
    with pytest.warns(FwiWarning, match="dead"):
        measurement = loaded(tmp_path, edit=lambda signals: signals * (np.arange(24) != 5)[:, None])
    save_measurement(tmp_path / "measurement.npz", measurement)
    metrics = inspect_data(tmp_path / "measurement.npz", None, tmp_path)
    assert (metrics["background_speed"], metrics["background_speed_source"]) == (1540, "stated")
    assert (metrics["frequency_count"], metrics["dead_channels"], metrics["calibrated"]) == (4, [5], False)
    assert (tmp_path / "inspection.png").exists()
