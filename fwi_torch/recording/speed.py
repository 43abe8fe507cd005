"""The background's speed of sound, as the speed at which the echoes focus best."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fwi_torch.core.grid import Domain
from fwi_torch.recording.beamforming import delay_and_sum, phase_agreement, spread_transmits
from fwi_torch.recording.bmode import form_bmode
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.gate import aperture_range, depth_range
from fwi_torch.recording.grain import grainiest_speed
from fwi_torch.recording.spectrum import fade

USUAL_SPEED = 1540.0  # m/s; the search about it covers water, fat and muscle
SEARCH = np.linspace(0.86, 1.14, 15)  # times the speed searched about
FINE_SEARCH = np.linspace(0.97, 1.03, 9)
STRIPS = 6  # of depth; three that focus tell a delay from a speed, and some will not focus
STRIP_PULSES = 6  # a strip's thickness
ROWS_PER_PULSE = 3  # with fewer, the sum depends on where the rows cut an echo
MOST_COLUMNS = 256  # it bounds the time for a wide probe
MOST_LOOKUPS = 5e6  # points times traces, per speed
CHANCE_AGREEMENT = 0.1
CLEAR_PEAK = 1.5  # times the sharpness on either side
IN_PHASE = 0.8  # of a point's traces at its focus; the echo of a wall or a floor never lines up so well
FAINTEST_STRIP = 0.01  # of the sharpest; fainter ones are often multiple echoes
SAME_WAVE = 0.1  # periods, within which two transmits' delays differ
STRIP_ERROR = 0.003  # of one strip's best speed, at the least
USUAL_DELAY = 1e-6  # s; the deviation of the prior on a pulse's unstated delay


@dataclass(frozen=True, eq=False)
class SpeedEstimate:
    """What the search found.

    Attributes:
        speed: In m/s, or None when no speed stands out.
        delay: How much later than their time of flight the echoes come, in s. None without several depths.
        speeds: The speeds tried.
        sharpness: At each of them, as a share of its peak.
        basis: What decided the speed, in words. None if nothing did.
    """

    speed: float | None
    delay: float | None
    speeds: np.ndarray
    sharpness: np.ndarray
    basis: str | None = None


def estimate_speed(echoes: Echoes) -> SpeedEstimate:
    """The speed at which point echoes are sharpest, or else at which the transmits' images of speckle agree best.

    A single wave has no other to agree with. Its speckle's grain is asked first, since it is spread over the image.
    The header's speed is used only to search again, about it, when water and tissue give no peak.
    """
    estimate, stated = _search(echoes, USUAL_SPEED), echoes.recording.sound_speed
    if estimate.speed is None and stated is not None and abs(stated / USUAL_SPEED - 1) > 0.1:
        return _search(echoes, stated)
    return estimate


def _search(echoes: Echoes, middle: float) -> SpeedEstimate:
    if not _is_one_wave(echoes):
        return _search_strips(echoes, middle)
    grain = grainiest_speed(echoes, int(spread_transmits(echoes, 1)[0]), middle)
    if grain.speed is None:
        return _search_strips(echoes, middle)
    return SpeedEstimate(grain.speed, None, grain.speeds, grain.contrast / grain.contrast.max(), "the speckle's grain")


def _is_one_wave(echoes: Echoes) -> bool:
    """Whether all transmits fire the same elements in the same pattern."""
    recording, usable = echoes.recording, echoes.usable.any(1)
    firing = recording.apodization[usable] != 0
    shifts = (recording.delays[usable] - recording.delays[usable][0])[:, firing[0]]
    return bool((firing == firing[0]).all() and np.ptp(shifts, axis=1).max() * echoes.center_frequency < SAME_WAVE)


def _search_strips(echoes: Echoes, middle: float) -> SpeedEstimate:
    points, weights = _brightest_strips(echoes, middle)
    affordable = int(MOST_LOOKUPS / weights.size / len(echoes.recording.probe))
    surface = np.array([0, echoes.recording.positions[:, 1].max()])

    def moved(speed: float) -> np.ndarray:
        """Depth scales with the speed, so that every speed is judged on the same echoes."""
        return surface + (points.reshape(-1, 2) - surface) * [1, speed / middle]

    def images(transmits: np.ndarray, speeds: np.ndarray) -> Iterator[np.ndarray]:
        for image in delay_and_sum(echoes, transmits, np.stack([moved(speed) for speed in speeds]), speeds.tolist()):
            yield image.reshape(len(speeds), *weights.shape).astype(complex)

    def is_point(transmits: np.ndarray, speed: float) -> bool:
        brightness = np.abs([image * weights for image in images(transmits, np.array([speed]))])
        transmit, pixel = divmod(int(brightness.argmax()), weights.size)
        return phase_agreement(echoes, int(transmits[transmit]), moved(speed)[pixel], speed) > IN_PHASE

    speeds = middle * SEARCH
    for measure, fewest_transmits in ((_point_sharpness, 3), (_agreement, 9)):
        transmits = spread_transmits(echoes, max(affordable, fewest_transmits))
        coarse = measure(images(transmits, speeds), speeds, weights).sum(1)
        if not _has_clear_peak(coarse):
            continue
        near = speeds[coarse.argmax()] * FINE_SEARCH
        fine = measure(images(transmits, near), near, weights)
        if measure is _agreement or is_point(transmits, near[fine.sum(1).argmax()]):
            break
    else:
        return SpeedEstimate(None, None, speeds, coarse / (coarse.max() or 1))
    speed, delay = _without_delay(near, fine, 2 * (points[..., 1].mean(1) - surface[1]) / middle)
    tried, order = np.unique(np.concatenate([speeds, near]), return_index=True)
    curve = np.concatenate([coarse, fine.sum(1)])[order]
    basis = "the transmits' agreement" if measure is _agreement else "point echoes"
    return SpeedEstimate(speed, delay, tried, curve / curve.max(), basis)


def _point_sharpness(images: Iterator[np.ndarray], speeds: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ|image|⁴ by (speed, strip), over each transmit's own image, where an error in its delays cannot matter."""
    sums = np.sum([(np.abs(image) ** 4 * weights).sum(-1) for image in images], axis=0)
    # A focus is as wide as wavelength times depth. Both grow with the speed, which must not count as sharpness.
    return sums / speeds[:, None] ** 2


