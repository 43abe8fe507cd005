"""What every Krylov solver returns, and the batched inner product that they share."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]


class Solution(NamedTuple):
    """x, what it leaves of the right-hand side, the largest relative residual, and the operator products taken."""

    value: Tensor
    remainder: Tensor
    residual: float
    iterations: int


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Σ conj(left) · right of each batch entry, shaped to broadcast against them."""
    rows, others = left.flatten(1), right.flatten(1)
    # On a CPU, `vecdot` spends most of its time on writing the conjugate and the products out.
    products = others[:, None] @ rows[:, None].mH if left.is_cpu else torch.linalg.vecdot(rows, others)
    return products.reshape(-1, *[1] * (left.ndim - 1))


def norm(values: Tensor) -> Tensor:
    """The length of each batch entry, of shape (batch,)."""
    parts = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    return torch.linalg.vector_norm(parts.flatten(1), dim=1)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or zero where a finished system has left a zero denominator."""
    # A NaN fails this comparison and so passes through, instead of looking like a finished system.
    return (numerator / denominator).masked_fill_(denominator.abs() <= torch.finfo(denominator.dtype).tiny, 0)
