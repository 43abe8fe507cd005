"""A preconditioner for the field solve: one sweep down through the medium, and one up.

G = G↓ + G↑ sends waves down and up, so I - k0² G m ≈ (I - k0² G↓ m)(I - k0² G↑ m) but for waves that turn round twice.
Each factor is triangular in depth, and is solved row by row. With F the lateral Fourier transform and W the spectrum of
what earlier rows have scattered, a row's field p and the next W are

    p = r + F⁻¹ W + (its own share),    W' = exp(-j kz dz) · (W + O F[φ p]),    φ = -j (k - k0) dz.

The obliquity O = (k̄ + k0) / (k̄z + kz) lengthens a steep wave's delay, as a phase screen would not. With the k̄ of the
row's typical contrast, the delay is then right at every angle both in that contrast and in the background.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.grid import Grid
from fwi_torch.physics.green import fft_length

PADDING = 0.3  # of each lateral axis, filled with an absorber
ABSORPTION = 20.0  # nepers that a wave at 45 degrees would lose across the padding at its peak rate
MOST_LOSS = 0.25  # nepers per row in the absorber; more would overshoot for grazing waves
TRAVEL_DAMPING = 0.015  # of k0², which keeps waves near 90 degrees from ringing
LAUNCH_DAMPING = 0.05  # likewise for the obliquity, which has a pole there
OWN_SHARE = 0.8  # of a row's scattering that acts on itself: a half, times a typical obliquity
FAINT = 1e-6  # a contrast that counts as none
LEAST_PHASE = 2.5  # rad gathered down a column; below it the sweep costs more than it saves
MOST_CONTRAST = 0.4  # above it waves turn too sharply for a one-way sweep


def sweep_pays(contrast: Tensor, grid: Grid, wavenumber: complex) -> bool:
    """Whether forward scattering, which the sweep undoes, is what slows the solve."""
    phase = contrast.real.cumsum(-grid.ndim).abs().max() * wavenumber.real * grid.spacing[0] / 2
    return bool((phase > LEAST_PHASE) & (contrast.abs().max() < MOST_CONTRAST))


class Sweep:
    """Approximates (I - k0² G m)⁻¹ on fields (media, sources, *grid.shape), for contrasts (media, 1, *grid.shape)."""

    def __init__(self, contrast: Tensor, grid: Grid, wavenumber: complex) -> None:
        depth_step, lateral = grid.spacing[0], grid.shape[1:]
        padded = [fft_length(math.ceil(cells * (1 + PADDING)) + 4) for cells in lateral]
        self._axes = tuple(range(-len(lateral), 0))
        self._inside: tuple[Any, ...] = (..., *(slice(cells) for cells in lateral))
        margins = [width for axis in reversed(self._axes) for width in (0, padded[axis] - lateral[axis])]
        squares = absorber = contrast.real.new_zeros(())
        for cells, length, step in zip(lateral, padded, grid.spacing[1:], strict=True):
            waves = 2 * math.pi * torch.fft.fftfreq(length, step, dtype=squares.dtype, device=contrast.device)
            squares = squares[..., None] + waves**2
            into = (torch.arange(length, device=contrast.device) - cells + 0.5).clamp_min(0) / (length - cells)
            rate = ABSORPTION * depth_step / (step * (length - cells))
            absorber = absorber[..., None] + rate * torch.sin(math.pi * into.to(squares)) ** 2
        rows = contrast.movedim(2, 0)
        delay = -1j * wavenumber * depth_step * (torch.sqrt(1 + rows) - 1)
        self._own = pad(1 / (1 - OWN_SHARE * delay), margins)
        self._scattering = pad(delay, margins) * self._own - absorber.clamp_max(MOST_LOSS)
        travel, obliquity = self._spectra(rows.real, squares, wavenumber, depth_step)
        # Grazing waves could grow where the row is far from its typical contrast, so it damps them by as much.
        turns = self._scattering.imag
        extremes = torch.stack([turns.amin(self._axes, keepdim=True), turns.amax(self._axes, keepdim=True)])
        gains = (travel * (1 + obliquity * (1j * extremes - OWN_SHARE * extremes**2))).abs().amax(0)
        self._travel = travel / gains.clamp_min(1)
        self._launch = self._travel * (obliquity / math.prod(padded))

    def _spectra(self, rows: Tensor, squares: Tensor, wavenumber: complex, depth_step: float) -> tuple[Tensor, Tensor]:
        """exp(-j kz dz), and each row's obliquity, at the lateral wavenumbers whose `squares` are given."""
        power = rows.square() + FAINT**2
        typical = (rows * power).sum(self._axes, keepdim=True) / power.sum(self._axes, keepdim=True)
        inner = wavenumber * torch.sqrt(1 + typical)
        grazing = 1j * abs(wavenumber) ** 2 * (squares / abs(wavenumber) ** 2).clamp_max(1) ** 4
        decays = [torch.sqrt(squares - own**2 + LAUNCH_DAMPING * grazing) for own in (wavenumber, inner)]
        travel = torch.exp(-depth_step * torch.sqrt(squares - wavenumber**2 + TRAVEL_DAMPING * grazing))
        return travel, 1j * (wavenumber + inner) / (decays[0] + decays[1])

    def __call__(self, residual: Tensor) -> Tensor:
        # `rows` holds each row's field before its own share acts.
        rows = residual.new_zeros(len(self._own), *residual.shape[:2], *self._own.shape[3:])
        rows[self._inside] = residual.movedim(2, 0)
        steps = list(zip(rows, self._scattering, self._own, self._travel, self._launch, strict=True))
        for is_down in (True, False):
            spectrum = torch.zeros_like(rows[0])
            for row, scattering, own, travel, launch in steps if is_down else reversed(steps):
                arriving = torch.fft.ifftn(spectrum, dim=self._axes, norm="forward")
                if is_down:
                    row.add_(arriving)
                else:
                    torch.addcmul(arriving, row, own, out=row)
                scattered = torch.fft.fftn(torch.mul(row, scattering, out=arriving), dim=self._axes)
                spectrum.mul_(travel).addcmul_(scattered, launch)
        field, own = rows[self._inside].movedim(0, 2), self._own[self._inside].movedim(0, 2)
        return torch.mul(field, own, out=torch.empty_like(residual))
