"""The speckle's phases as a residual, with its derivatives."""

from __future__ import annotations

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.parallel.sharding import Shards
from fwi_torch.tomography.migration import Migration
from fwi_torch.tomography.phases import MIDDLE_WIDTH, Correlator, Phases
from fwi_torch.tomography.plane_waves import PlaneWaves
from fwi_torch.tomography.rays import Rays
from fwi_torch.tomography.views import Viewer

DELAY_DEVIATION = 0.3e-6  # s, of a pulse delay that the file does not state
LOW_BAND = 1.3  # times the lowest wavenumber; below it grating lobes are weak, and phases small
RESPONSE = 0.8  # of the phases to the rays' times; the rest of their weight is clutter that the waves share
NANOSECOND = 1e-9  # s, the unit of the rays' times, which keeps their squares within single precision


class PhaseFit:
    """φ = -ω / cos h · (t_sent + t_received + delay) for each view, where ω reaches the view's mean |K| at h = 0.

    The unknowns are the image, flattened, and then the delay in its deviations. The image is c₀/2 (1 - c₀²/c²), which
    is about c - c₀ in m/s. Each rank migrates its share of the waves, and sums the Hessian over its share of the rows.

    Args:
        waves: On the CPU.
        grid: Of the image.
        speed: c₀ in m/s.
        device: Where to work.
        shards: The ranks that share the work.
    """

    def __init__(self, waves: PlaneWaves, grid: Grid, speed: float, device: torch.device, shards: Shards) -> None:
        self.grid, self.speed, self.shards = grid, speed, shards
        self.like = like = torch.empty(0, dtype=torch.float32, device=device)
        self.migration = Migration(waves.part(shards.part(len(waves.angles)), device), grid, grid.shape[0])
        self.viewer = Viewer(waves, self.migration, grid, like)
        self._correlate = Correlator(self.viewer, grid, like)
        views, angles = self._correlate.views, waves.angles
        self.rays = Rays(angles, views, MIDDLE_WIDTH, self._correlate.windows, grid, like)
        rates = [-view.wavenumber / 2 * waves.speed / (angles - view.middle).cos() for view in views]
        self._rates = (RESPONSE * NANOSECOND * torch.stack(rates)).to(like)  # (M, T), in rad/ns

    def medium(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """The slowness (Z, X) in s/m and the pulse's delay in s."""
        slowness = (1 - 2 * unknowns[:-1] / self.speed).sqrt() / self.speed
        return slowness.view(self.grid.shape), DELAY_DEVIATION * unknowns[-1:]

    def images(self, unknowns: Tensor) -> Tensor:
        """Each wave's image (T, z, x), focused through the medium."""
        slowness, delay = self.medium(unknowns)
        return self.shards.gather(self.migration(1 / slowness, float(delay)), len(self.viewer.angles))

    def compare(self, images: Tensor, lag: float | None = None) -> Phases:
        """Through the true medium, every phase is zero but for noise. A `lag` also keeps to the longest waves."""
        spectra = self.viewer.spectra(images)
        return self._correlate(
            spectra if lag is None else self.viewer.longest_waves(spectra, LOW_BAND), lag, self.shards
        )

    def modelled(self, unknowns: Tensor) -> Tensor:
        """The phases (M, T, z, x) that rays gather in the medium. Its Jacobian is J."""
        return self._rates[..., None, None] * self.rays(*(values / NANOSECOND for values in self.medium(unknowns)))

    def descent(self, unknowns: Tensor, weighted: Tensor) -> Tensor:
        """Jᵀ applied to weighted phases, which is the misfit's negative gradient."""
        return torch.func.vjp(self.modelled, unknowns)[1](weighted)[0]

    def hessian(self, unknowns: Tensor, phases: Phases) -> Tensor:
        """Jᵀ L J, with the phases' Laplacian L."""
        medium, pullback = torch.func.vjp(self.medium, unknowns)[:2]
        (scales,) = pullback(tuple(map(torch.ones_like, medium)))  # each value depends on its own unknown alone
        rates = self._rates[..., None] * self._rates[:, None]
        rows = range(self.shards.rank, self.grid.shape[0], self.shards.size)
        return self.shards.sum(self.rays.hessian(lambda row: rates * phases.laplacian(row), scales / NANOSECOND, rows))
