"""The correlation of the speckle between the two views of each pair. Its phase is the residual."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from fwi_torch.grid import Grid
from fwi_torch.recording.spectrum import fade
from fwi_torch.sharding import ALONE, Shards
from fwi_torch.spectral import gaussian_windows, transform
from fwi_torch.tomography.migration import Migration
from fwi_torch.tomography.pairs import MIDDLE_WIDTH, WINDOW_WIDTHS, Pairs

ENVELOPE_WIDTH = 1.5  # cells; wider than the grains of speckle, which must keep their contrast
PADDING = 3.0  # cells, against wrapping round
BAND_FADE = 0.15  # of the shared wavenumbers, at each end
NEGLIGIBLE = 0.03  # of a filter's peak


class _View(NamedTuple):
    """One mid-angle: the box of the images' spectra that it passes, and the windows on that box's coarser grid."""

    pairs: slice
    rows: Tensor
    columns: Tensor
    passed: Tensor
    windows: list[Tensor]


class Correlator:
    """γ = <I₂ conj I₁> / √(<|I₁|²> <|I₂|²>), where <> is a window's mean and I holds one mid-angle of an image.

    Every view keeps the same range of |K|. Otherwise a pair's two spectra would differ, and bias its phase.
    """

    def __init__(self, pairs: Pairs, migration: Migration, grid: Grid, like: Tensor) -> None:
        self._pairs, axes = pairs, (migration.z - grid.domain.z[0], migration.x)
        steps = [float(axis[1] - axis[0]) for axis in axes]
        self._shape = [
            next_fast_len(len(axis) + math.ceil(PADDING * cell / step))
            for axis, cell, step in zip(axes, grid.spacing, steps, strict=True)
        ]
        self._to_envelope, self._from_envelope = [], []
        for axis, cell in zip(axes, grid.spacing, strict=True):
            centres = torch.arange(float(axis[0]), float(axis[-1]) + cell, cell, device="cpu")
            self._to_envelope.append(gaussian_windows(centres, axis, 0.8 * ENVELOPE_WIDTH * cell).to(like))
            self._from_envelope.append(gaussian_windows(axis, centres, 0.6 * ENVELOPE_WIDTH * cell).to(like))

        kz, kx = (2 * math.pi * torch.fft.fftfreq(*axis, device="cpu") for axis in zip(self._shape, steps, strict=True))
        lowest, highest = migration.depth_band
        kz, (low, high) = lowest + (kz - lowest) % (highest - lowest), pairs.wavenumbers
        length, direction = torch.hypot(kz[:, None], kx), torch.atan2(kx, kz[:, None])
        ring = fade(torch.minimum(length - low, high - length) / (BAND_FADE * (high - low)))
        self._views, start = [], 0
        for middle, count in zip(*pairs.middles.unique(return_counts=True), strict=True):
            passed = ring * torch.exp(-0.5 * ((direction - middle) / MIDDLE_WIDTH).square().clamp_max(40))
            used, boxes, windows = passed > NEGLIGIBLE, [], []
            for dim, (k, centres) in enumerate(((kz, pairs.z), (kx, pairs.x))):
                order = k.argsort()
                boxes.append(order[used.any(1 - dim)[order]])
                # The margin keeps the products' aliases out of the windows' band.
                width, period = WINDOW_WIDTHS[dim] * grid.spacing[dim], self._shape[dim] * steps[dim]
                size = next_fast_len(len(boxes[-1]) + math.ceil(period / (2 * width)))
                points = axes[dim][0] + period / size * torch.arange(size, device="cpu")
                windows.append(gaussian_windows(centres, points, width).to(like))
            passed, boxes = passed[boxes[0]][:, boxes[1]].to(like), [box.to(like.device) for box in boxes]
            self._views.append(_View(slice(start, start := start + int(count)), boxes[0], boxes[1], passed, windows))

    def __call__(self, images: Tensor, shards: Shards = ALONE) -> Tensor:
        """From the waves' images (T, z, x) to γ of shape (N, windows in z, windows in x). Ranks share the views."""
        # Evening out the brightness keeps a bright edge from speaking for its whole window.
        power = transform(transform(_power(images).mean(0), self._to_envelope), self._from_envelope)
        level = power.clamp_min(1e-8 * power.max()).clamp_min(torch.finfo(power.dtype).tiny).rsqrt()
        spectra = torch.fft.fft2(images * level, self._shape)
        correlations = spectra.new_zeros(len(self._pairs.waves), len(self._pairs.z), len(self._pairs.x))
        for view in self._views[shards.rank :: shards.size]:
            correlations[view.pairs] = self._correlate(spectra, view)
        return shards.sum(correlations)

    def _correlate(self, spectra: Tensor, view: _View) -> Tensor:
        waves, members = self._pairs.waves[view.pairs].to(spectra.device).unique(return_inverse=True)
        box = spectra[waves[:, None, None], view.rows[:, None], view.columns] * view.passed
        images = torch.fft.ifft2(box, [window.shape[1] for window in view.windows])
        products = torch.view_as_real(images[members[:, 1]].mul_(images.conj().resolve_conj()[members[:, 0]]))
        products = torch.view_as_complex((view.windows[0] @ products.flatten(2)).unflatten(2, (-1, 2)))
        level = transform(_power(images), view.windows).clamp_min(1e-12).sqrt()
        return transform(products, view.windows[1:]) / (level[members[:, 0]] * level[members[:, 1]])


def _power(values: Tensor) -> Tensor:
    return values.real.square().addcmul_(values.imag, values.imag)
