"""The speed at which one transmit's speckle is grainiest.

Under one transmit, fully developed (Rayleigh) speckle looks alike at any focus. Real scatterers are few or unequal
enough to stand out a little, and most where they are focused.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from fwi_torch.recording.beamforming import analytic_signals, receive_weights
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.gate import after_direct_wave, aperture_range, depth_range
from fwi_torch.recording.travel import distances, wave_arrival

SEARCH = 1.015 ** np.arange(-14, 15)  # times the speed searched about; a peak is some three steps wide
COLUMN = 0.7  # wavelengths
PATCH = 16  # pixels each way, which hold some 70 speckle grains
MOST_PATCHES = 40, 16  # down and across; they bound the time
FEWEST_PATCHES = 20  # fewer do not show their own scatter
DARKEST = 0.1  # of the mean intensity; below it lie noise and side lobes
LOUDEST_PATCH = 2.0  # times the median patch's swing, so that no edge or artefact outvotes the speckle
FLANK = 3, 9  # steps from the peak, between which an image is out of focus
SIGNIFICANT = 4.0  # standard errors; Rayleigh speckle and noise reach about 3
TINY = 1e-30


class Grain(NamedTuple):
    """The best `speed` in m/s or None, the `speeds` tried, the `contrast` at each, and its peak's `significance`."""

    speed: float | None
    speeds: np.ndarray
    contrast: np.ndarray
    significance: float


