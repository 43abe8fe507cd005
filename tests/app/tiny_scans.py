"""Scans of speckle in a uniform medium, small enough to invert in a fraction of a second."""

from functools import cache

import numpy as np
from scipy.io import savemat
from scipy.signal import fftconvolve, gausspulse

import fwi_torch as fwi

RATE, CENTRE, PITCH, ELEMENTS, SAMPLES = 14e6, 3.5e6, 0.3e-3, 40, 260
FINER = 8  # times the rate, at which echoes are placed
X = PITCH * (np.arange(ELEMENTS) - (ELEMENTS - 1) / 2)
SINES = np.sin(np.radians(np.linspace(-16, 16, 7)))
DELAYS = (np.outer(SINES, X) + np.abs(SINES[:, None]) * X[-1]) / 1540

ELLIPSE = fwi.Outline.ellipse((0, 6e-3), 2e-3)
QUICK = fwi.Method(tomography_steps=4, admm_iterations=30)
METHOD_KEYS = ["method.tomography_steps=4", "method.admm_iterations=30"]
QUICK_KEYS = [*METHOD_KEYS, "outline.centre=[0,6e-3]", "outline.radius=2e-3"]


@cache
def traces(speed):
    """RF (samples, elements, transmits) of plane waves, with straight rays."""
    random = np.random.default_rng(0)
    x, z, strength = random.uniform(-7e-3, 7e-3, 4000), random.uniform(1e-3, 13e-3, 4000), random.normal(size=4000)
    ways = np.hypot(x - X[:, None], z)
    spikes = np.zeros((len(SINES), ELEMENTS, FINER * SAMPLES))
    for record, delays, sine in zip(spikes, DELAYS, SINES * speed / 1540, strict=True):
        times = delays.mean() + (x * sine + z * np.sqrt(1 - sine**2) + ways) / speed
        for trace, arrivals, way in zip(record, np.round(times * RATE * FINER).astype(int), ways, strict=True):
            trace += np.bincount(arrivals, strength * (z / way) ** 3, len(trace))[: len(trace)]
    pulse = gausspulse(np.arange(-128, 129) / (RATE * FINER), CENTRE, 0.6)
    return fftconvolve(spikes, pulse[None, None], "same")[..., ::FINER].T.astype(np.float32)


def save_scan(path, speeds=(1540,)):
    """A MUST file with one frame for each speed. None gives a blank frame."""
    frames = np.stack([traces(speed) if speed else 0 * traces(1540) for speed in speeds], -1)
    param = {"fs": RATE, "fc": CENTRE, "pitch": PITCH, "width": 0.9 * PITCH, "c": 1540.0, "TXdelay": DELAYS}
    path.parent.mkdir(parents=True, exist_ok=True)
    savemat(path, {"RF": frames, "param": param}, appendmat=False)
    return path
