"""Exact scattered fields of a uniform disc (2D) and sphere (3D), for the tests and the benchmarks.

    data = disc_data(acquisition, background, centre=(0, 15e-3), radius=10e-3, speed=1620, attenuation=1.2)
    data = sphere_data(acquisition, background, centre=(0, 0, 5e-3), radius=1e-3, speed=1400, attenuation=0.05)

Both return (F, T, R) in complex128, for time dependence exp(+jωt), and elements that average over their faces.
`density` is relative to the background's. Centres are (x, z) and (x, y, z) in m.
`ball_medium` draws the same target for the solver. The series use nothing of fwi_torch.physics.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Grid
from fwi_torch.core.medium import Background, Medium

Radial = Callable[[np.ndarray, complex], np.ndarray]


def disc_data(
    acquisition: Acquisition,
    background: Background,
    centre: Sequence[float],
    radius: float,
    speed: float,
    attenuation: float,
    density: float = 1.0,
) -> Tensor:
    """The Bessel series, by Graf's addition theorem about the disc's centre (x, z)."""
    responses = []
    for frequency in acquisition.frequencies.tolist():
        outside = wavenumber(frequency, background.speed, background.attenuation)
        inside = wavenumber(frequency, speed, attenuation)
        points, weights = face_points(acquisition.probe, outside, with_height=False)
        x, z = points[..., 0] - centre[0], points[..., 2] - centre[1]
        orders = _orders(outside, inside, radius)
        strengths = _strengths(special.jv, special.hankel2, orders, outside * radius, inside * radius, density)
        strengths *= np.where(orders, 2, 1)
        waves = special.hankel2(orders[:, None, None], outside * np.hypot(x, z))
        phases = orders[:, None, None] * np.arctan2(z, x)
        moments = [(waves * part(phases)) @ weights for part in (np.cos, np.sin)]
        responses.append(-0.25j * sum((moment.T * strengths) @ moment for moment in moments))
    return _transmit(acquisition, responses)


def sphere_data(
    acquisition: Acquisition,
    background: Background,
    centre: Sequence[float],
    radius: float,
    speed: float,
    attenuation: float,
    density: float = 1.0,
) -> Tensor:
    """The series in spherical harmonics about the sphere's centre (x, y, z)."""
    responses = []
    for frequency in acquisition.frequencies.tolist():
        outside = wavenumber(frequency, background.speed, background.attenuation)
        inside = wavenumber(frequency, speed, attenuation)
        points, weights = face_points(acquisition.probe, outside, with_height=True)
        x, y, z = np.moveaxis(points - np.asarray(centre), -1, 0)
        distance, azimuth = np.sqrt(x**2 + y**2 + z**2), np.arctan2(y, x)
        orders = _orders(outside, inside, radius)
        regular, outgoing = _spherical(special.jv), _spherical(special.hankel2)
        response = np.zeros((len(points), len(points)), complex)
        for n, strength in enumerate(_strengths(regular, outgoing, orders, outside * radius, inside * radius, density)):
            m = np.arange(n + 1)[:, None, None]
            norms = np.sqrt(np.where(m, 2, 1)) * np.exp((special.gammaln(n - m + 1) - special.gammaln(n + m + 1)) / 2)
            waves = outgoing(n, outside * distance) * norms * special.lpmv(m, n, z / distance)
            moments = np.concatenate([(waves * part(m * azimuth)) @ weights for part in (np.cos, np.sin)])
            response += (2 * n + 1) * strength * moments.T @ moments
        responses.append(-1j * outside / (4 * math.pi) * response)
    return _transmit(acquisition, responses)


def ball_medium(
    grid: Grid,
    background: Background,
    centre: Sequence[float],
    radius: float,
    speed: float,
    attenuation: float,
    density: float = 1.0,
) -> Medium:
    """A disc or a sphere as band-limited maps, from its Fourier transform.

    A staircase would scatter differently, and averaging over cells of size h weakens echoes by (k h)² / 6.
    """
    axes = [2 * math.pi * np.fft.fftfreq(cells, step) for cells, step in zip(grid.shape, grid.spacing, strict=True)]
    waves = np.meshgrid(*axes, indexing="ij", sparse=True)
    s = np.sqrt(sum(wave**2 for wave in waves)).clip(1e-9) * radius
    spectrum = (2 * math.pi / s) ** (grid.ndim / 2) * radius**grid.ndim * special.jv(grid.ndim / 2, s)
    for wave, cells, position in zip(waves, grid.axes.values(), reversed(centre), strict=True):
        spectrum = spectrum * np.exp(1j * wave * (float(cells[0]) - position))
    inside = torch.from_numpy(np.fft.ifftn(spectrum).real / grid.cell_volume)
    contrast = (wavenumber(1, speed, attenuation) / wavenumber(1, background.speed, background.attenuation)) ** 2 - 1
    return Medium(grid, *background.maps(contrast * inside), density=None if density == 1 else 1000 * density**inside)


def wavenumber(frequency: float, speed: float, attenuation: float) -> complex:
    """In rad/m, from Hz, m/s and dB/cm/MHz."""
    decibels_per_metre = attenuation * 100 * frequency / 1e6
    return 2 * math.pi * frequency / speed - 1j * decibels_per_metre / (20 * math.log10(math.e))


def face_points(probe: Probe, k: complex, with_height: bool, extra: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points (E, Q, 3) on the elements' faces, and weights (Q,) that add up to one."""
    sizes = probe.width, probe.height * with_height
    (x, x_weights), (y, y_weights) = (
        np.polynomial.legendre.leggauss(math.ceil(abs(k) * size / 2) + extra if size else 1) for size in sizes
    )
    offsets = np.stack(np.broadcast_arrays(x[:, None] * sizes[0] / 2, y * sizes[1] / 2, 0.0), -1).reshape(-1, 3)
    return probe.positions.numpy()[:, None] + offsets, np.outer(x_weights, y_weights).ravel() / 4


def _orders(outside: complex, inside: complex, radius: float) -> np.ndarray:
    size = max(abs(outside), abs(inside)) * radius
    return np.arange(math.ceil(size + 4 * size ** (1 / 3)) + 10)


def _spherical(cylindrical: Radial) -> Radial:
    return lambda n, x: cylindrical(n + 0.5, x) * np.sqrt(math.pi / (2 * x))


def _strengths(
    regular: Radial, outgoing: Radial, n: np.ndarray, outside: complex, inside: complex, density: float
) -> np.ndarray:
    """The outgoing wave per regular wave, such that the field and its slope over the density are
    continuous at the rim.

    Both families obey x f'(n, x) = n f(n, x) - x f(n + 1, x).
    """

    def mismatch(wave: Radial) -> np.ndarray:
        slope = n * regular(n, inside) - inside * regular(n + 1, inside)
        return (
            regular(n, inside) * (n * wave(n, outside) - outside * wave(n + 1, outside))
            - slope * wave(n, outside) / density
        )

    return -mismatch(regular) / mismatch(outgoing)


def _transmit(acquisition: Acquisition, responses: list[np.ndarray]) -> Tensor:
    phases = -2j * math.pi * acquisition.frequencies[:, None, None] * acquisition.delays
    return (acquisition.apodization * phases.exp()) @ torch.from_numpy(np.stack(responses))
