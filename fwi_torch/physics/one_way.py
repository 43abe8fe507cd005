"""Waves that travel away from the probe, by split-step propagation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn.functional import pad

from fwi_torch.core.acquisition import checked_frequencies
from fwi_torch.core.grid import Grid
from fwi_torch.core.medium import NEPER_PER_M_HZ, Background, check_attenuation, check_speed
from fwi_torch.core.tensors import as_tensor, check_device, phasor
from fwi_torch.core.torch_private import is_wrapped
from fwi_torch.core.units import check_extent
from fwi_torch.errors import InputError
from fwi_torch.physics.split_step import SplitStep

MARGIN = 10.0  # wavelengths of absorber on each side
ABSORPTION = 10.0  # nepers that a wave at 45° loses across both margins
VECTOR = 16  # FFTs are fastest at multiples of this length
# Steeper waves are damped, since a series in the slowness fails toward 90°, where the delay has a pole.
FULL_SINE, LAST_SINE = 0.77, 0.95
STEEP_LOSS = 0.15  # nepers per radian of travel, at the last sine
MOST_LOSS = 20.0  # nepers per row; more would only make subnormal numbers, which are slow


class OneWayPropagator(nn.Module):
    """Carries fields from the top of a 2D grid down through a map of speed, without reflections.

        u(z + dz) = exp(-jω δs dz / 2) · F⁻¹[ exp(-j kz dz) · (F w - jω dz (1/cos θ - 1) F(δs w)) ],
        w = exp(-jω δs dz / 2) · u(z),    kz = ω s cos θ,    sin θ = kx / (ω s)

    s is the row's mean slowness, and δs the rest. It is exact in flat layers up to 50°, and of first order in δs
    beside them. Steeper waves are damped, and those that leave by the sides are absorbed. Rows may be wavelengths
    thick, as long as ω δs dz stays below about one; the columns must sample the fields.

    The backward pass is the adjoint-state method. Forward mode, double backward and `torch.func` work too.
    """

    def __init__(self, grid: Grid, frequencies: Sequence[float] | Tensor) -> None:
        super().__init__()
        if grid.ndim != 2:
            raise InputError("the one-way propagator is 2D; give a grid without a y range")
        self.grid, self.frequencies = grid, checked_frequencies(frequencies)
        wavelength = Background.speed / float(self.frequencies.detach().mean())
        check_extent(grid.domain, float(self.frequencies.detach().max()), Background.speed)
        least = grid.shape[1] + 2 * min(MARGIN * wavelength / grid.spacing[1], 4 * grid.shape[1])
        self.columns = VECTOR * next_fast_len(math.ceil(least / VECTOR), real=True)

    def forward(self, speed: Tensor, surface: Tensor, attenuation: Tensor | float = 0.0) -> Tensor:
        """The fields (..., F, Z + 1, X) at the rows' edges, on the speed's device and in its precision.

        Args:
            speed: In m/s, of the grid's shape (Z, X).
            surface: The fields (..., F, X) at the grid's top, with time dependence exp(+jωt). The conjugate of
                received echoes goes back down to where they came from.
            attenuation: In dB/cm/MHz: a number, or a map like `speed`.
        """
        return self.through(speed, attenuation)(surface)

    def through(self, speed: Tensor, attenuation: Tensor | float = 0.0) -> Callable[[Tensor], Tensor]:
        """`forward` as a function of the surface's fields alone, for several batches in one medium."""
        speed = as_tensor(speed)
        if speed.shape != self.grid.shape or speed.is_complex():
            raise InputError(f"speed has shape {tuple(speed.shape)}; give real values on the grid, {self.grid.shape}")
        check_device("speed", speed)
        speed = speed.to(torch.promote_types(speed.dtype, torch.float32))
        if not is_wrapped(speed):  # under vmap it has no single value
            check_speed("speed", float(speed.detach().min()))
        attenuation = as_tensor(attenuation).to(speed)
        if not is_wrapped(attenuation):
            check_attenuation("attenuation", max(float(attenuation.detach().min()), 0.0))
        tables = self._tables(1 / speed, attenuation.expand_as(speed))
        shape = len(self.frequencies), self.grid.shape[1]

        def propagate(surface: Tensor) -> Tensor:
            surface = as_tensor(surface).to(tables[0])
            if surface.shape[-2:] != shape:
                raise InputError(f"surface has shape {tuple(surface.shape)}; give (..., frequencies, columns), {shape}")
            fields = SplitStep.apply(pad(surface.reshape(-1, *shape), [0, self.columns - shape[1]]), *tables)
            return fields[..., : shape[1]].movedim(0, -2).reshape(*surface.shape[:-1], -1, shape[1])

        return propagate

    def _unchecked(self, slowness: Tensor, is_uniform: bool) -> Callable[[Tensor], Tensor]:
        """`through` for a lossless slowness in s/m, with no value read back. The rows' edges are the first axis.

        A uniform one needs no recursion. Its margins then absorb nothing, which suits a few rows only.
        """
        inside = self.grid.shape[1]
        if is_uniform:
            shift = self._tables(slowness[:1], torch.zeros_like(slowness[:1]))[2]
            rows = torch.arange(1, len(slowness) + 1, device=slowness.device)[:, None, None]
            is_left = rows * shift.detach().abs().log() > -MOST_LOSS
            shifts = torch.cat([torch.ones_like(shift), shift * is_left]).cumprod(0)[:, None]
        else:
            tables = self._tables(slowness, torch.zeros_like(slowness))

        def propagate(surface: Tensor) -> Tensor:
            top = pad(surface.flatten(0, -3), [0, self.columns - inside])
            fields = torch.fft.ifft(shifts * torch.fft.fft(top)) if is_uniform else SplitStep.apply(top, *tables)
            return fields[..., :inside].unflatten(1, surface.shape[:-2])

        return propagate

    def _tables(self, slowness: Tensor, attenuation: Tensor) -> tuple[Tensor, ...]:
        """The arguments of `SplitStep`. The margins follow the last column, and wrap round to the first."""
        (dz, dx), inside = self.grid.spacing, self.grid.shape[1]
        column = torch.arange(self.columns, device=slowness.device)
        beyond = torch.minimum(column - inside + 1, self.columns - column).clamp_min(0).to(slowness)
        nearest = column.clamp_max(inside - 1).where(2 * column < inside + self.columns, 0)
        margin = (self.columns - inside) / 2
        absorber = 1.5 * ABSORPTION / (margin * dx) * (beyond / margin) ** 2

        frequencies = self.frequencies.to(slowness)[:, None]
        turn, mean = 2 * math.pi * dz * frequencies, slowness.mean(1)[:, None, None]
        excess = slowness[:, None, nearest] - mean
        loss = dz * (absorber + NEPER_PER_M_HZ * frequencies * attenuation[:, None, nearest])
        screens = phasor(-turn / 2 * excess, (-loss / 2).clamp_min(-MOST_LOSS).exp())

        sines = torch.fft.fftfreq(self.columns, dx, dtype=slowness.dtype, device=slowness.device).abs()
        sines = sines / (frequencies * mean)
        cosines = (1 - sines.clamp_max(LAST_SINE) ** 2).sqrt()
        steepness = ((sines - FULL_SINE) / (LAST_SINE - FULL_SINE)).clamp_min(0)
        shifts = phasor(-turn * mean * cosines, (-STEEP_LOSS * turn * mean * steepness**2).clamp_min(-MOST_LOSS).exp())
        return screens, excess + 0j, shifts, shifts * (-1j * (turn * (1 / cosines - 1)))