def grainiest_speed(echoes: Echoes, transmit: int, middle: float) -> Grain:
    """Search about `middle` in m/s. The significance is by how many standard errors the peak tops its higher flank.

    The patches are independent witnesses, so their scatter gives that error. Each counts by its depth, because an
    unstated delay δ lowers the best speed of echoes at time t by δ / 2t.
    """
    from scipy.interpolate import CubicSpline  # it loads slowly, and only a single wave needs it

    speeds, (low, high) = middle * SEARCH, depth_range(echoes, middle)
    x = np.arange(*aperture_range(echoes), COLUMN * middle / echoes.center_frequency)
    z = np.arange(low, high, echoes.pulse_length * middle / 4)[: PATCH * MOST_PATCHES[0]]
    columns = PATCH * min(len(x) // PATCH, MOST_PATCHES[1])
    x, z = x[(len(x) - columns) // 2 :][:columns], z[len(z) % PATCH :]
    if len(x) * len(z) < FEWEST_PATCHES * PATCH**2:
        return Grain(None, speeds, np.zeros(len(speeds)), 0.0)
    contrasts, lit = _contrasts(*_intensities(echoes, transmit, x, z, speeds))
    if lit.sum() < FEWEST_PATCHES:
        return Grain(None, speeds, np.zeros(len(speeds)), 0.0)
    depths = z.reshape(-1, PATCH).mean(1)[np.nonzero(lit)[0]] - echoes.recording.positions[:, 1].max()
    votes = contrasts[:, lit] - contrasts[:, lit].mean(0)
    swings = votes.std(0) + TINY
    votes *= np.minimum(LOUDEST_PATCH * np.median(swings) / swings, 1) * depths / depths.sum()
    curve, significance = votes.sum(1), _significance(votes)
    fine = np.linspace(speeds[0], speeds[-1], 2000)
    speed = float(fine[CubicSpline(speeds, curve)(fine).argmax()]) if significance > SIGNIFICANT else None
    return Grain(speed, speeds, curve + np.median(contrasts[:, lit]), significance)


def _intensities(
    echoes: Echoes, transmit: int, x: np.ndarray, z: np.ndarray, speeds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Images (S, Z, X), and the pixels (Z, X) that the main wave reaches at all speeds.

    The depths `z` are the middle speed's, and scale with the speed, so that a pixel keeps its echo. Then only the
    echo's curvature changes, t = arrival + √(Δx² / c² + Δz² / c₀²), which is far quicker than a beamformer per speed.
    """
    recording, middle = echoes.recording, float(speeds[len(speeds) // 2])
    traces = recording.samples[transmit] * after_direct_wave(echoes, transmit, middle)
    signals, rate = analytic_signals(echoes, traces / (np.abs(traces).max() or 1))
    surface, slowness = recording.positions[:, 1].max(), (rate / speeds).astype(np.float32)[:, None, None]
    images, lit = np.zeros((len(speeds), len(z), len(x))), np.zeros((len(z), len(x)), bool)
    for top, left in product(range(0, len(z), PATCH), range(0, len(x), PATCH)):
        rows, columns = slice(top, top + PATCH), slice(left, left + PATCH)
        points = np.stack(np.meshgrid(x[columns], z[rows]), -1).reshape(-1, 2)
        arrivals, reached = _arrivals(echoes, transmit, points, speeds)
        if not reached.any():
            continue
        aperture = receive_weights(recording, points)
        heard = np.flatnonzero(aperture.any(1))
        across = (points[:, 0] - recording.positions[heard, :1]).astype(np.float32)
        sag = (surface - recording.positions[heard, 1:]).astype(np.float32)
        down = ((points[:, 1] - surface) * rate / middle).astype(np.float32) + sag * slowness
        samples = np.sqrt((across * slowness) ** 2 + down**2)
        samples += ((arrivals - recording.start_times[transmit]) * rate + 0.5).astype(np.float32)[:, None]
        nearest = samples.clip(0, signals.shape[1] - 1).astype(np.intp) + heard[:, None] * signals.shape[1]
        sums = (signals.take(nearest) * aperture[heard]).sum(1)
        images[:, rows, columns] = np.abs(sums).reshape(-1, PATCH, PATCH) ** 2
        lit[rows, columns] = reached.reshape(PATCH, PATCH)
    return images, lit


def _arrivals(echoes: Echoes, transmit: int, points: np.ndarray, speeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """When the wave reaches the scaled points, (S, P) in s, and whether it does (P,). It is nearly linear in speed."""
    recording, ends = echoes.recording, []
    surface = np.array([0, recording.positions[:, 1].max()])
    for speed in (speeds[0], speeds[-1]):
        flight_times = distances(recording, surface + (points - surface) * [1, speed / speeds[len(speeds) // 2]])
        ends.append(wave_arrival(recording, transmit, flight_times / float(speed), 1 / echoes.center_frequency))
    (slow, fast), weights = zip(*ends, strict=True)
    return slow + np.outer((speeds - speeds[0]) / np.ptp(speeds), fast - slow), (np.abs(weights) == 1).all(0)


def _contrasts(images: np.ndarray, lit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of -log(I / mean I + `DARKEST`) by speed and patch, and which patches are mostly lit.

    The slow changes of brightness, which all speeds share, are divided out first.
    """
    level = gaussian_filter(images.mean(0) * lit, PATCH / 2) / (gaussian_filter(1.0 * lit, PATCH / 2) + TINY)
    shape = (lit.shape[0] // PATCH, PATCH, lit.shape[1] // PATCH, PATCH)
    even, counted = (images / (level + TINY)).reshape(-1, *shape), lit.reshape(shape)
    shares = counted / (counted.sum((1, 3), keepdims=True) + TINY)
    even /= (even * shares).sum((2, 4), keepdims=True) + TINY
    return -(np.log(even + DARKEST) * shares).sum((2, 4)), counted.mean((1, 3)) > 0.5


def _significance(votes: np.ndarray) -> float:
    """Student's t of the peak over each flank, the lesser of the two, from the patches' curves (S, N)."""
    best, (near, far) = int(votes.sum(1).argmax()), FLANK
    flanks = votes[max(best - far, 0) : max(best - near + 1, 0)], votes[best + near : best + far + 1]
    if not all(len(flank) for flank in flanks):
        return 0.0
    drops = np.stack([votes[best] - flank.mean(0) for flank in flanks])
    return float((drops.mean(1) / (drops.std(1, ddof=1) + TINY)).min() * np.sqrt(votes.shape[1]))
