"""Linear solves that are differentiated implicitly, so that no iteration is kept for the backward pass.

For A x = b, dx = A⁻¹ (db - dA x). So x passes its gradient, through one more solve with the symmetric A, to the
remainder b - A x, which autograd has recorded with x held fixed.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.function import once_differentiable

from fwi_torch.core.tensors import as_number, as_tensor, full_precision
from fwi_torch.core.torch_private import is_wrapped
from fwi_torch.errors import ConvergenceError, InputError
from fwi_torch.linalg.cg import ConjugateGradients
from fwi_torch.linalg.solution import LinearMap, Solution, ratio
from fwi_torch.parallel.sharding import sharded_over


def conjugate_gradients(
    operator: LinearMap,
    rhs: Tensor,
    *,
    tolerance: float = 1e-4,
    max_iterations: int = 200,
    preconditioner: LinearMap | None = None,
) -> Tensor:
    """Solve operator(x) = rhs for a symmetric or Hermitian, positive definite operator, in a fixed amount of memory.

    The result is differentiable, implicitly, by `rhs` and by whatever the operator depends on. That gradient is as
    exact as the solve has converged.

    Args:
        operator: Maps a tensor of the shape of `rhs` to another, linearly.
        rhs: Real or complex, of any shape.
        tolerance: The solve ends once |rhs - operator(x)| / |rhs| is within it.
        max_iterations: Or after so many products with the operator. Any end gives a direction of descent.
        preconditioner: Approximates the operator's inverse, and is symmetric and positive definite too.

    Raises:
        ConvergenceError: If the residual is not finite.
    """
    rhs, settings = as_tensor(rhs), checked_settings(tolerance, max_iterations)
    rhs = rhs.to(torch.promote_types(rhs.dtype, torch.float32))
    refuse_transforms("conjugate_gradients", rhs)
    into, back = (_as_real, torch.view_as_complex) if rhs.is_complex() else (torch.clone, torch.clone)

    def on_parts(function: LinearMap) -> LinearMap:
        def applied(parts: Tensor) -> Tensor:
            image = function(back(parts))
            if not isinstance(image, Tensor) or (image.shape, image.is_complex()) != (rhs.shape, rhs.is_complex()):
                raise InputError(f"the operator and the preconditioner must return {rhs.dtype}, {tuple(rhs.shape)}")
            return into(image.to(rhs.dtype))

        return applied

    def solve(product: LinearMap, values: Tensor) -> Tensor:
        solver = ConjugateGradients(product, on_parts(preconditioner or torch.clone), 1, values, endless=True)
        return solved(solver, values, *settings).value

    value = solve(on_parts(operator), parts := into(rhs))
    if not torch.is_grad_enabled() or not (rhs.requires_grad or operator(back(value)).requires_grad):
        return back(value)
    # The backward pass multiplies through this record. By then the operator's own variables may hold a later step's.
    image = on_parts(operator)(leaf := value.clone().requires_grad_())
    if not image.requires_grad:
        raise InputError("rhs requires a gradient, but the operator has none; write it with torch, or detach rhs")

    def recorded(change: Tensor) -> Tensor:
        return torch.autograd.grad(image, leaf, change, retain_graph=True)[0]

    return back(Implicit.apply(parts - image, value, lambda gradient: solve(recorded, gradient)))


def checked_settings(tolerance: float, max_iterations: int) -> tuple[float, int]:
    """Both as Python's numbers, once they are sure to make sense."""
    tolerance, max_iterations = as_number(tolerance), as_number(max_iterations)
    if not (isinstance(tolerance, int | float) and 0 <= tolerance < 1):
        raise InputError(f"tolerance is {tolerance!r}; give a value from 0 to below 1")
    if not isinstance(max_iterations, int) or max_iterations < 1:
        raise InputError(f"max_iterations is {max_iterations!r}; give a positive whole number")
    return tolerance, max_iterations


def refuse_transforms(name: str, values: Tensor) -> None:
    """An implicit solve has a backward pass alone, and would drop a tangent."""
    if is_wrapped(values) or forward_ad.unpack_dual(values).tangent is not None:
        raise InputError(f"{name} does not work under torch.func or in forward mode; use backward() or autograd.grad")


def solved(solver: ConjugateGradients, rhs: Tensor, tolerance: float, max_iterations: int) -> Solution:
    """One solve outside autograd, on this rank alone, for a right-hand side of any size."""
    with torch.no_grad(), full_precision(), sharded_over("none"):
        size = rhs.abs().max()  # the squares of a small gradient would underflow
        solution = solver.solve(ratio(rhs, size), tolerance, max_iterations)
        if not math.isfinite(solution.residual):
            raise ConvergenceError("conjugate gradients met NaN or infinite values; check the data and the operator")
        return solution._replace(value=solution.value * size, remainder=solution.remainder * size)


class Implicit(torch.autograd.Function):
    """(b - A x, x, A⁻¹) ↦ x."""

    @staticmethod
    def forward(ctx: Any, remainder: Tensor, value: Tensor, inverse: LinearMap) -> Tensor:
        ctx.inverse = inverse
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return ctx.inverse(gradients[0].contiguous()), None, None


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj().contiguous())
