"""A preconditioner for the field solve: one split-step sweep down through the medium, and one up."""

from __future__ import annotations

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from fwi_torch.core.grid import Grid

PADDING = 0.3  # of each lateral axis, filled with an absorber
ABSORPTION = 12.0  # nepers that a wave at 45 degrees would lose across the padding at its peak rate
GRAZING_DAMPING = 0.02  # of k0², which keeps waves near 90 degrees from ringing
LEAST_PHASE = 2.5  # rad gathered down a column; below it the sweep costs more than it saves
MOST_CONTRAST = 0.4  # above it waves turn too sharply for a one-way sweep


def sweep_pays(contrast: Tensor, grid: Grid, wavenumber: complex) -> bool:
    """Whether forward scattering, which the sweep undoes, is what slows the solve."""
    phase = contrast.real.cumsum(0).abs().max() * wavenumber.real * grid.spacing[0] / 2
    return bool((phase > LEAST_PHASE) & (contrast.abs().max() < MOST_CONTRAST))


class Sweep:
    """Approximates (I - k0² G m)⁻¹ on batches of shape (batch, *grid.shape)."""

    def __init__(self, contrast: Tensor, grid: Grid, wavenumber: complex) -> None:
        depth_step, lateral = grid.spacing[0], grid.shape[1:]
        self.padded = tuple(next_fast_len(math.ceil(cells * (1 + PADDING)) + 4, real=True) for cells in lateral)
        self.inside = (slice(None), *(slice(cells) for cells in lateral))
        self.axes = tuple(range(1, grid.ndim))
        self.half_screen = torch.exp(-0.5j * wavenumber * depth_step * (torch.sqrt(1 + contrast) - 1))
        squares = contrast.real.new_zeros(())
        self.absorber = contrast.real.new_ones(())
        for cells, padded, step in zip(lateral, self.padded, grid.spacing[1:], strict=True):
            waves = 2 * math.pi * torch.fft.fftfreq(padded, step, dtype=squares.dtype, device=contrast.device)
            squares = squares[..., None] + waves**2
            into = (torch.arange(padded, device=contrast.device) - cells + 0.5).clamp_min(0) / (padded - cells)
            rate = ABSORPTION * depth_step / (step * (padded - cells))
            self.absorber = self.absorber[..., None] * torch.exp(-rate * torch.sin(math.pi * into) ** 2)
        damped = wavenumber**2 - 1j * GRAZING_DAMPING * squares**2 / abs(wavenumber) ** 2
        self.propagator = torch.exp(-depth_step * torch.sqrt(squares - damped)) / math.prod(self.padded)
        self.absorber = self.absorber.to(contrast.dtype)
        self.absorber[self.inside[1:]] = -1

    def __call__(self, residual: Tensor) -> Tensor:
        source = residual
        for order in (iter, reversed):
            field = torch.empty_like(residual)
            wave = field.new_zeros(len(field), *self.padded)
            for screen, here, total in order([*zip(self.half_screen, source.unbind(1), field.unbind(1), strict=True)]):
                # The row scatters both what arrives and what is there already; only the former travels on.
                arriving = wave[self.inside]
                torch.add(arriving, here, out=total).mul_(screen)
                torch.addcmul(here, total, screen, value=-1, out=arriving)  # negated, which `absorber` undoes
                spectrum = torch.fft.fftn(wave.mul_(self.absorber), dim=self.axes)
                wave = torch.fft.ifftn(spectrum.mul_(self.propagator), dim=self.axes, norm="forward")
            source = field
        return field
