"""Views of the speckle: the part of each wave's image that was lit and heard round one mid-angle.

A wave sent at θ and heard at θ' images the speckle's wavenumber K = 2 k cos h in the direction ψ, where
ψ = (θ + θ') / 2 is the mid-angle and h = θ - ψ. All waves that hold the same K see the same speckle.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from fwi_torch.core.grid import Grid, Range
from fwi_torch.core.tensors import phasor
from fwi_torch.linalg.spectral import gaussian_windows, mixed, smooth, transform
from fwi_torch.recording.spectrum import fade
from fwi_torch.tomography.aperture import edge_phases
from fwi_torch.tomography.migration import Migration
from fwi_torch.tomography.plane_waves import PlaneWaves

STEEPEST_RECEIVED = math.radians(48)  # the propagator damps steeper waves
WIDEST_OPENING = math.radians(38)  # h; the images' rows do not sample the wavenumbers beyond it
BAND_FADE = 0.05  # of a frequency, at each end of the band
ALIAS_FADE = 0.1  # of the lateral wavenumber that the pitch samples
ENVELOPE_WIDTH = 1.0  # cells; wider than the grains of speckle, which must keep their contrast
AMBIENT_WIDTH, MOST_DIMMED = 3.0, 30.0  # cells, and a factor on the power
PADDING = 3.0  # cells, against wrapping round
APERTURE_FADE = 1.2  # cells, about a window's width
ALIAS_MARGIN = 0.15  # samples per deviation of a window
NEGLIGIBLE = 0.03  # of a filter's peak
FAINTEST = 0.01  # of a whole view's energy


@dataclass(frozen=True, eq=False)
class Windows:
    """Gaussian windows on the images.

    Attributes:
        z: Their depths below the surface in m, as float64 on the CPU.
        x: Their columns in m.
        widths: Their deviations in z and x, in m.
    """

    z: Tensor
    x: Tensor
    widths: tuple[float, float]

    @classmethod
    def on(cls, grid: Grid, strides: tuple[int, int], widths: tuple[float, float]) -> Windows:
        """So many cells apart and wide. They lie at the feet of the grid's rows, and evenly about its middle."""
        (dz, dx), count = grid.spacing, math.ceil(grid.shape[1] / strides[1])
        rows = torch.arange(1, grid.shape[0] + 1, strides[0], dtype=torch.float64, device="cpu")
        columns = torch.arange(count, dtype=torch.float64, device="cpu") - (count - 1) / 2
        return cls(dz * rows, sum(grid.domain.x) / 2 + strides[1] * dx * columns, (widths[0] * dz, widths[1] * dx))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.z), len(self.x)


class View(NamedTuple):
    """One mid-angle, for the n waves that hold it.

    Attributes:
        waves: Their indices, (n,).
        middle: The mean ψ of what they share, in radians.
        wavenumber: Its mean |K|, in rad/m.
        grains: How many independent grains of speckle a window holds.
        overlap: How much of their spectra two waves share, (n, n) from 0 to 1.
        rows: The box of the images' spectra that it passes, with `columns`.
        passed: The filter in that box, (n, rows, columns).
        reach: On the box's coarser grid, 1 where a wave's two rays were both sent and recorded.
        gate: `reach`, and the phase that undoes the diffraction at a moving aperture's edges.
        windows: The matrices that take means on that grid.
    """

    waves: Tensor
    middle: float
    wavenumber: float
    grains: float
    overlap: Tensor
    rows: slice
    columns: slice
    passed: Tensor
    reach: Tensor
    gate: Tensor
    windows: list[Tensor]

    def images(self, spectra: Tensor) -> Tensor:
        """From `Viewer.spectra` to the waves' views (n, ...) on the coarser grid, without their carrier."""
        box = spectra[:, self.rows, self.columns].index_select(0, self.waves) * self.passed
        return torch.fft.ifft2(box, self.reach.shape[1:]) * self.gate

    def means(self, values: Tensor) -> Tensor:
        """From values on the coarser grid to their means (..., z, x) in the windows."""
        if values.is_complex():
            return transform(mixed(self.windows[0], values, dim=1), self.windows[1:])
        return transform(values, self.windows)


