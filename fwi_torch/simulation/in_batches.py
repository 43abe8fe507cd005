"""Spectra that are computed a few frequencies at a time, and differentiated in the same batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fwi_torch.core.tensors import full_precision
from fwi_torch.parallel.sharding import Shards
from fwi_torch.physics.autograd import primals


@dataclass(frozen=True)
class Batches:
    """This rank's share of the work.

    Attributes:
        spectra: (indices of some frequencies, *maps) ↦ the complex spectra (..., some) at those.
        indices: One tensor per batch.
        shape: Of all spectra. They are zero at a frequency that no rank has.
        shards: The ranks.
        progress: Called with the share of the forward pass that is done.
    """

    spectra: Callable[..., Tensor]
    indices: Sequence[Tensor]
    shape: tuple[int, ...]
    shards: Shards
    progress: Callable[[float], None] | None = None

    def joined(self, parts: Iterator[Tensor], like: Tensor) -> Tensor:
        whole = like.new_zeros(self.shape, dtype=like.dtype.to_complex())
        with full_precision():
            for some, part in zip(self.indices, parts, strict=True):
                whole[..., some] = part
        return self.shards.sum(whole)


class InBatches(torch.autograd.Function):
    """(batches, *maps) ↦ all spectra. The backward pass computes each batch again, so one batch's fields are held.

    `torch.utils.checkpoint` would do the same, but its hooks cannot hold the `torch.func` calls within a batch.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(batches: Batches, *maps: Tensor) -> Tensor:
        def parts() -> Iterator[Tensor]:
            for done, some in enumerate(batches.indices, 1):
                yield batches.spectra(some, *maps)
                if batches.progress:
                    batches.progress(done / len(batches.indices))

        return batches.joined(parts(), maps[0])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.batches = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        batches = ctx.batches
        with primals(ctx) as maps:
            functions = (partial(batches.spectra, some) for some in batches.indices)
            return batches.joined((torch.func.jvp(f, tuple(maps), tangents[1:])[1] for f in functions), tangents[1])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        batches, maps = ctx.batches, ctx.saved_tensors
        sums = [torch.zeros_like(values) for values in maps]
        with full_precision():
            for some in batches.indices:
                parts = torch.func.vjp(partial(batches.spectra, some), *maps)[1](gradients[0][..., some])
                sums = [total + part for total, part in zip(sums, parts, strict=True)]
        return None, *map(batches.shards.sum, sums)
