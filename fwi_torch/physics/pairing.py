"""Integrals over the domain between every two elements' fields. They give the data and both of their derivatives."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fwi_torch.parallel.memory import batch_size
from fwi_torch.parallel.sharding import ALONE, Shards
from fwi_torch.physics.precise import product


@dataclass(frozen=True, eq=False)
class Pairing:
    """A product pairs every source with every other, so for it the ranks share out cells instead of sources.

    Fields are this rank's sources on the whole grid, (share of them, *shape), or already their `slab`. On one rank,
    all arguments and results may have further axes of media in front.

    Attributes:
        weight: w, which is k0² times the cell volume.
        count: Of the sources.
        shape: Of the grid.
        shards: The ranks.
        mixtures: U (E, sources), which makes the elements' fields of theirs. None if they are the elements.
        sent: The same for the first factor Q of a product, if that holds other mixtures than the second.
    """

    weight: complex
    count: int
    shape: tuple[int, ...]
    shards: Shards
    mixtures: Tensor | None = None
    sent: Tensor | None = None

    @property
    def own_cells(self) -> slice:
        return self.shards.part(math.prod(self.shape))

    @property
    def partial(self) -> Pairing:
        """Over this rank's cells alone, as a flat grid. It exchanges nothing, so its products are only partial sums."""
        return replace(self, shape=(self.own_cells.stop - self.own_cells.start,), shards=ALONE)

    def slab(self, fields: Tensor) -> Tensor:
        """Every source's field on this rank's cells, (sources, cells)."""
        is_slab = fields.ndim == 2 or fields.shape[-1] == math.prod(self.shape)
        return fields if is_slab else self.shards.transpose(fields.flatten(-len(self.shape)), self.count)

    def share(self, slab: Tensor) -> Tensor:
        """The inverse of `slab`."""
        return self.shards.transpose_back(slab, math.prod(self.shape)).unflatten(-1, self.shape)

    def unmixed(self, values: Tensor) -> Tensor:
        """From a row for each source to one for each element."""
        return values if self.mixtures is None else product(self.mixtures, values)

    def whole(self, slab: Tensor) -> Tensor:
        """Any number of fields on the whole grid, (B, *shape), from each rank's (B, cells)."""
        if self.shards.size == 1:
            return slab.unflatten(1, self.shape)
        arrivals = [
            self.shards.agree_later(slab if rank == self.shards.rank else slab.new_empty(len(slab), cells), rank)
            for rank, cells in enumerate(self.shards.counts(math.prod(self.shape)))
        ]
        return torch.cat([arrival() for arrival in arrivals], 1).unflatten(1, self.shape)

    def couple(self, sources: Tensor, contrast: Tensor, receivers: Tensor) -> Tensor:
        """w Q diag(m) Pᵀ of shape (E, E)."""
        heard = self.heard(sources, contrast, receivers)
        return self.unmixed(heard) if self.sent is None else product(self.sent, heard)

    def heard(self, sources: Tensor, contrast: Tensor, receivers: Tensor) -> Tensor:
        """The same from the sources as they are, which may be the slab of any B fields, to the elements: (B, E)."""
        cells = contrast.flatten(-len(self.shape))[..., None, self.own_cells]
        blocks = self._blocks(sources, receivers, self.weight * cells)
        products = [product(receiver * cells, source.mT) for source, receiver, cells in blocks]
        return self.unmixed(self.shards.sum(sum(products[1:], products[0]))).mT

    def correlate(self, sources: Tensor, weights: Tensor, receivers: Tensor) -> Tensor:
        """w Σ_ij Q_i weights_ij P_j on the grid: the transpose of `couple` in its middle argument."""
        if (sent := self.mixtures if self.sent is None else self.sent) is not None:
            weights = product(sent.T, weights)
        if self.mixtures is not None:
            weights = product(weights, self.mixtures)
        weights, blocks = self.weight * weights, self._blocks(sources, receivers)
        own = torch.cat([(source * product(weights, receiver)).sum(-2) for source, receiver in blocks], -1)
        return self.shards.gather(own, math.prod(self.shape)).unflatten(-1, self.shape)

    def _blocks(self, sources: Tensor, receivers: Tensor, *others: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The slabs and other values per cell, in matching runs of cells that are short enough to stay in the cache."""
        slab = self.slab(sources)
        arrays = slab, slab if receivers is sources else self.slab(receivers), *others
        cells = batch_size(math.prod(arrays[1].shape[:-1]) * slab.itemsize, slab.device)
        return zip(*(array.split(cells, dim=-1) for array in arrays), strict=True)
