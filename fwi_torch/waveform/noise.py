"""The noise level, read from the data alone."""

import torch
from torch import Tensor

LEAST_NOISE = 0.005  # the discretisation's own error, below which a fit would only chase it
UNKNOWN_NOISE = 0.05  # a first guess where reciprocity cannot tell
LEAST_SAMPLES = 40  # they give the noise to about 8%


def reciprocity_noise(data: Tensor, weights: Tensor) -> Tensor | None:
    """The noise (F,) as a share of each frequency's RMS, or None where there are too few transmits to tell.

    Any medium gives data = W S with S symmetric. With W = U Σ Vᴴ, entry (i, j) of Uᴴ data conj(V) is σ_i times a
    symmetric matrix, so a combination of (i, j) and (j, i) cancels the signal and leaves only noise.
    """
    left, strengths, right = torch.linalg.svd(weights, full_matrices=False)
    mixed = left.mH @ data @ right.mT
    rows, columns = strengths[:, :, None], strengths[:, None, :]
    lengths = rows**2 + columns**2
    usable = torch.ones_like(lengths, dtype=torch.bool).triu(1) & (lengths > 1e-6 * lengths.amax((1, 2), keepdim=True))
    if usable.sum((1, 2)).min() < LEAST_SAMPLES:
        return None
    power = torch.where(usable, (columns * mixed - rows * mixed.mT).abs().square() / lengths, 0)
    signal = data.abs().square().mean((1, 2)).clamp_min(torch.finfo(power.dtype).tiny)
    return (power.sum((1, 2)) / usable.sum((1, 2)) / signal).sqrt().clamp_min(LEAST_NOISE)
