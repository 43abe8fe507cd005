"""The conventional echo image of a recording."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class BMode:
    """Echo strength in dB below the brightest pixel, indexed (z, x), with its pixel centres in m."""

    decibels: np.ndarray
    x: np.ndarray
    z: np.ndarray
