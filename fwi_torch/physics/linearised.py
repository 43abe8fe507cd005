"""The forward operator to first order about one contrast."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from fwi_torch.core.tensors import as_tensor, full_precision, making_constants, unwrapped
from fwi_torch.errors import InputError
from fwi_torch.physics.jacobian import Fields, scattered
from fwi_torch.physics.precise import conjugate, product, resample


@dataclass(frozen=True, eq=False, repr=False)
class LinearisedOperator:
    """m ↦ F(m₀) + J (m - m₀), as `ForwardOperator.linearise` returns it. It keeps the fields at m₀, and solves nothing.

    It stands in for the operator in `torch.func.jvp` and `vjp`, which then apply J and Jᴴ at the cost of one matrix
    product per frequency. J is the Born operator about m₀, and is linear over the complex numbers. Everything stays
    differentiable by m₀ too.

    Attributes:
        contrast: m₀, complex, of shape (..., *grid.shape).
        data: F(m₀), of shape (..., F, T, R).
    """

    contrast: Tensor
    data: Tensor
    _weights: Tensor
    _fields: Sequence[Fields]

    def __call__(self, contrast: Tensor) -> Tensor:
        """The predicted data (..., F, T, R) of a real or complex contrast of the shape of m₀."""
        contrast = _like("contrast", contrast, self.contrast)
        with making_constants():
            is_at_point = torch.equal(unwrapped(contrast), unwrapped(self.contrast))
        if not is_at_point:
            return self.data + self.jacobian(contrast - self.contrast)
        with full_precision():  # the value is known, so a transform pays for its derivative alone
            return product(self._weights, torch.stack([scattered(contrast, None, own) for own in self._fields], -3))

    def jacobian(self, change: Tensor) -> Tensor:
        """J change, of shape (..., F, T, R), for a real or complex change of the shape of m₀."""
        change, responses = _like("change", change, self.contrast), []
        with full_precision():
            for fields in self._fields:
                (sources, receivers), equation = fields.slabs, fields.helmholtz
                responses.append(equation.pairing.couple(sources, resample(change, equation.grid.shape), receivers))
            return product(self._weights, torch.stack(responses, -3))

    def adjoint(self, residual: Tensor) -> Tensor:
        """Jᴴ residual, complex and of the shape of m₀. For a real unknown, take its real part."""
        residual, parts = _like("residual", residual, self.data), []
        with full_precision():
            for fields, weights in zip(
                self._fields, product(self._weights.mT, conjugate(residual)).unbind(-3), strict=True
            ):
                (sources, receivers), equation = fields.slabs, fields.helmholtz
                correlation = equation.pairing.correlate(sources, weights, receivers)
                parts.append(resample(correlation, self.contrast.shape[-equation.grid.ndim :], adjoint=True))
        return conjugate(sum(parts[1:], parts[0]))


def _like(name: str, given: Tensor, like: Tensor) -> Tensor:
    values = as_tensor(given)
    if values.shape != like.shape:
        raise InputError(f"{name} has shape {tuple(values.shape)}; give that of the linearisation, {tuple(like.shape)}")
    return values.to(like)
