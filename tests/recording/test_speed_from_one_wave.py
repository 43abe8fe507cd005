"""One plane wave gives a speed where its speckle has a grain, and none where it has not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat

import fwi_torch as fwi
from fwi_torch.app import inspection
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.recording import Recording
from fwi_torch.recording.speed import estimate_speed

PITCH, CENTRE, RATE, COUNT = 0.25e-3, 5e6, 20e6, 720
X = PITCH * (np.arange(64) - 31.5)
DELAYS = (X[-1] - X) * np.sin(0.15) / 1540


def recording_of(times, amplitudes):
    """Echoes of a Gaussian pulse at `times` (R, P) in s."""
    fine = 8 * COUNT
    spikes = np.stack(
        [
            np.bincount(np.rint(own * 8 * RATE).astype(int), a, fine)[:fine]
            for own, a in zip(times, amplitudes, strict=True)
        ]
    )
    pulse = np.exp(-0.5 * ((np.fft.rfftfreq(COUNT, 1 / RATE) - CENTRE) / (0.25 * CENTRE)) ** 2)
    samples = np.fft.irfft(np.fft.rfft(spikes)[:, : len(pulse)] * pulse, COUNT).astype(np.float32)
    probe = fwi.Probe.linear(len(X), PITCH, 0.9 * PITCH)
    return Recording(samples[None], RATE, np.zeros(1), probe, DELAYS[None], np.ones((1, len(X))), sound_speed=1540.0)


def scatterers(speed, per_mm2, seed=0):
    """Ten per mm² are about one per resolution cell."""
    random = np.random.default_rng(seed)
    x, z = random.uniform((-10e-3, 1e-3), (10e-3, 27e-3), (round(per_mm2 * 20 * 26), 2)).T
    paths = np.hypot(x - X[:, None], z)
    arrivals = (DELAYS[:, None] + paths / speed).min(0)
    return recording_of(arrivals + paths / speed, random.normal(size=len(x)) * (z / paths) ** 2)


@pytest.mark.parametrize("speed", [1470, 1620])
def test_grainy_speckle_gives_its_speed(speed):
    estimate = estimate_speed(Echoes.of(scatterers(speed, per_mm2=4)))
    assert estimate.speed == pytest.approx(speed, abs=8)
    assert estimate.basis == "the speckle's grain"


def test_rayleigh_speckle_and_noise_give_none():
    speckle = scatterers(1600, per_mm2=150)
    noise = replace(speckle, samples=np.random.default_rng(0).permuted(speckle.samples, axis=1))
    assert estimate_speed(Echoes.of(speckle)).speed is None
    assert estimate_speed(Echoes.of(noise)).speed is None


def test_the_refusal_of_a_map_names_the_speed_that_inspection_gives(tmp_path, monkeypatch):
    param = {"fs": RATE, "fc": CENTRE, "pitch": PITCH, "width": 0.9 * PITCH, "c": 1540.0, "TXdelay": DELAYS}
    savemat(path := tmp_path / "scan.mat", {"RF": scatterers(1550, per_mm2=4).samples[0].T, "param": param})
    monkeypatch.setattr(inspection, "draw_recording", lambda *_: None)
    metrics = inspection.inspect_data(path, {"lens_thickness": 0.5e-3}, tmp_path)
    assert (metrics["frames"], metrics["lens"]["thickness"]) == (1, 0.5e-3)
    assert metrics["background_speed"] == pytest.approx(1550, abs=8)
    with pytest.raises(
        fwi.InputError, match=f"one direction only.*mean speed is {metrics['background_speed']:.0f} m/s"
    ):
        fwi.invert(fwi.load(path))
