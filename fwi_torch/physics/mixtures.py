"""Fewer sources than elements. Elements that lie closer than half a wavelength send fields that span few dimensions."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.parallel.memory import batch_size
from fwi_torch.parallel.sharding import Shards

FEWEST_ELEMENTS = 12  # fewer hardly repeat one another
MOST_SHARE, MOST_SENT = 0.85, 0.9  # of the elements, and of the sources; more would not repay their mixing
UNSENT = 1e-4  # of the strongest mixture that the transmits send, in amplitude


class Mixtures(NamedTuple):
    """The columns of a unitary matrix over the elements: U, (E, sources), and the others."""

    kept: Tensor
    left_out: Tensor


def mixtures(slab: Tensor, error: float, shards: Shards) -> Mixtures | None:
    """The fewest columns U for which U Uᴴ leaves each of the elements' fields within `error` of its norm.

    `slab` (E, cells) holds this rank's cells of them, and all ranks get the same. None says that nearly all are needed.
    """
    if len(slab) < FEWEST_ELEMENTS or slab.is_meta:
        return None
    wide = torch.complex128  # the Gram matrix squares the error
    blocks = slab.split(batch_size(len(slab) * wide.itemsize, slab.device), 1)
    gram = torch.stack([block @ block.mH for block in (block.to(wide) for block in blocks)]).sum(0)
    strengths, columns = map(shards.agree, torch.linalg.eigh(shards.sum(gram)))
    lost = (columns.abs().square() * (strengths.abs() + torch.finfo(wide).eps * strengths[-1])).cumsum(1)
    dropped = int((lost <= error**2 * lost[:, -1:]).all(0)[:-1].sum())
    if len(slab) - dropped > MOST_SHARE * len(slab):
        return None
    left_out, kept = columns.to(slab.dtype).tensor_split([dropped], 1)
    # Weak mixtures take other iterations than strong ones, so each rank's share gets some of both.
    return Mixtures(torch.cat([kept[:, rank :: shards.size] for rank in range(shards.size)], 1), left_out)


def sent_mixtures(weights: Tensor, shards: Shards) -> list[Tensor]:
    """For each frequency of the transmits' weights W (F, T, E), the fewest orthonormal columns V with W V Vᴴ = W.

    Few transmits send few, and so do plane waves whose angles lie closer than a wavelength over the aperture.
    """
    strengths, rows = map(shards.agree, torch.linalg.svd(weights, full_matrices=False)[1:])
    counts = (strengths >= UNSENT * strengths[:, :1]).sum(1).tolist()
    return [own[:count].mH.resolve_conj() for own, count in zip(rows, counts, strict=True)]
