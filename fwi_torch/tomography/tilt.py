"""How the speckle's spectrum tilts from place to place, and how much of that the beam itself does.

The power of the speckle at frequency f is S = b exp(-2 f ∫ α ds) along the sent and the received ray, times the pulse
and the beam. Its tilt d ln S / df is free of the tissue's brightness b, and the pulse only adds a constant.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.core.tensors import phasor
from fwi_torch.linalg.spectral import mixed, smooth
from fwi_torch.tomography.phases import WINDOW_STRIDES, distant_waves
from fwi_torch.tomography.views import View, Viewer, Windows, power

MHZ = 1e6
MIDDLES = tuple(math.radians(degrees) for degrees in (-11, 0, 11))
MIDDLE_WIDTH = math.radians(5)
BANDS = 4
WINDOW_WIDTHS = 1.0, 1.5  # cells; a power needs more grains than a phase
FAINT = 0.25  # the coherence at which a band counts half, since clutter then blurs its power
OUTLYING = 1.5  # deviations from its neighbours at which a window counts half, as the echo of an interface is
ELEVATION_SAMPLES, ELEVATION_SPAN = 256, 6.0  # across so many of the elements' heights


class Tilts(NamedTuple):
    """By mid-angle and window.

    Attributes:
        values: d ln S / df in 1/MHz, (M, z, x).
        weights: Their inverse variances.
        shares: How much each wave has contributed, (M, T, z, x), summing to one.
    """

    values: Tensor
    weights: Tensor
    shares: Tensor


class TiltMeter:
    """Takes S in a few bands from the correlation of distant waves' views, which noise and grating lobes do not raise.

    Attributes:
        windows: In which it measures.
        views: The whole band's view of each mid-angle.
        frequencies: The bands' middles in MHz, (B,) on the CPU.
    """

    def __init__(self, viewer: Viewer, grid: Grid, speed: float, like: Tensor) -> None:
        self._viewer, self._like, (low, high) = viewer, like, viewer.wavenumbers
        self.windows, step = Windows.on(grid, WINDOW_STRIDES, WINDOW_WIDTHS), (high - low) / (BANDS + 0.5)
        rings = [(low + step * (band + 0.5), step) for band in range(BANDS)]
        self._to_mhz = speed / (4 * math.pi * MHZ)
        self.frequencies = torch.tensor([ring[0] * self._to_mhz for ring in rings], dtype=torch.float64, device="cpu")
        self.views, self._bands = [], []
        for middle in MIDDLES:
            bands = [view for ring in rings if (view := viewer.view(middle, MIDDLE_WIDTH, self.windows, ring=ring))]
            if len(bands) > 1 and (whole := viewer.view(middle, MIDDLE_WIDTH, self.windows)):
                self.views.append(whole)
                self._bands.append(bands)

    def __call__(self, images: Tensor) -> Tilts:
        """From the waves' images (T, z, x), in focus."""
        spectra, coupling = self._viewer.spectra(images), distant_waves(self._viewer.angles).to(self._like)
        found = [self._tilts(spectra, coupling, bands) for bands in self._bands]
        return Tilts(*(torch.stack(values) for values in zip(*found, strict=True)))

    def _tilts(self, spectra: Tensor, coupling: Tensor, bands: list[View]) -> Tilts:
        logs, weights, shares = (
            torch.stack(v) for v in zip(*(_band(spectra, coupling, b) for b in bands), strict=True)
        )
        frequencies = logs.new_tensor([view.wavenumber * self._to_mhz for view in bands])[:, None, None]
        offsets = frequencies - (weights * frequencies).sum(0) / weights.sum(0).clamp_min(1e-12)
        information = (weights * offsets.square()).sum(0)
        values = (weights * offsets * logs).sum(0) / information.clamp_min(1e-12)
        around = weighted_blur(values, information, [2.0, 1.0])
        information = information / (1 + information * (values - around).square() / OUTLYING**2)
        shares = (weights[:, None] * shares).sum(0)
        return Tilts(values, information, shares / shares.sum(0).clamp_min(1e-12))


def _band(spectra: Tensor, coupling: Tensor, view: View) -> tuple[Tensor, Tensor, Tensor]:
    """ln S (z, x), its inverse variance, and the waves' shares in it (T, z, x)."""
    images, coupling = view.images(spectra), coupling[view.waves[:, None], view.waves]
    filters = view.passed.flatten(1)
    expected = view.means(view.reach * torch.tensordot(coupling * (filters @ filters.T), view.reach, 1))
    shared = view.means((images * mixed(coupling, images).conj()).real).sum(0)
    levels, total = view.means(power(images)).sqrt(), expected.sum(0)
    perfect = (levels * torch.tensordot(coupling * view.overlap, levels, 1)).sum(0)
    coherence = (smooth(shared, [2.0, 1.0]) / smooth(perfect, [2.0, 1.0]).clamp_min(1e-30)).clamp(0, 1)
    seen = (total / total.max().clamp_min(1e-30)).clamp_max(0.25) * 4
    weights = view.grains * seen**2 * coherence**4 / (coherence**4 + FAINT**4) * (shared > 0)
    shares = expected.new_zeros(len(spectra), *total.shape)
    shares[view.waves] = expected / total.clamp_min(1e-30)
    # Each band's views lie on a grid of their own, whose size scales their values.
    return (shared * view.reach[0].numel() ** 2 / total.clamp_min(1e-30)).clamp_min(1e-30).log(), weights, shares


def weighted_blur(values: Tensor, weights: Tensor, widths: list[float]) -> Tensor:
    """The weighted Gaussian mean round each window, with deviations in windows."""
    return smooth(values * weights, widths) / smooth(weights, widths).clamp_min(1e-12)


def elevation_tilt(height: float, focus: float, speed: float, frequencies: Tensor, depths: Tensor) -> Tensor:
    """The tilt (z,) in 1/MHz that an element's beam across the imaged plane gives, at depths in m.

    The speckle's power is ∫ |p|⁴ dy, for the Fresnel field p of a slit of this height and focus, both in m.
    `frequencies` are in MHz, and `speed` is in m/s.
    """
    step = ELEVATION_SPAN * height / ELEVATION_SAMPLES
    y = step * (torch.arange(ELEVATION_SAMPLES, device="cpu").to(depths) - ELEVATION_SAMPLES // 2)
    ky = 2 * math.pi * torch.fft.fftfreq(ELEVATION_SAMPLES, step, dtype=depths.dtype, device="cpu")
    k = (2 * math.pi * MHZ / speed * frequencies)[:, None]
    slit = phasor(k * y**2 / (2 * focus), ((height / 2 - y.abs()) / step + 0.5).clamp(0, 1))
    fields = torch.fft.ifft(torch.fft.fft(slit) * phasor(depths[:, None, None] * ky**2 / (2 * k)))
    offsets = frequencies - frequencies.mean()
    return power(fields).square().sum(-1).log() @ offsets / offsets.square().sum()
