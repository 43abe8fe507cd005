"""The derivative rules of the wave physics, each written once.

No rule unrolls a Krylov solve, and each is made of differentiable calls, so they compose to any order.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from fwi_torch.core.tensors import full_precision
from fwi_torch.physics.helmholtz import Helmholtz
from fwi_torch.physics.pairing import Pairing
from fwi_torch.physics.precise import Linear, conjugate, primals


def radiated(sources: Tensor, helmholtz: Helmholtz) -> Tensor:
    """k0² G sources, differentiably. G is symmetric, so its adjoint is its conjugate."""
    return Linear.apply(sources, helmholtz.green, lambda fields: conjugate(helmholtz.green(conjugate(fields))))


def vmap_entries(info: Any, in_dims: tuple[int | None, ...], inputs: tuple[Any, ...]) -> Iterator[list[Any]]:
    """The inputs of each call that a `vmap` stands for."""
    for index in range(info.batch_size):
        yield [item if axis is None else item.select(axis, index) for item, axis in zip(inputs, in_dims, strict=True)]


class FieldSolve(torch.autograd.Function):
    """(m, b) ↦ p = (I - k0² G m)⁻¹ b and the solve's remainder, differentiated implicitly. A guess may start it."""

    @staticmethod
    def forward(contrast: Tensor, rhs: Tensor, helmholtz: Helmholtz, guess: Tensor | None) -> tuple[Tensor, Tensor]:
        with full_precision():
            solution = helmholtz.solve(contrast, rhs, guess)
        return solution.value.detach(), solution.remainder

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        contrast, _, ctx.helmholtz, _ = inputs
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(contrast, output[0])
        ctx.save_for_forward(contrast, output[0])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, None]:
        contrast_change, rhs_change = tangents[:2]
        with primals(ctx) as (contrast, fields):
            rhs = torch.zeros_like(fields) if rhs_change is None else rhs_change
            if contrast_change is not None:
                rhs = rhs + radiated(contrast_change.unsqueeze(-ctx.helmholtz.grid.ndim - 1) * fields, ctx.helmholtz)
            return FieldSolve.apply(contrast, rhs, ctx.helmholtz, None)[0], None

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        if (gradient := gradients[0]) is None:
            return (None,) * 4
        contrast, fields = ctx.saved_tensors
        # G is symmetric, so the adjoint field obeys the forward equation.
        adjoint = FieldSolve.apply(contrast, radiated(conjugate(gradient), ctx.helmholtz), ctx.helmholtz, None)[0]
        sources = -ctx.helmholtz.grid.ndim - 1
        by_rhs = gradient + (contrast.unsqueeze(sources) * adjoint).conj() if ctx.needs_input_grad[1] else None
        return conjugate(ctx.helmholtz.shards.sum((adjoint * fields).sum(sources))), by_rhs, None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> Any:
        solves = [FieldSolve.apply(*entry) for entry in vmap_entries(info, in_dims, inputs)]
        return tuple(torch.stack(parts) for parts in zip(*solves, strict=True)), (0, 0)


class Scattering(torch.autograd.Function):
    """m ↦ S, the scattered field from every element to every element, of shape (..., E, E).

    It takes the total fields at m of the elements as sources (Q) and as receivers (P), and S itself. By
    reciprocity a receiver's field is its adjoint state, so neither derivative needs another solve:

        dS = w Q diag(dm) Pᵀ,    ∇m = conj(w) Σ_ij conj(Q_i) ∇S_ij conj(P_j).

    These are total derivatives. The fields get no gradient here; they are inputs so that second derivatives can
    follow them back into `FieldSolve`.
    """

    @staticmethod
    def forward(contrast: Tensor, sources: Tensor, receivers: Tensor, response: Tensor, pairing: Pairing) -> Tensor:
        return response.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor, Tensor, Pairing], output: Tensor) -> None:
        _, sources, receivers, _, ctx.pairing = inputs
        ctx.reciprocal = receivers is sources  # then ranks exchange the fields once, not twice
        ctx.set_materialize_grads(False)  # else every product would first fill field-sized arrays with zeros
        ctx.save_for_backward(sources, receivers)
        ctx.save_for_forward(sources, receivers)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with primals(ctx) as (sources, receivers):
            return ctx.pairing.couple(sources, tangents[0], sources if ctx.reciprocal else receivers)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        if (gradient := gradients[0]) is None:
            return (None,) * 5
        sources, receivers = ctx.saved_tensors
        with full_precision():
            correlation = ctx.pairing.correlate(sources, gradient.conj(), sources if ctx.reciprocal else receivers)
        return conjugate(correlation), None, None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        return torch.stack([Scattering.apply(*entry) for entry in vmap_entries(info, in_dims, inputs)]), 0
