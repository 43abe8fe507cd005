"""The phase of each wave's view of the speckle against the other waves' views. That is the residual."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.spectral import mixed, smooth
from fwi_torch.parallel.sharding import Shards
from fwi_torch.tomography.views import View, Viewer, Windows, power

MIDDLES = tuple(math.radians(degrees) for degrees in range(-30, 31, 6))
MIDDLE_WIDTH = math.radians(3)  # the deviation of the Gaussian that selects one mid-angle
WINDOW_STRIDES, WINDOW_WIDTHS = (1, 2), (0.5, 1.0)  # cells, in z and x
SHARED_CLUTTER = math.radians(7)  # waves that are closer also share their grating lobes' echoes
CHANCE_COHERENCE = 0.2  # what clutter reaches in a few windows
RAYS_ERROR = 0.25  # of the speckle's power: what the rays leave unexplained, however clean the echoes are
FLOOR = 1e-12  # of the views' power, which is about one. It keeps the derivatives finite where no wave reaches.
LOOSEST = 1e-3  # of a wave's weight, by which it is held where it has no ties
PATCH = [2.0, 1.0]  # windows in z and x, over which the weights' own noise averages out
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

    def capped(self, weights: Tensor) -> Phases:
        """With no more weight in any patch of windows than these `weights` have there."""
        own, most = smooth(torch.stack([self.weights.sum((0, 1)), weights.sum((0, 1))]), PATCH)
        share = ((most + FLOOR) / (own + FLOOR)).clamp_max(1)
        return Phases(share * self.weights, share * self.weighted, self.coupling)

    def laplacian(self) -> Tensor:
        """L, (z, x, M, T, T): by how much the views' phases φ change `weighted` in each window.

        Two waves are tied by q_s κ_st q_t, with q scaled so that a wave's ties add up to its weight.
        """
        shares = weights = self.weights.flatten(2) + FLOOR
        for _ in range(3):
            shares = (shares * weights / (self.coupling @ shares + FLOOR)).sqrt()
        shares = (shares * (weights > 2 * FLOOR)).permute(2, 0, 1).unflatten(0, self.weights.shape[2:]).contiguous()
        ties = (shares[..., None] * -self.coupling).mul_(shares[..., None, :])
        ties.diagonal(dim1=-2, dim2=-1).sub_(ties.sum(-1))
        return ties

    def whitened(self) -> Whitened:
        """As a plain sum of squares."""
        weights, weighted = (values.permute(2, 3, 0, 1) for values in (self.weights, self.weighted))
        shares = weights / (weights.sum(-1, keepdim=True) + FLOOR)
        # L is blind to a phase that all waves share. That phase gets a weight here, and `left_by` takes it off.
        normal = self.laplacian() + weights[..., None] * shares[..., None, :]
        roots = torch.linalg.cholesky_ex(normal + torch.diag_embed(LOOSEST * weights + FLOOR))[0]
        return Whitened(torch.linalg.solve_triangular(roots, weighted[..., None], upper=False)[..., 0], roots, shares)


class Whitened(NamedTuple):
    """Residuals r and factors C by window and mid-angle, (..., z, x, M), with C r = `weighted` and C Cᵀ = L.

    Attributes:
        residuals: r, (..., T).
        roots: C, (..., T, T).
        shares: Of the waves in the phase that they have in common, (..., T).
    """

    residuals: Tensor
    roots: Tensor
    shares: Tensor

    def left_by(self, phases: Tensor) -> Tensor:
        """r - Cᵀ φ, flattened to (..., N), once a change of the map has explained the phases φ, (..., M, T, z, x)."""
        phases = phases.movedim((-4, -3), (-2, -1))
        phases = phases - (self.shares * phases).sum(-1, keepdim=True)
        return (self.residuals - (phases[..., None, :] @ self.roots)[..., 0, :]).flatten(-4)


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
        self._distant = distant_waves(viewer.angles).to(like)
        self._lags = (viewer.angles[:, None] - viewer.angles).to(like)
        self._overlaps = like.new_zeros(len(self.views), *self._lags.shape)
        for overlap, view in zip(self._overlaps, self.views, strict=True):
            overlap[view.waves[:, None], view.waves] = view.overlap
        self._grains = like.new_tensor([view.grains for view in self.views])[:, None, None]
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
        powers = torch.zeros_like(correlations.real)
        for middle in range(shards.rank, len(self.views), shards.size):
            view = self.views[middle]
            correlations[middle, view.waves], powers[middle, view.waves] = _correlated(view, spectra, coupling)
        weights, weighted = _weighted(shards.sum(correlations), shards.sum(powers), coupling, self._grains, lag is None)
        return Phases(weights, weighted, coupling * self._overlaps)


def growth(weights: Tensor, before: Tensor) -> Tensor:
    """The largest factor by which the weights (M, T, z, x) in some patch of windows exceed earlier ones."""
    new, old = smooth(torch.stack([weights.sum((0, 1)), before.sum((0, 1))]), PATCH)
    return (new / (old + 0.2 * old.mean() + FLOOR)).max()


def distant_waves(angles: Tensor) -> Tensor:
    """κ, (T, T): near 1 for two waves that share speckle but no clutter, and 0 for a wave with itself."""
    lags = (angles[:, None] - angles).abs()
    return 1 - torch.exp(-0.5 * (lags / min(SHARED_CLUTTER, float(lags.max()) / 4)) ** 2)


def _correlated(view: View, spectra: Tensor, coupling: Tensor) -> tuple[Tensor, Tensor]:
    """c_t and <|V_t|²>, both (n, z, x)."""
    images = view.images(spectra)
    references = mixed(coupling[view.waves[:, None], view.waves], images)
    return view.means(images * references.conj()), view.means(power(images))


def _weighted(
    correlations: Tensor, powers: Tensor, coupling: Tensor, grains: Tensor, robust: bool
) -> tuple[Tensor, Tensor]:
    """Each view's weight and its weighted phase, (M, T, z, x). All waves of a window get the same factor."""
    sizes, levels = (power(correlations) + FLOOR**2).sqrt(), (powers + FLOOR).sqrt()
    perfect = (levels * (coupling @ levels.flatten(2)).view_as(levels)).sum(1)
    perfect = perfect + 1e-3 * perfect.amax((1, 2), keepdim=True) + FLOOR
    total, alike = levels.square().sum(1), correlations.real.sum(1)
    waves, references = levels.sum(1).square() / total, (perfect / total).clamp_max(len(coupling))
    # One window holds too few grains to tell its own coherence.
    coherence = (smooth(alike, [1.0, 0.5]) / smooth(perfect, [1.0, 0.5])).clamp(1e-6, 1)
    speckle_in_reference = references * coherence / (1 - coherence + references * coherence).clamp_min(1e-6)
    trust = speckle_in_reference / (1 - coherence + RAYS_ERROR)
    if robust:
        scatter = 2 * (1 - alike / sizes.sum(1))  # the phases' mean square, while they are small
        trust = trust * (1 - CHANCE_COHERENCE / coherence).relu() / (1 - CHANCE_COHERENCE) / (1 + OUTLIERS * scatter)
    factors = (grains * waves * trust / perfect)[:, None]
    return sizes * factors, correlations.imag * factors
