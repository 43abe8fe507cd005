"""Limits on the speckle's level: its standard deviation per cell, in m/s, by which every prior is scaled.

Both are set by the Hessian's largest diagonal entry, and so by the array and the noise.
"""

import math

LOWEST_SNR = 10.0  # speckle over noise, in power, in the best-seen DST mode; below it the noise sets the level
HIGHEST_SNR = 3000.0  # above it, whitening would magnify the linearisation's error more than the data


def least_level(curvature: float) -> float:
    return math.sqrt(LOWEST_SNR / curvature)


def metric_level(strength: float | None, root_volume: float, curvature: float, highest_snr: float) -> float:
    """The level at which speckle is weighed against noise. Any excess over it counts as more of both."""
    level = math.inf if strength is None else strength / root_volume
    return min(max(level, least_level(curvature)), math.sqrt(highest_snr / curvature))
