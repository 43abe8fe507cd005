"""How the tissue moved between the transmits, from reciprocity.

Two waves whose mid-angle is the mean of their own angles travel the same two paths, the one in the other's reverse.
No still medium gives them a phase, whatever its speed. What phase they have is K · (u_b - u_a), for displacements u.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.core.tensors import phasor
from fwi_torch.linalg.spectral import gaussian_windows, smooth, transform
from fwi_torch.parallel.sharding import Shards
from fwi_torch.recording.spectrum import fade
from fwi_torch.tomography.migration import Migration
from fwi_torch.tomography.views import View, Viewer, Windows, power

MICRON = 1e-6  # m, the unit of displacements, which keeps their squares within single precision
WINDOW_STRIDE, WINDOW_WIDTH = 3, 1.5  # cells; tissue moves smoothly
MIDDLE_WIDTH = math.radians(1.5)  # narrow, so that the received ray is nearly as thin as the sent one
LONGEST_LAG = 8  # waves
SHORTEST_LAG = math.radians(3.5)  # closer waves lie within one received ray, where a speed passes for a motion
CHANCE, BEST_COHERENCE = 0.1, 0.9  # of the squared coherence
OUTLYING = 0.7  # rad: a phase that is left so large counts half
SMOOTHING = (0.7, 1.5)  # windows, of the axial and the lateral displacement; the phases see little of the latter
SIGNIFICANT = 3.0  # times the variance of independent phases, since the pairs share their waves
EXPLAINED = 0.13  # of the phases' variance. In a still scan the fit explains up to 0.08 by chance.
ALTERNATIONS = 3


class _Pairs(NamedTuple):
    """The reciprocal pairs of one mid-angle: where they lie in the list of all, and their two waves in the view."""

    view: View
    place: slice
    first: Tensor
    second: Tensor


class _Reciprocal(NamedTuple):
    """All N pairs: by mid-angle, as differences (N, T) of their waves, and their wavenumbers (N, 2) in rad/µm."""

    groups: list[_Pairs]
    differences: Tensor
    directions: Tensor


class Motion:
    """u_t(z, x) = τ_t v(z, x): one field of velocities, and the time of each wave.

    The times are fitted too, so the order and the pace of the firing need not be known.

    Attributes:
        shape: Of the displacements in µm: along z and x, by wave, and by window.
    """

    def __init__(self, viewer: Viewer, migration: Migration, grid: Grid, like: Tensor) -> None:
        self._viewer, self._like, count = viewer, like, len(viewer.angles)
        self._windows = windows = Windows.on(grid, (WINDOW_STRIDE,) * 2, (WINDOW_WIDTH,) * 2)
        self.shape, self._carrier = (2, count, *windows.shape), sum(viewer.wavenumbers) / 2
        axes = (migration.z - grid.domain.z[0], windows.z), (migration.x, windows.x)
        self._to_pixels = [
            gaussian_windows(pixels.clamp(centres[0], centres[-1]), centres, width).to(like)
            for (pixels, centres), width in zip(axes, windows.widths, strict=True)
        ]
        self._to_windows = [
            gaussian_windows(centres, pixels, width).to(like)
            for (pixels, centres), width in zip(axes, windows.widths, strict=True)
        ]

    @cached_property
    def _reciprocal(self) -> _Reciprocal:
        viewer, windows, like, angles = self._viewer, self._windows, self._like, self._viewer.angles
        count, listed = len(angles), angles.tolist()
        by_middle, step = defaultdict(list), float(angles.diff().median()) / 2
        for a, b in combinations(range(count), 2):
            if b - a <= LONGEST_LAG and listed[b] - listed[a] > SHORTEST_LAG:
                by_middle[round(((listed[a] + listed[b]) / 2 - listed[0]) / step)].append((a, b))
        groups: list[_Pairs] = []
        differences: list[list[int]] = []
        directions: list[list[float]] = []
        for position, pairs in by_middle.items():
            waves = sorted({wave for pair in pairs for wave in pair})
            view = viewer.view(listed[0] + position * step, MIDDLE_WIDTH, windows, waves)
            held = view.waves.tolist() if view else []
            if view and (pairs := [(a, b) for a, b in pairs if a in held and b in held]):
                members = torch.tensor([[held.index(wave) for wave in pair] for pair in pairs], device=like.device)
                groups.append(_Pairs(view, slice(len(differences), len(differences) + len(pairs)), *members.T))
                differences += [[(wave == b) - (wave == a) for wave in range(count)] for a, b in pairs]
                length = view.wavenumber * MICRON
                directions += [[length * math.cos(view.middle), length * math.sin(view.middle)]] * len(pairs)
        return _Reciprocal(
            groups, like.new_tensor(differences).view(-1, count), like.new_tensor(directions).view(-1, 2)
        )

    def stilled(self, images: Tensor, displacements: Tensor) -> Tensor:
        """The images (T, z, x) with the speckle put back to where it was on average."""
        if not displacements.any():
            return images
        shifts = MICRON * transform(displacements, self._to_pixels)
        envelopes = images - (shifts * self._viewer.slopes(images, self._carrier)).sum(0)
        return envelopes * phasor(-self._carrier * shifts[0])

    def refined(self, stilled: Tensor, displacements: Tensor, shards: Shards) -> Tensor:
        """Better displacements, from the images that have been stilled by these. Only the change need be unwrapped."""
        if not self._reciprocal.groups:
            return displacements
        correlations = self._correlations(self._viewer.spectra(stilled), shards).flatten(1)
        coherence = power(correlations).clamp_max(BEST_COHERENCE)
        weights = (coherence - CHANCE).relu() / (1 - coherence) / (1 + (correlations.angle() / OUTLYING) ** 2)
        weights *= self._speckled(stilled).flatten()
        removed = (
            self._reciprocal.directions.T[..., None] * (self._reciprocal.differences @ displacements.flatten(2))
        ).sum(0)
        phases = correlations.angle() + removed
        times = self._first_times(phases, weights)
        for _ in range(ALTERNATIONS):
            velocities, _ = self._velocities(phases, weights, times)
            times = self._times(phases, weights, velocities)
        velocities, information = self._velocities(phases, weights, times)
        # A still scan must keep its phases, so what chance explains is taken off.
        left = phases - (self._reciprocal.differences @ times)[:, None] * (self._reciprocal.directions @ velocities)
        variance = (weights * left.square()).sum() / weights.count_nonzero().clamp_min(1)
        explained = 1 - (weights * left.square()).sum() / (weights * phases.square()).sum().clamp_min(1e-20)
        significance = smooth((velocities.square() * information).view(2, *self.shape[2:]), [1.5, 1.5])
        kept = (1 - SIGNIFICANT * variance / significance.clamp_min(1e-20)).relu()
        return (explained > EXPLAINED) * times[:, None, None] * (velocities.view_as(kept) * kept)[:, None]

    def _speckled(self, images: Tensor) -> Tensor:
        """(z, x): 1 where the waves' images agree as well as elsewhere, and 0 in a cyst or a shadow full of clutter."""
        together, apart = (transform(v, self._to_windows) for v in (power(images.sum(0)), power(images).sum(0)))
        agreement = (together / apart.clamp_min(1e-30) - 1).relu()
        return fade(2 * agreement / agreement.flatten().quantile(0.75).clamp_min(1e-6) - 0.5)

    def _correlations(self, spectra: Tensor, shards: Shards) -> Tensor:
        """Of each pair, (N, z, x), with a magnitude of at most one."""
        correlations = spectra.new_zeros(len(self._reciprocal.differences), *self.shape[2:])
        for view, place, first, second in self._reciprocal.groups[shards.rank :: shards.size]:
            images = view.images(spectra)
            levels = view.means(power(images)).sqrt()
            perfect = levels[first] * levels[second]
            perfect = (perfect + 0.02 * perfect.max()).clamp_min(1e-30)
            correlations[place] = view.means(images[second] * images[first].conj()) / perfect
        return shards.sum(correlations)

    def _first_times(self, phases: Tensor, weights: Tensor) -> Tensor:
        """The pattern over the waves (T,) that the windows' own axial displacements have most in common."""
        rows = self._reciprocal.differences * self._reciprocal.directions[:, :1]
        normal = (weights.T @ (rows[:, :, None] * rows[:, None]).flatten(1)).unflatten(1, (rows.shape[1], -1))
        own = torch.linalg.solve(_damped(normal, 0.3), (weights * phases).T @ rows)
        return torch.linalg.eigh(own.T @ own)[1][:, -1]

    def _velocities(self, phases: Tensor, weights: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """v, (2, windows), and its information. Mid-angles to both sides keep its two components nearly apart."""
        rows, found = (self._reciprocal.differences @ times)[:, None] * self._reciprocal.directions, []
        for row, width in zip(rows.T, SMOOTHING, strict=True):
            sums = torch.stack([row @ (weights * phases), row.square() @ weights]).unflatten(1, self.shape[2:])
            pulled, information = smooth(sums, [width, width]).flatten(1)
            velocity = pulled / (information + 0.02 * information.mean()).clamp_min(1e-30)
            phases = phases - row[:, None] * velocity
            found.append(torch.stack([velocity, information * (width / SMOOTHING[0])]))
        velocities, information = torch.stack(found, 1)
        return velocities, information

    def _times(self, phases: Tensor, weights: Tensor, velocities: Tensor) -> Tensor:
        """τ, (T,), with a mean of zero and a norm of one."""
        rates, rows = self._reciprocal.directions @ velocities, self._reciprocal.differences
        normal = rows.T @ (rows * (weights * rates.square()).sum(1, keepdim=True))
        times = torch.linalg.solve(_damped(normal, 3e-3), (weights * rates * phases).sum(1) @ rows)
        return (times - times.mean()) / (times - times.mean()).norm().clamp_min(1e-30)


def largest_motion(displacements: Tensor) -> tuple[float, float]:
    """In m: the RMS over the waves and the windows, and the most that a place moved from one wave to another."""
    spans = (displacements.amax(1) - displacements.amin(1)).norm(dim=0)
    return MICRON * float(displacements.square().sum(0).mean().sqrt()), MICRON * float(spans.max())


def _damped(normal: Tensor, share: float) -> Tensor:
    mean = normal.diagonal(dim1=-2, dim2=-1).mean().clamp_min(1e-20)
    return normal + share * mean * torch.eye(normal.shape[-1], dtype=normal.dtype, device=normal.device)
