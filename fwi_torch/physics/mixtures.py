"""Fewer sources than elements. Elements that lie closer than half a wavelength send fields that span few dimensions."""

from __future__ import annotations

import torch
from torch import Tensor

from fwi_torch.parallel.memory import batch_size
from fwi_torch.parallel.sharding import ALONE, Shards

FEWEST_ELEMENTS = 12  # fewer hardly repeat one another
MOST_SHARE = 0.85  # of the elements; more mixtures would not repay their mixing


def mixtures(fields: Tensor, error: float, shards: Shards = ALONE) -> Tensor | None:
    """The fewest orthonormal columns U, (E, rank), for which U Uᴴ leaves each of the fields (E, ...) within `error`.

    The error is relative to that field's norm. None says that nearly all E are needed. With `shards`, each rank holds
    some of every field's cells, and all get the same columns.
    """
    if len(fields) < FEWEST_ELEMENTS or fields.is_meta:
        return None
    wide = torch.complex128  # the Gram matrix squares the error
    blocks = fields.flatten(1).split(batch_size(len(fields) * wide.itemsize, fields.device), 1)
    gram = torch.stack([block @ block.mH for block in (block.to(wide) for block in blocks)]).sum(0)
    strengths, columns = map(shards.agree, torch.linalg.eigh(shards.sum(gram)))
    lost = (columns.abs().square() * (strengths.abs() + torch.finfo(wide).eps * strengths[-1])).cumsum(1)
    dropped = int((lost <= error**2 * lost[:, -1:]).all(0)[:-1].sum())
    return columns[:, dropped:].to(fields.dtype) if len(fields) - dropped <= MOST_SHARE * len(fields) else None


def mixed(matrix: Tensor, fields: Tensor, ndim: int) -> Tensor:
    """The product of a matrix and fields (..., sources, *shape) on a grid of `ndim` axes."""
    return (matrix @ fields.flatten(-ndim)).unflatten(-1, fields.shape[-ndim:])
