"""The phase of each wave's view of the speckle against the other waves' views. That is the residual."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.spectral import smooth
from fwi_torch.parallel.sharding import Shards
from fwi_torch.tomography.views import View, Viewer, Windows, mixed, power

MIDDLES = tuple(math.radians(degrees) for degrees in range(-30, 31, 6))
MIDDLE_WIDTH = math.radians(3)  # the deviation of the Gaussian that selects one mid-angle
WINDOW_STRIDES, WINDOW_WIDTHS = (1, 2), (0.5, 1.0)  # cells, in z and x
SHARED_CLUTTER = math.radians(7)  # waves that are closer also share their grating lobes' echoes
CHANCE_COHERENCE = 0.2  # what clutter reaches in a few windows
RAYS_ERROR = 0.25  # of the speckle's power: what the rays leave unexplained, however clean the echoes are
OUTLIERS = 40.0  # per rad²: a window whose phases have an RMS of 1/√OUTLIERS counts half


class Phases(NamedTuple):
    """By mid-angle, wave and window, (M, T, z, x).

    Attributes:
        weights: The information of each view's phase, up to one factor.
        weighted: The sines of the phases, times their weights. They sum to zero over the waves.
        coupling: (M, T, T): how far each wave takes part in another's reference.
    """

    weights: Tensor
    weighted: Tensor
    coupling: Tensor

    @property
    def misfit(self) -> float:
        """The phases' weighted RMS in radians."""
        phases = self.weighted / self.weights.clamp_min(1e-20)
        return math.sqrt((self.weights * phases.square()).sum() / self.weights.sum().clamp_min(1e-20))

    def laplacian(self, row: int) -> Tensor:
        """L, (x, M, T, T): by how much the views' phases φ change `weighted` in a row of windows.

        Two waves are tied by q_s κ_st q_t, with q scaled so that a wave's ties add up to its weight.
        """
        weights = self.weights[:, :, row].permute(2, 0, 1)
        shares = weights
        for _ in range(3):
            shares = (shares * weights / ((shares[..., None, :] @ self.coupling)[..., 0, :] + 1e-12)).sqrt()
        ties = shares[..., None] * shares[..., None, :] * self.coupling
        return torch.diag_embed(ties.sum(-1)) - ties


class Correlator:
    """c_t = <V_t conj Σ_s κ_ts V_s>, where V_t is wave t's view at one mid-angle and <> a window's mean.

    If each view is the same speckle under a phase φ_t, plus its own clutter, the log-likelihood of the phases is the
    power of the views' sum, over the clutter's. Its gradient is Im c_t. The sum has far less clutter than any one
    view, so this hears speckle where single pairs of waves are near chance.

    Attributes:
        windows: In which the phases are measured.
        views: One for each mid-angle that two or more waves hold.
    """

    def __init__(self, viewer: Viewer, grid: Grid, like: Tensor) -> None:
        self.windows = Windows.on(grid, WINDOW_STRIDES, WINDOW_WIDTHS)
        self.views = [view for middle in MIDDLES if (view := viewer.view(middle, MIDDLE_WIDTH, self.windows))]
        self._distant, self._lags = (
            distant_waves(viewer.angles).to(like),
            (viewer.angles[:, None] - viewer.angles).to(like),
        )
        self._step = float(viewer.angles.diff().max())

    def __call__(self, spectra: Tensor, lag: float | None, shards: Shards) -> Phases:
        """From `Viewer.spectra`. Ranks share the mid-angles.

        With a `lag` in radians, only waves that are about so close are compared, whose phases stay within a cycle.
        No window is then taken for clutter or for an outlier, since a poor map makes the telling ones look so.
        """
        count, coupling = len(spectra), self._distant
        if lag is not None:
            coupling = torch.exp(-0.5 * (self._lags / max(lag, self._step)).square().clamp_max(40)) * (self._lags != 0)
        correlations = spectra.new_zeros(len(self.views), count, *self.windows.shape)
        couplings = coupling.new_zeros(len(self.views), count, count)
        for middle, view in enumerate(self.views):
            own = coupling[view.waves[:, None], view.waves]
            couplings[middle, view.waves[:, None], view.waves] = own * view.overlap
            if middle % shards.size == shards.rank:
                correlations[middle, view.waves] = _weighted(view, view.images(spectra), own, lag is None)
        correlations = shards.sum(correlations)
        return Phases(correlations.real, correlations.imag, couplings)


def distant_waves(angles: Tensor) -> Tensor:
    """κ, (T, T): near 1 for two waves that share speckle but no clutter, and 0 for a wave with itself."""
    lags = (angles[:, None] - angles).abs()
    return 1 - torch.exp(-0.5 * (lags / min(SHARED_CLUTTER, float(lags.max()) / 4)) ** 2)


def _weighted(view: View, images: Tensor, coupling: Tensor, robust: bool) -> Tensor:
    """Each view's weight, plus j times its weighted phase: (n, z, x). All waves of a window get the same factor."""
    correlations = view.means(images * mixed(coupling, images).conj())
    sizes = correlations.abs()
    levels = view.means(power(images)).sqrt()
    perfect = (levels * torch.tensordot(coupling, levels, 1)).sum(0)
    perfect = (perfect + 1e-3 * perfect.max()).clamp_min(1e-30)
    total = levels.square().sum(0).clamp_min(1e-30)
    waves, references = levels.sum(0).square() / total, (perfect / total).clamp(0, len(images))
    # One window holds too few grains to tell its own coherence.
    coherence = (smooth(correlations.real.sum(0), [1.0, 0.5]) / smooth(perfect, [1.0, 0.5])).clamp(1e-6, 1)
    speckle_in_reference = references * coherence / (1 - coherence + references * coherence).clamp_min(1e-6)
    trust = speckle_in_reference / (1 - coherence + RAYS_ERROR)
    if robust:
        scatter = (sizes * correlations.angle().square()).sum(0) / sizes.sum(0).clamp_min(1e-30)
        trust *= (1 - CHANCE_COHERENCE / coherence).relu() / (1 - CHANCE_COHERENCE) / (1 + OUTLIERS * scatter)
    return torch.complex(sizes, correlations.imag) / perfect * (view.grains * waves * trust)
