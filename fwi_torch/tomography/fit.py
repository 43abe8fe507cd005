"""The speckle's phases as a residual, with its derivatives."""

from __future__ import annotations

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.spectral import transform
from fwi_torch.parallel.sharding import Shards
from fwi_torch.tomography.migration import Migration
from fwi_torch.tomography.phases import MIDDLE_WIDTH, Correlator, Phases
from fwi_torch.tomography.plane_waves import PlaneWaves
from fwi_torch.tomography.rays import Rays
from fwi_torch.tomography.views import Viewer

RESPONSE = 0.72  # of the phases to the rays' times; the rest of their weight is clutter that the waves share
NANOSECOND = 1e-9  # s, the unit of the rays' times, which keeps their squares within single precision
# Against a TV of weight one. The rays' errors are shared by all waves and grow with the angle, so neither more waves
# nor a wider span add as much as their phases promise: the weight is divided by their number and the span^1.5.
# Below the narrowest span it falls again, since such waves share their clutter too.
DATA_WEIGHT, NARROWEST = 128.0, math.radians(30)


class PhaseFit:
    """φ = -ω / cos h · (t_sent + t_received + delay) for each view, where ω reaches the view's mean |K| at h = 0.

    The waves give the phases, and rays their Jacobian J. Each rank migrates its share of the waves, and sums the
    Hessian over its share of the rows.

    Args:
        waves: On the CPU.
        grid: Of the maps.
        like: Gives the device and the precision.
        shards: The ranks that share the work.
        coarseness: How many times larger than the map's cells to take its own, for waves of a low band.

    Attributes:
        cells: Those on which it migrates and measures.
    """

    def __init__(self, waves: PlaneWaves, grid: Grid, like: Tensor, shards: Shards, coarseness: float = 1.0) -> None:
        self.like, self.shards, self._band = like, shards, waves.band
        self.cells = cells = Grid(grid.domain, tuple(max(round(n / coarseness), min(n, 3)) for n in grid.shape))
        self._to_cells = [_averaging(*sizes).to(like) for sizes in zip(cells.shape, grid.shape, strict=True)]
        self._listen(waves)
        self.viewer = Viewer(waves, self.migration, cells, like)
        self._correlate = Correlator(self.viewer, cells, like)
        views, angles, span = self._correlate.views, waves.angles, waves.span
        self.rays = Rays(angles, views, MIDDLE_WIDTH, self._correlate.windows, cells, like)
        rates = [-view.wavenumber / 2 * waves.speed / (angles - view.middle).cos() for view in views]
        self._rates = (RESPONSE * NANOSECOND * torch.stack(rates)).to(like)  # (M, T), in rad/ns
        self._weight = DATA_WEIGHT / len(angles) * min(span / NARROWEST, 1) ** 2 / max(span, NARROWEST) ** 1.5

    def _listen(self, waves: PlaneWaves) -> None:
        self.migration = Migration(waves.part(self.shards.part(len(waves.angles)), self.like), self.cells, self._band)

    def hearing(self, waves: PlaneWaves) -> PhaseFit:
        """The same views and rays, for other echoes of such waves."""
        fit = copy.copy(self)
        fit._listen(waves)
        return fit

    def images(self, slowness: Tensor, delay: Tensor | float, heard: Tensor | None = None) -> Tensor:
        """Each wave's image (T, z, x), for the arguments of `Migration`."""
        images = self.migration(transform(slowness, self._to_cells) if slowness.ndim else slowness, delay, heard)
        return self.shards.gather(images, len(self.viewer.angles))

    def compare(self, images: Tensor, lag: float | None = None, weight: float = 1.0) -> Phases:
        """Through the true medium, every phase is zero but for noise. `Correlator` explains `lag`."""
        weights, weighted, coupling = self._correlate(self.viewer.spectra(images), lag, self.shards)
        return Phases(weight * self._weight * weights, weight * self._weight * weighted, coupling)

    def modelled(self, slowness: Tensor, delay: Tensor) -> Tensor:
        """J: the phases (..., M, T, z, x) that rays gather in maps (..., Z, X) in s/m, with delays (...) in s."""
        times = self.rays(transform(slowness, self._to_cells) / NANOSECOND, delay / NANOSECOND)
        return self._rates[..., None, None] * times

    def descent(self, phases: Phases, units: tuple[float, float]) -> Tensor:
        """Jᵀ applied to the weighted phases, by the map's cells and then the delay, in these units in s/m and s."""
        by_cell, by_delay = self.rays.adjoint(self._rates[..., None, None] * phases.weighted)
        by_cell = transform(by_cell, [matrix.T for matrix in self._to_cells]).flatten()
        return torch.cat([by_cell * (units[0] / NANOSECOND), by_delay[None] * (units[1] / NANOSECOND)])

    def hessian(self, phases: Phases, units: tuple[float, float]) -> Tensor:
        """Jᵀ L J with the phases' Laplacian L, likewise."""
        weights = phases.laplacian().mul_(self._rates[..., None] * self._rates[:, None])
        rows = range(self.shards.rank, len(weights), self.shards.size)
        is_coarser = any(len(matrix) < matrix.shape[1] for matrix in self._to_cells)
        hessian = self.shards.sum(self.rays.hessian(weights, rows, self._to_cells if is_coarser else None))
        scales = pad(hessian.new_full((len(hessian) - 1,), units[0] / NANOSECOND), [0, 1], value=units[1] / NANOSECOND)
        return hessian.mul_(scales).mul_(scales[:, None])


def _averaging(fewer: int, cells: int) -> Tensor:
    """(fewer, cells): the means over fewer cells of the same length."""
    edges = torch.arange(fewer + 1, dtype=torch.float64, device="cpu")[:, None] * cells / fewer
    return (edges - torch.arange(cells, device="cpu")).clamp(0, 1).diff(dim=0) * fewer / cells
