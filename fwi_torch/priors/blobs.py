"""Smooth changes as a few Gaussian blobs: their basis, and their posterior mean under a quadratic misfit.

A blob hardly echoes, so the data leave many answers open. The mean over all of them has the least squared error,
and it fades where they disagree. Lengths are in cells of the network's grid.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

WIDTHS = tuple(np.geomspace(4.2, 9.5, 8).tolist())  # the blobs' standard deviations
KNOT_SPACING = 4.0  # cells of the network's grid; blobs are smoother than that
MOST_BLOBS = 3  # each one more costs the sampler a pass over all places
CHAINS, WARM_SWEEPS, SWEEPS = 8, 8, 6  # of the Gibbs sampler
FIRST_SHARE = 0.05  # of the misfit that the chains feel at first, so that they do not stay in the nearest minimum
CAUTION = 2.0  # a blob's evidence is divided by it, since a badly drawn edge is no white noise
WEAKEST = 1e-6  # of the largest curvature; below it a direction holds only rounding


class BlobPrior(NamedTuple):
    """The log of the expected count by width and centre (W, z, x); the mean and deviation of |amplitude| in m/s."""

    log_rates: Tensor
    amplitude: float
    scatter: float


def _splines(cells: int, points: int, like: Tensor) -> Tensor:
    """Cubic B-splines (n, points) along an axis of so many cells. Unlike cosines, they leave no ripple far away."""
    from scipy.interpolate import BSpline  # slow to load, and most runs have no use for it

    spans = max(1, round(cells / KNOT_SPACING))
    matrix = BSpline.design_matrix((np.arange(points) + 0.5) / points * spans, np.arange(-3.0, spans + 4), 3)
    return like.new_tensor(matrix.toarray().T)


def basis(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """The smooth maps (N, *like.shape) of which blobs are made, for a network's grid of this shape."""
    down, across = (_splines(cells, points, like) for cells, points in zip(shape, like.shape, strict=True))
    return torch.einsum("az,bx->abzx", down, across).flatten(0, 1)


def _profiles(cells: int, like: Tensor) -> Tensor:
    """The spline coefficients (W, cells, n) of a Gaussian of each width at each cell."""
    index = torch.arange(cells, dtype=torch.float64, device=like.device)
    exponent = 0.5 * ((index[:, None] - index) / index.new_tensor(WIDTHS)[:, None, None]) ** 2
    profiles = torch.exp(-exponent) @ torch.linalg.pinv(_splines(cells, cells, index))
    return (profiles * (profiles.abs() > 1e-7)).to(like.dtype)  # subnormal numbers would slow every product


def credence(matrix: Tensor, gradient: Tensor) -> float:
    """The power to which a likelihood with this curvature Q (N, N) and this gradient g (N,) at its fit is raised.

    Were the model right, g would have the covariance Q. Any excess is summed over hundreds of faint directions,
    and would pass for a blob.
    """
    curvatures, directions = torch.linalg.eigh(matrix)
    seen = curvatures > WEAKEST * curvatures[-1]
    dispersion = ((gradient @ directions[:, seen]).square() / curvatures[seen]).sum() / seen.sum().clamp_min(1)
    return 1 / (CAUTION * max(1.0, float(dispersion)))


def posterior_mean(matrix: Tensor, gradient: Tensor, prior: BlobPrior) -> Tensor:
    """The mean (N,) of the coefficients x of `basis`, given the negative log-likelihood ½ xᵀ Q x - gᵀ x.

    Each blob in turn is drawn afresh from every width, centre and sign, with its amplitude integrated out.
    """
    down, across = (_profiles(cells, gradient) for cells in prior.log_rates.shape[1:])
    sizes = (down.shape[-1], across.shape[-1])
    along = torch.einsum("wzac,abcd->wzbd", down[..., None] * down[..., None, :], matrix.reshape(*sizes, *sizes))
    curvatures = torch.einsum("wzbd,wxbd->wzx", along, across[..., None] * across[..., None, :]).clamp_min(0)
    pulls = gradient.new_tensor([1, -1])[:, None, None, None] * prior.amplitude / prior.scatter**2
    odds = prior.log_rates - math.log(2 * MOST_BLOBS) - 0.5 * (prior.amplitude / prior.scatter) ** 2
    generator, chains = torch.Generator().manual_seed(0), torch.arange(CHAINS, device=gradient.device)
    blobs, mean = gradient.new_zeros(MOST_BLOBS, CHAINS, len(gradient)), gradient.new_zeros(sizes)
    for sweep in range(WARM_SWEEPS + SWEEPS):
        share = FIRST_SHARE ** max(0, 1 - sweep / (WARM_SWEEPS - 2))
        precision = share * curvatures + prior.scatter**-2
        base = odds - 0.5 * (precision * prior.scatter**2).log()
        for blob in blobs:
            left = share * (gradient - (blobs.sum(0) - blob) @ matrix).unflatten(1, sizes)
            scores = (down @ left[:, None] @ across.mT)[:, None] + pulls
            amplitudes = scores / precision
            logs = torch.addcmul(base, scores, amplitudes, value=0.5).flatten(1)
            peak = logs.amax(1, keepdim=True).clamp_min(0)  # no blob at all has a log of 0
            weights = (logs - peak).clamp_min_(-40).exp_()
            weights /= weights.sum(1, keepdim=True) + torch.exp(-peak)
            if sweep >= WARM_SWEEPS:
                mean += (down.mT @ (weights.view_as(amplitudes) * amplitudes).sum((0, 1)) @ across).sum(0)
            luck = torch.rand(CHAINS, 1, generator=generator, device="cpu").to(weights)
            chosen = torch.searchsorted(weights.cumsum(1), luck)[:, 0]
            sign, width, z, x = torch.unravel_index(chosen % weights.shape[1], amplitudes.shape[1:])
            noise = torch.randn(CHAINS, generator=generator, device="cpu").to(weights)
            amplitude = amplitudes[chains, sign, width, z, x] + noise * precision[width, z, x].rsqrt()
            present = amplitude * (chosen < weights.shape[1])
            blob.copy_(torch.einsum("c,ca,cb->cab", present, down[width, z], across[width, x]).flatten(1))
    return mean.flatten() / (CHAINS * SWEEPS)
