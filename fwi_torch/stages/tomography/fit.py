"""One Gauss-Newton step on the speckle's phases."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.grid import Grid
from fwi_torch.optim.admm_gauss_newton import SavedSplit, Solved, admm
from fwi_torch.optim.cell_step import CellStep
from fwi_torch.priors.base import Prior, PriorContext
from fwi_torch.recording.migration import Migration
from fwi_torch.recording.plane_waves import PlaneWaves
from fwi_torch.sharding import Shards
from fwi_torch.stages.tomography.pairs import Pairs
from fwi_torch.stages.tomography.phases import Correlator
from fwi_torch.stages.tomography.rays import Rays

CHANCE_COHERENCE = 0.3  # what unrelated speckle reaches in one window
BEST_COHERENCE = 0.95  # beyond it the rays' error exceeds the phase's
OUTLIERS = 3.0  # a phase that is 1/√OUTLIERS of its coherence's scatter off counts half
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

    def __init__(self, waves: PlaneWaves, grid: Grid, rows: int, device: torch.device, shards: Shards) -> None:
        self.grid, self.speed, self._shards = grid, waves.speed, shards
        self.pairs, like = Pairs.of(waves, grid, rows), torch.empty(0, dtype=torch.float32, device=device)
        self.migration = Migration(waves.part(shards.part(len(waves.angles)), device), grid, rows)
        self._correlate = Correlator(self.pairs, self.migration, grid, like)
        self._rays, self._reach = Rays(self.pairs, grid, waves.speed, like), self.pairs.reach(grid).to(like)

    def medium(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """The slowness (Z, X) in s/m and the pulse's delay in s."""
        slowness = (1 - 2 * unknowns[:-1] / self.speed).sqrt() / self.speed
        return slowness.view(self.grid.shape), DELAY_DEVIATION * unknowns[-1:]

    def compare(self, unknowns: Tensor) -> Comparison:
        """Focus the echoes through the medium. Through the true one, every phase is zero but for noise."""
        slowness, delay = self.medium(unknowns)
        images = self._shards.gather(self.migration(1 / slowness, float(delay)), len(self.pairs.angles))
        correlation = self._correlate(images)
        coherence = correlation.abs().clamp_max(BEST_COHERENCE).square()
        return Comparison(correlation.angle(), self._reach * (coherence - CHANCE_COHERENCE**2).relu() / (1 - coherence), images)

    def descent(self, unknowns: Tensor, weighted: Tensor) -> Tensor:
        """Jᵀ applied to weighted phases."""
        return torch.func.vjp(lambda values: self._rays(*self.medium(values)), unknowns)[1](weighted)[0]

    def hessian(self, unknowns: Tensor, weights: Tensor) -> Tensor:
        """Jᵀ W J."""
        _, scales = torch.func.jvp(self.medium, (unknowns,), (torch.ones_like(unknowns),))
        rows = range(self._shards.rank, weights.shape[1], self._shards.size)
        return self._shards.sum(self._rays.hessian(weights, torch.cat([scale.flatten() for scale in scales]), rows))
