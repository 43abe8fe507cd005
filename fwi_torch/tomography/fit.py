"""The speckle's phases as a residual, with its derivatives."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.grid import Grid
from fwi_torch.sharding import Shards
from fwi_torch.tomography.migration import Migration
from fwi_torch.tomography.pairs import Pairs
from fwi_torch.tomography.phases import Correlator
from fwi_torch.tomography.plane_waves import PlaneWaves
from fwi_torch.tomography.rays import Rays

CHANCE_COHERENCE = 0.3  # what unrelated speckle reaches in one window
BEST_COHERENCE = 0.95  # beyond it the rays' error exceeds the phase's
DELAY_DEVIATION = 0.3e-6  # s, of a pulse delay that the file does not state


class Comparison(NamedTuple):
    """The pairs' phases (N, z, x) through one map, their weights, and the waves' images (T, z, x)."""

    phases: Tensor
    weights: Tensor
    images: Tensor


class PhaseFit:
    """The residual and its derivatives. The unknowns are the image, flattened, and then the delay in its deviations.

    Each rank migrates its share of the waves, and sums the Hessian over its share of the windows.
    """

    def __init__(self, waves: PlaneWaves, grid: Grid, device: torch.device, shards: Shards) -> None:
        self.grid, self.speed, self._shards, rows = grid, waves.speed, shards, grid.shape[0]
        self.pairs, like = Pairs.of(waves, grid, rows), torch.empty(0, dtype=torch.float32, device=device)
        self.migration = Migration(waves.part(shards.part(len(waves.angles)), device), grid, rows)
        self._correlate = Correlator(self.pairs, self.migration, grid, like)
        self._rays, self._reach = Rays(self.pairs, grid, waves.speed, like), self.pairs.reach(grid).to(like)
        self._reach[:, 0] = 0  # the top windows hold the skin's own echo and the elements' near field

    def medium(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """The slowness (Z, X) in s/m and the pulse's delay in s."""
        slowness = (1 - 2 * unknowns[:-1] / self.speed).sqrt() / self.speed
        return slowness.view(self.grid.shape), DELAY_DEVIATION * unknowns[-1:]

    def images(self, unknowns: Tensor) -> Tensor:
        """Each wave's image (T, z, x), focused through the medium."""
        slowness, delay = self.medium(unknowns)
        return self._shards.gather(self.migration(1 / slowness, float(delay)), len(self.pairs.angles))

    def compare(self, unknowns: Tensor) -> Comparison:
        """Through the true medium, every phase is zero but for noise."""
        images = self.images(unknowns)
        correlation = self._correlate(images, self._shards)
        coherence = correlation.abs().clamp_max(BEST_COHERENCE).square()
        weights = self._reach * (coherence - CHANCE_COHERENCE**2).relu() / (1 - coherence)
        return Comparison(correlation.angle(), weights, images)

    def modelled(self, unknowns: Tensor) -> Tensor:
        """The phases that rays gather in the medium. Its Jacobian is J."""
        return self._rays(*self.medium(unknowns))

    def descent(self, unknowns: Tensor, weighted: Tensor) -> Tensor:
        """Jᵀ applied to weighted phases."""
        return torch.func.vjp(self.modelled, unknowns)[1](weighted)[0]

    def hessian(self, unknowns: Tensor, weights: Tensor) -> Tensor:
        """Jᵀ W J."""
        medium, pullback = torch.func.vjp(self.medium, unknowns)[:2]
        (scales,) = pullback(tuple(map(torch.ones_like, medium)))  # each value depends on its own unknown alone
        rows = range(self._shards.rank, weights.shape[1], self._shards.size)
        return self._shards.sum(self._rays.hessian(weights, scales, rows))
