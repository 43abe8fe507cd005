"""Single samples that no wave could have left: a glitch of the converter, or a slip in a table."""

from __future__ import annotations

import torch
from torch import Tensor

WILD = 5.0  # times the strongest echoes round it. Speckle's largest sample is within twice theirs.
RANK = 3  # a row may hold two wild samples, and its third strongest is still an echo


def wild_samples(data: Tensor) -> Tensor:
    """True for the entries of spectra (F, T, R) that tower over their transmit, their receiver and the usual peak.

    A strong echo reaches several receivers and comes from several transmits. Crosstalk does not, but then every
    transmit has such a peak.
    """
    sizes = data.detach().abs()
    level = torch.zeros_like(sizes)
    for axis in (1, 2):
        if sizes.shape[axis] >= RANK:
            level = level.maximum(sizes.topk(RANK, axis).values.amin(axis, keepdim=True))
    if sizes.shape[1] >= RANK:
        peaks = sizes.amax(2, keepdim=True)
        usual = peaks.where(peaks > 0, torch.nan).nanmedian(1, keepdim=True).values
        level = level.maximum(usual.nan_to_num())
    return (sizes > WILD * level) & (level > 0)
