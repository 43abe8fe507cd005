"""The conventional echo image of a recording."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.recording.beamforming import delay_and_sum, spread_transmits
from fwi_torch.recording.echoes import Echoes

MOST_PIXELS = 120_000  # about what a figure shows
MOST_LOOKUPS = 2e8  # pixels times traces; a few seconds on one core
FLOOR = 1e-6  # of the brightest pixel


@dataclass(frozen=True, eq=False)
class BMode:
    """Echo strength in dB below the brightest pixel, indexed (z, x), with its pixel centres in m."""

    decibels: np.ndarray
    x: np.ndarray
    z: np.ndarray


def form_bmode(echoes: Echoes, domain: Domain, speed: float, most_lookups: float = MOST_LOOKUPS) -> BMode:
    """The coherent sum over transmits in the domain's x-z plane, at `speed` in m/s.

    Pixels are half a wavelength, unless that makes too many. A large recording gives an even spread of its transmits.
    """
    plane = Domain(domain.x, domain.z)
    spacing = max(speed / echoes.center_frequency / 2, math.sqrt(math.prod(plane.lengths) / MOST_PIXELS))
    grid = Grid.covering(plane, spacing)
    z, x = (axis.numpy() for axis in grid.axes.values())
    transmits = spread_transmits(echoes, max(int(most_lookups / grid.size / len(echoes.recording.probe)), 1))
    points = np.stack(np.meshgrid(x, z), -1).reshape(1, -1, 2)
    envelope = np.abs(sum(delay_and_sum(echoes, transmits, points, [speed]))).reshape(grid.shape)
    return BMode(20 * np.log10(np.maximum(envelope / (envelope.max() or 1), FLOOR)), x, z)
