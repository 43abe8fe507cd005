"""Which views of the speckle are compared, and where."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fwi_torch.grid import Grid, Range
from fwi_torch.recording.spectrum import fade
from fwi_torch.tomography.plane_waves import PlaneWaves

MIDDLES = tuple(math.radians(degrees) for degrees in range(-30, 31, 6))
MIDDLE_WIDTH = math.radians(3)  # the deviation of the Gaussian that selects one mid-angle
LAGS = tuple(math.radians(degrees) for degrees in (4, 10, 16, 24))  # short ones cannot wrap; long ones see more
STEEPEST_RECEIVED = math.radians(48)
SAMPLED_FREQUENCY = 0.85  # of the band's middle: the pitch must sample a received angle up to here
BAND_INSET = 1.05, 0.84  # of the band's ends. A wide pair reaches a wavenumber only at a higher frequency.
WINDOW_WIDTHS = 0.5, 1.0  # deviations in z and x, in cells
WINDOW_STRIDE = 2  # cells between windows in x
APERTURE_FADE = 2.0  # cells, about a window's width


@dataclass(frozen=True, eq=False)
class Pairs:
    """Two plane waves see the same speckle if the mean ψ of the sent and the received angle is the same for both.

    All tensors are on the CPU.

    Attributes:
        angles: Of the plane waves in radians, (T,).
        waves: The indices of each pair's two waves, (N, 2).
        middles: Each pair's ψ in radians, ascending, (N,).
        wavenumbers: The range of the speckle's |K| that all pairs share, in rad/m.
        z: The windows' depths below the surface in m, one at the foot of each imaged row.
        x: Their columns in m.
    """

    angles: Tensor
    waves: Tensor
    middles: Tensor
    wavenumbers: Range
    z: Tensor
    x: Tensor

    @classmethod
    def of(cls, waves: PlaneWaves, grid: Grid, rows: int) -> Pairs:
        """For the first `rows` rows of a grid."""
        angles, (low, high), count = waves.angles, waves.band, len(waves.angles)
        step = float(angles.diff().median())
        lags = sorted({min(max(round(lag / step), 1), count - 1) for lag in LAGS})
        indices = torch.tensor([(first, first + lag) for lag in lags for first in range(count - lag)], device="cpu")
        middles = angles.new_tensor(MIDDLES).repeat_interleave(len(indices))
        indices = indices.repeat(len(MIDDLES), 1)

        inset = min(BAND_INSET[0], (high / low) ** 0.1), max(BAND_INSET[1], (low / high) ** 0.35)
        sampled = math.asin(min(1, waves.wavelength / (2 * waves.pitch * SAMPLED_FREQUENCY)))
        half_opening = angles[indices] - middles[:, None]
        heard = (middles[:, None] - half_opening).abs() <= min(STEEPEST_RECEIVED, sampled)
        kept = (heard & (half_opening.cos() >= 0.94 * inset[1])).all(1)
        scale = 4 * math.pi / waves.speed
        z = grid.spacing[0] * torch.arange(1, rows + 1, device="cpu").to(angles)
        count = math.ceil(grid.shape[1] / WINDOW_STRIDE)
        x = sum(grid.domain.x) / 2 + WINDOW_STRIDE * grid.spacing[1] * (
            torch.arange(count, device="cpu").to(angles) - (count - 1) / 2
        )
        return cls(angles, indices[kept], middles[kept], (scale * low * inset[0], scale * high * inset[1]), z, x)

    @property
    def sent(self) -> Tensor:
        """The angles (N, 2)."""
        return self.angles[self.waves]

    @property
    def received(self) -> Tensor:
        """The angles (N, 2) of the rays from the receivers."""
        return 2 * self.middles[:, None] - self.sent

    def reach(self, grid: Grid) -> Tensor:
        """(N, z, x): 1 where all four rays of a pair start within the aperture, fading to 0 at its ends."""
        (left, right), slopes = grid.domain.x, torch.cat([self.sent, self.received], 1).tan()[..., None, None].float()
        leftmost, rightmost = ((self.x - self.z[:, None] * slope).float() for slope in (slopes.amax(1), slopes.amin(1)))
        return fade(torch.minimum(leftmost - left, right - rightmost) / (APERTURE_FADE * grid.spacing[1]))
