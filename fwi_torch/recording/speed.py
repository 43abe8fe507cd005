"""The background's speed of sound, as the speed at which the echoes focus best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fwi_torch.grid import Domain
from fwi_torch.recording.beamforming import delay_and_sum, spread_transmits
from fwi_torch.recording.bmode import form_bmode
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.gate import aperture_range, depth_range
from fwi_torch.recording.spectrum import fade

USUAL_SPEED = 1540.0  # m/s; the search about it covers water, fat and muscle
SEARCH = np.linspace(0.86, 1.14, 15)  # times the speed searched about
FINE_SEARCH = np.linspace(0.97, 1.03, 9)
STRIPS = 6
STRIP_PULSES = 8  # a strip's thickness
MOST_COLUMNS = 256
MOST_LOOKUPS = 5e6  # points times traces, per speed
FEWEST_TRANSMITS = 3
CLEAR_PEAK = 1.5  # times the sharpness on either side
FAINTEST_STRIP = 0.01  # of the sharpest; fainter ones are often multiple echoes
STRIP_ERROR = 0.003  # of one strip's best speed
USUAL_DELAY = 1e-6  # s


@dataclass(frozen=True, eq=False)
class SpeedEstimate:
    """What the search found.

    Attributes:
        speed: In m/s, or None when no speed stands out.
        delay: How much later than their time of flight the echoes come, in s. It needs echoes at several depths.
        speeds: The speeds tried.
        sharpness: At each of them, as a share of its peak.
    """

    speed: float | None
    delay: float | None
    speeds: np.ndarray
    sharpness: np.ndarray


def estimate_speed(echoes: Echoes) -> SpeedEstimate:
    """Maximise Σ|image|⁴, which rewards both narrow point echoes and transmits that add in phase.

    The header's speed is used only to search again, about it, when water and tissue give no peak.
    """
    estimate, stated = _search(echoes, USUAL_SPEED), echoes.recording.sound_speed
    if estimate.speed is None and stated is not None and abs(stated / USUAL_SPEED - 1) > 0.1:
        return _search(echoes, stated)
    return estimate


def _search(echoes: Echoes, middle: float) -> SpeedEstimate:
    points, weights = _brightest_strips(echoes, middle)
    traces = int(MOST_LOOKUPS / weights.size)
    transmits = spread_transmits(echoes, max(traces // len(echoes.recording.probe), FEWEST_TRANSMITS))
    surface = np.array([0, echoes.recording.positions[:, 1].max()])

    def sharpness(speeds: np.ndarray) -> np.ndarray:
        """Of shape (speeds, strips). Depth scales with the speed, so that each is judged on the same echoes."""
        moved = np.stack([surface + (points.reshape(-1, 2) - surface) * [1, speed / middle] for speed in speeds])
        image = delay_and_sum(echoes, transmits, moved, speeds.tolist()).reshape(len(speeds), *weights.shape)
        return (np.abs(image).astype(np.float64) ** 4 * weights).sum(-1)

    speeds = middle * SEARCH
    coarse = sharpness(speeds).sum(1)
    best = int(coarse.argmax())
    if not 0 < best < len(speeds) - 1 or coarse[best] < CLEAR_PEAK * max(coarse[:best].min(), coarse[best:].min()):
        return SpeedEstimate(None, None, speeds, coarse / (coarse.max() or 1))
    near = speeds[best] * FINE_SEARCH
    fine = sharpness(near)
    speed, delay = _without_delay(near, fine, 2 * (points[..., 1].mean(1) - surface[1]) / middle)
    tried, order = np.unique(np.concatenate([speeds, near]), return_index=True)
    curve = np.concatenate([coarse, fine.sum(1)])[order]
    return SpeedEstimate(speed, delay, tried, curve / curve.max())


def _without_delay(speeds: np.ndarray, sharpness: np.ndarray, echo_times: np.ndarray) -> tuple[float, float]:
    """The speed c and the delay δ that fit each strip's best speed, which for echoes at time t is c (1 - δ / 2t).

    An unstated delay of the pulse or the lens flattens shallow echoes most. Strips at one depth leave δ near zero.
    """
    heights, tops = sharpness.max(0), sharpness.argmax(0)
    clear = np.flatnonzero((tops > 0) & (tops < len(speeds) - 1) & (heights > FAINTEST_STRIP * heights.max()))
    if not len(clear):
        return float(speeds[sharpness.sum(1).argmax()]), 0.0
    before, top, after = (sharpness[tops[clear] + step, clear] for step in (-1, 0, 1))
    peaks = speeds[tops[clear]] + (speeds[1] - speeds[0]) * (before - after) / (2 * (before - 2 * top + after))
    # Least squares in units of the expected errors; the last row holds δ to its usual size.
    rows = np.stack([np.ones(len(clear)), -peaks * USUAL_DELAY / (2 * echo_times[clear])], axis=1)
    system = np.vstack([rows, [0, STRIP_ERROR * peaks.mean()]])
    speed, delay = np.linalg.lstsq(system, np.append(peaks, 0), rcond=None)[0]
    return float(speed), float(delay * USUAL_DELAY)


def _brightest_strips(echoes: Echoes, speed: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (strips, P, 2) at the depths of the strongest echoes, and weights (strips, P) that fade at the edges."""
    domain = Domain(aperture_range(echoes), depth_range(echoes, speed))
    image = form_bmode(echoes, domain, speed, 3 * MOST_LOOKUPS)
    # Echoes weaken with depth, and the strips should span it.
    brightness = (10 ** (image.decibels / 10)).sum(1) * (image.z - echoes.recording.positions[:, 1].max()) ** 2
    offsets = np.linspace(-0.5, 0.5, 2 * STRIP_PULSES + 1)[1:-1]
    thickness = STRIP_PULSES * echoes.pulse_length * speed / 2
    depths: list[float] = []
    while len(depths) < STRIPS and brightness.max() > 0:
        depths.append(image.z[brightness.argmax()])
        brightness[np.abs(image.z - depths[-1]) < thickness] = 0
    x = np.linspace(*domain.x, min(2 * len(image.x), MOST_COLUMNS))
    points = np.stack(np.meshgrid(x, np.add.outer(depths, thickness * offsets).ravel()), -1)
    weights = np.repeat(fade(2 - 4 * np.abs(offsets)), len(x))
    return points.reshape(len(depths), -1, 2), np.tile(weights, (len(depths), 1))
