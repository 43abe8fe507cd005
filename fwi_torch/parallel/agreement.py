"""Ranks can share the work only if they hold the same inputs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from fwi_torch.core.tensors import making_constants, unwrapped
from fwi_torch.errors import InputError
from fwi_torch.parallel.sharding import Shards

ROUNDING = 1e-5  # of a tensor's norm; other hardware differs by less
REMEDY = 'give every rank the same ones, or pass group="none" to let each work alone'


def are_alike(shards: Shards, values: Iterable[Tensor | float | None]) -> bool:
    """Whether every rank has these values, to rounding. All must call it, and all get the same answer."""
    if shards.size == 1:
        return True
    with making_constants():
        prints = torch.stack([_fingerprint(value) for value in values])
        everyones = shards.stack(prints)
    return bool(((everyones - everyones[0]).abs() <= ROUNDING * everyones[0, :, :1]).all())


def _fingerprint(value: Tensor | float | None) -> Tensor:
    """Its norm, and its projections on two unit vectors that follow no pattern of a map's."""
    flat = unwrapped(value).detach() if isinstance(value, Tensor) else torch.tensor(value or 0.0, device="cpu")
    flat = (torch.view_as_real(flat.resolve_conj()) if flat.is_complex() else flat).flatten().double()
    turns = torch.arange(1, len(flat) + 1, dtype=flat.dtype, device=flat.device).square() * 0.618034
    return torch.stack([flat.norm(), flat @ turns.cos(), flat @ turns.sin()]).nan_to_num().cpu()


class SameDerivatives(torch.autograd.Function):
    """The identity. It refuses gradients and tangents that differ between the ranks, since their shares would mix."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, shards: Shards) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Shards], output: Tensor) -> None:
        ctx.shards = inputs[1]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        if not are_alike(ctx.shards, tangents[:1]):
            raise InputError(f"the ranks share one solve, but have different losses or tangents; {REMEDY}")
        return tangents[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return SameDerivatives.jvp(ctx, *gradients), None
