"""Products whose derivatives of every order keep full precision.

Autograd runs a backward pass long after the call has left `full_precision`, under the caller's TF32 or autocast.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from fwi_torch.core.tensors import full_precision
from fwi_torch.core.torch_private import with_forward_mode
from fwi_torch.linalg import spectral
from fwi_torch.linalg.products import is_recorded, matmul, suits_onednn

LinearMap = Callable[[Tensor], Tensor]


@contextmanager
def primals(ctx: Any) -> Iterator[list[Tensor]]:
    """The saved tensors for a `jvp` rule.

    PyTorch runs the rule with forward mode off, so a `jvp` of a `jvp` would silently lose its second-order term.
    """
    with with_forward_mode():
        yield [forward_ad.unpack_dual(saved).primal for saved in ctx.saved_tensors]


def conjugate(values: Tensor) -> Tensor:
    """The conjugate, and not a lazy view of it, whose imaginary part `vmap` cannot take."""
    return values.conj().resolve_conj()


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, for matrices or batches of them."""
    # Within the Function the factors have lost the wrappers of `torch.func`, which oneDNN cannot take.
    return _Product.apply(left, right) if is_recorded(left, right) or suits_onednn(left, right) else left @ right


def transform(values: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """`spectral.transform`, for constant matrices."""
    if not is_recorded(values):
        return spectral.transform(values, matrices)
    there, back = (partial(spectral.transform, matrices=own) for own in (matrices, [matrix.T for matrix in matrices]))
    return Linear.apply(values, there, back)


def resample(values: Tensor, shape: Sequence[int], adjoint: bool = False) -> Tensor:
    """`spectral.resample`, or the adjoint of resampling from `shape`."""
    source, like = values.shape[-len(shape) :], (values.real.dtype, values.device)
    if tuple(source) == tuple(shape):
        return values
    sizes = list(zip(source, shape, strict=True))
    if adjoint:
        return transform(values, [spectral.resampling_matrix(new, old, *like).T for old, new in sizes])
    return transform(values, [spectral.resampling_matrix(old, new, *like) for old, new in sizes])


class Linear(torch.autograd.Function):
    """A constant linear map of the last axes, given with its adjoint. Autograd never looks inside either."""

    @staticmethod
    def forward(values: Tensor, function: LinearMap, adjoint: LinearMap) -> Tensor:
        with full_precision():
            return function(values).detach()  # a view of a tensor made here would break forward mode

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, LinearMap, LinearMap], output: Tensor) -> None:
        _, ctx.function, ctx.adjoint = inputs

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with primals(ctx):
            return Linear.apply(tangents[0], ctx.function, ctx.adjoint)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return Linear.apply(gradients[0], ctx.adjoint, ctx.function), None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, None, None], values: Tensor, *maps: LinearMap) -> tuple[Tensor, int]:
        return Linear.apply(values.movedim(in_dims[0], 0), *maps), 0


class _Product(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(left: Tensor, right: Tensor) -> Tensor:
        with full_precision():
            return matmul(left, right).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with primals(ctx) as (left, right):
            return product(tangents[0], right) + product(left, tangents[1])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (left, right), (gradient,) = ctx.saved_tensors, gradients
        with full_precision():
            by_left = product(gradient, right.mH).sum_to_size(left.shape) if ctx.needs_input_grad[0] else None
            return by_left, product(left.mH, gradient).sum_to_size(right.shape) if ctx.needs_input_grad[1] else None