def _agreement(images: Iterator[np.ndarray], speeds: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How much the transmits' sum outshines their own images, by (speed, strip). Speckle alone looks alike at any."""
    together, apart = np.zeros((len(speeds), *weights.shape), complex), np.zeros((len(speeds), len(weights)))
    for image in images:
        together += image
        apart += (np.abs(image) ** 2 * weights).sum(-1)
    # Unrelated images give a ratio of one. A floor keeps their chance agreement from passing for a peak.
    ratio = (np.abs(together) ** 2 * weights).sum(-1) / np.maximum(apart, np.finfo(float).tiny)
    return np.maximum(ratio - 1, CHANCE_AGREEMENT) ** 2


def _has_clear_peak(curve: np.ndarray) -> bool:
    best = int(curve.argmax())
    return 0 < best < len(curve) - 1 and curve[best] > CLEAR_PEAK * max(curve[:best].min(), curve[best:].min())


def _peak(speeds: np.ndarray, curve: np.ndarray) -> float:
    """The top of a Gaussian fitted about the curve's highest values, which sampling makes ragged."""
    curvature, slope, _ = np.polyfit(speeds, np.log(curve + 1e-12), 2, w=curve**2)
    return float(np.clip(-slope / (2 * curvature), speeds[0], speeds[-1]) if curvature < 0 else speeds[curve.argmax()])


def _without_delay(speeds: np.ndarray, sharpness: np.ndarray, echo_times: np.ndarray) -> tuple[float, float | None]:
    """The speed c and the delay δ that fit each strip's best speed, which for echoes at time t is c (1 - δ / 2t).

    An unstated delay of the pulse or the lens flattens shallow echoes most. δ is None unless the strips span the depth.
    """
    heights, tops = sharpness.max(0), sharpness.argmax(0)
    clear = np.flatnonzero((tops > 0) & (tops < len(speeds) - 1) & (heights > FAINTEST_STRIP * heights.max()))
    if len(clear) < 3 or echo_times[clear].max() < 2 * echo_times[clear].min():
        return _peak(speeds, sharpness.sum(1) / sharpness.sum(1).max()), None
    peaks = np.array([_peak(speeds, sharpness[:, strip] / heights[strip]) for strip in clear])
    # Least squares in units of the expected errors; the last row holds δ to its usual size.
    rows = np.stack([np.ones(len(clear)), -peaks * USUAL_DELAY / (2 * echo_times[clear])], axis=1)
    scatter = np.linalg.norm(peaks - rows @ np.linalg.lstsq(rows, peaks, rcond=None)[0]) / np.sqrt(len(clear) - 2)
    system = np.vstack([rows, [0, max(float(scatter), STRIP_ERROR * peaks.mean())]])
    speed, delay = np.linalg.lstsq(system, np.append(peaks, 0), rcond=None)[0]
    return float(speed), float(delay * USUAL_DELAY)


def _brightest_strips(echoes: Echoes, speed: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (strips, P, 2) at the depths of the strongest echoes, and weights (strips, P) that fade at the edges."""
    domain = Domain(aperture_range(echoes), depth_range(echoes, speed))
    image = form_bmode(echoes, domain, speed, 3 * MOST_LOOKUPS)
    # Echoes weaken with depth, and the strips should span it.
    brightness = (10 ** (image.decibels / 10)).sum(1) * (image.z - echoes.recording.positions[:, 1].max()) ** 2
    offsets = np.linspace(-0.5, 0.5, ROWS_PER_PULSE * STRIP_PULSES + 1)[1:-1]
    thickness = STRIP_PULSES * echoes.pulse_length * speed / 2
    depths: list[float] = []
    while len(depths) < STRIPS and brightness.max() > 0:
        depths.append(image.z[brightness.argmax()])
        brightness[np.abs(image.z - depths[-1]) < thickness] = 0
    x = np.linspace(*domain.x, min(2 * len(image.x), MOST_COLUMNS))
    points = np.stack(np.meshgrid(x, np.add.outer(depths, thickness * offsets).ravel()), -1)
    weights = np.repeat(fade(2 - 4 * np.abs(offsets)), len(x))
    return points.reshape(len(depths), -1, 2), np.tile(weights, (len(depths), 1))