class Viewer:
    """Takes the images' spectra, and cuts views from them.

    Attributes:
        angles: Of the waves, in radians, (T,) on the CPU.
        wavenumbers: The range of |K| that the images hold, in rad/m.
    """

    def __init__(self, waves: PlaneWaves, migration: Migration, grid: Grid, like: Tensor) -> None:
        self._waves, self._like, self.angles = waves, like, waves.angles
        self._axes = axes = migration.z - waves.surface, migration.x
        steps = [float(axis[1] - axis[0]) for axis in axes]
        self._shape = [
            next_fast_len(len(axis) + math.ceil(PADDING * cell / step), real=True)
            for axis, cell, step in zip(axes, grid.spacing, steps, strict=True)
        ]
        self._periods = [size * step for size, step in zip(self._shape, steps, strict=True)]
        self._to_envelope, self._from_envelope = [], []
        for axis, cell in zip(axes, grid.spacing, strict=True):
            centres = torch.arange(float(axis[0]), float(axis[-1]) + cell, cell, dtype=axis.dtype, device="cpu")
            self._to_envelope.append(gaussian_windows(centres, axis, 0.8 * ENVELOPE_WIDTH * cell).to(like))
            self._from_envelope.append(gaussian_windows(axis, centres, 0.6 * ENVELOPE_WIDTH * cell).to(like))

        frequencies = zip(self._shape, steps, strict=True)
        kz, kx = (2 * math.pi * torch.fft.fftfreq(*axis, dtype=torch.float32, device="cpu") for axis in frequencies)
        lowest, highest = migration.depth_band
        self._kz, self._kx = lowest + (kz - lowest) % (highest - lowest), kx
        self._lowest = [int(k.argmin()) for k in (self._kz, kx)]
        kz, kx = self._kz.roll(-self._lowest[0])[:, None], kx.roll(-self._lowest[1])
        self._length, self._direction = torch.hypot(kz, kx), torch.atan2(kx, kz)
        self.wavenumbers = 4 * math.pi * waves.band[0] / waves.speed, 4 * math.pi * waves.band[1] / waves.speed
        low, high = self.wavenumbers
        self._in_band = ((self._length > low * math.cos(WIDEST_OPENING)) & (self._length < high)).float()
        # Beyond the probe nothing is recorded, which the zeros round it say.
        self._margin = math.ceil(4 * (blur := APERTURE_FADE * grid.spacing[1] / waves.pitch))
        self._recorded = fade(2 * smooth(pad(waves.recorded, [self._margin] * 4), [blur, blur]) - 1)
        self._edges = edge_phases(waves, float(axes[0][-1]))

    def spectra(self, images: Tensor) -> Tensor:
        """Of the images (T, z, x), by ascending wavenumbers.

        The brightness is evened out, since a bright edge must not speak for its whole window.
        """
        level = transform(power(images).mean(0), self._to_envelope)
        level = level.clamp_min(1e-8 * level.max()).clamp_min(torch.finfo(level.dtype).tiny)
        # An interface's echo has one depth however far it spreads, so it is made fainter than the speckle round it.
        level = level * (level / smooth(level.log(), [AMBIENT_WIDTH] * 2).exp()).clamp(1, MOST_DIMMED)
        spectra = torch.fft.fft2(images * transform(level, self._from_envelope).rsqrt(), self._shape)
        return spectra.roll([-index for index in self._lowest], (1, 2))

    def slopes(self, images: Tensor, carrier: float) -> Tensor:
        """The derivatives (2, T, z, x) along z and x of the images' envelopes about a vertical wavenumber, per m."""
        factors = torch.stack(torch.broadcast_tensors(self._kz[:, None] - carrier, self._kx)).to(self._like)
        slopes = torch.fft.ifft2(torch.fft.fft2(images, self._shape) * (1j * factors[:, None]))
        return slopes[..., : images.shape[-2], : images.shape[-1]]

    def view(
        self,
        middle: float,
        width: float,
        windows: Windows,
        waves: Sequence[int] | None = None,
        ring: Range | None = None,
    ) -> View | None:
        """The view round a mid-angle, or None if fewer than two waves hold it.

        Args:
            middle: In radians.
            width: The deviation of the Gaussian that selects it.
            windows: In which to take means.
            waves: The indices of those to use. None means all.
            ring: The middle and the half width of the |K| to keep, in rad/m. None keeps all.
        """
        passed = torch.exp(-0.5 * ((self._direction - middle) / width).square().clamp_max(40))
        passed *= self._in_band
        if ring:
            passed *= fade(1 - (self._length - ring[0]).abs() / ring[1]).sqrt()
        if not (used := (passed > NEGLIGIBLE).numpy()).any():
            return None
        rows, columns = (
            slice(own[0], own[-1] + 1) for own in (np.flatnonzero(used.any(dim)).tolist() for dim in (1, 0))
        )
        whole, length, direction = (values[rows, columns] for values in (passed, self._length, self._direction))
        indices = torch.tensor(range(len(self.angles)) if waves is None else waves, device="cpu")
        passed = whole * self._held(self.angles[indices].float()[:, None, None], length, direction)
        energies = passed.square().sum((1, 2))
        if int((kept := energies > FAINTEST * whole.square().sum()).sum()) < 2:
            return None
        indices, passed, energies = indices[kept], passed[kept], energies[kept]
        # A wavenumber counts by how widely the angles of the waves that hold it are spread.
        angles = self.angles[indices].float()[:, None, None]
        spread = (passed.sum(0) * (passed * angles**2).sum(0) - (passed * angles).sum(0) ** 2).relu() + 1e-12 * whole
        middle, wavenumber = (float((spread * values).sum() / spread.sum()) for values in (direction, length))
        unit = passed.flatten(1) / energies.sqrt()[:, None]
        grains = float(energies.max()) * 4 * math.pi * math.prod(windows.widths) / math.prod(self._periods)

        points, means = [], []
        for dim, (box, centres) in enumerate(((rows, windows.z), (columns, windows.x))):
            # The margin keeps the products' aliases out of the windows' band.
            period, deviation = self._periods[dim], windows.widths[dim]
            size = next_fast_len(box.stop - box.start + math.ceil(ALIAS_MARGIN * period / deviation), real=True)
            points.append(self._axes[dim][0] + period / size * torch.arange(size, device="cpu").to(centres))
            means.append(gaussian_windows(centres, points[-1], deviation).to(self._like))
        like, (reach, gate) = self._like, self._reach(indices, middle, *points)
        indices, overlap = indices.to(like.device), (unit @ unit.T).to(like)
        return View(indices, middle, wavenumber, grains, overlap, rows, columns, passed.to(like), reach, gate, means)

    def _held(self, angles: Tensor, length: Tensor, direction: Tensor) -> Tensor:
        """How far waves of these angles hold the wavenumbers: within the band, and at angles that the pitch samples."""
        opening, received, (low, high) = angles - direction, 2 * direction - angles, self.wavenumbers
        doubled = length / opening.cos()  # 2 k
        in_band = fade(torch.minimum(doubled / low - 1, 1 - doubled / high) / BAND_FADE)
        lateral = doubled / 2 * torch.maximum(angles.sin().abs(), received.sin().abs()) * self._waves.pitch / math.pi
        sampled = fade((1 - lateral) / ALIAS_FADE + 1)
        return in_band * sampled * (opening.abs() < WIDEST_OPENING) * (received.abs() < STEEPEST_RECEIVED)

    def _reach(self, indices: Tensor, middle: float, z: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """A view's `reach` and `gate`, (n, z, x), from the columns at which each point's two rays start."""
        waves, sent, z, x = self._waves, self.angles[indices].float(), z.float(), x.float()
        slopes = torch.stack([2 * middle - sent, sent], -1).tan()[:, None, None]
        columns = (x[:, None] - waves.first_column) / waves.pitch - z[:, None, None] / waves.pitch * slopes
        places = (columns + self._margin) * (2 / (self._recorded.shape[-1] - 1)) - 1
        reach = grid_sample(self._recorded[indices, None], places, align_corners=True)[:, 0]
        reach = (reach * fade(4 * (z[:, None] / waves.blind - 1))).to(self._like)
        if self._edges is None:
            return reach, reach
        depths = (z / float(self._axes[0][-1])).relu().sqrt()[:, None, None].expand(*reach.shape, 1)
        places = 2 * torch.cat([columns / (self._edges.shape[-1] - 1), depths], -1) - 1
        edges = self._edges.expand(len(indices), 1, -1, -1, -1)
        phases = grid_sample(edges, places[:, None], padding_mode="border", align_corners=True)[:, 0, 0]
        return reach, phasor(-phases.to(reach), reach)


def power(values: Tensor) -> Tensor:
    """|values|², faster than by `abs`."""
    return values.real.square().addcmul_(values.imag, values.imag)
