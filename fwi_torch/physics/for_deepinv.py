"""The forward operator as a `Physics` of deepinv, which is imported only when one is asked for."""

from __future__ import annotations

import math
from functools import cache
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from fwi_torch.core.tensors import as_number, as_tensor, making_constants
from fwi_torch.errors import InputError
from fwi_torch.physics.linearised import LinearisedOperator
from fwi_torch.physics.operator import ForwardOperator

POWER_ITERATIONS = 20  # they give the norm to a few percent


def deepinv_physics(operator: ForwardOperator, scale: float = 400.0, offset: float = 0.5) -> Any:
    """The operator as a nonlinear `deepinv.physics.Physics`, for deepinv's optimisers, samplers and trainers.

    Its `A` maps real images (B, 1, *grid.shape) to real measurements (B, 2, F, T, R): the data's real and imaginary
    parts over `norm`, the Jacobian's in the background. So a step size of one suits it. `from_data` brings complex data
    (..., F, T, R) to that form. `A_adjoint` is the Born back-projection, from which deepinv's optimisers start.

    Args:
        operator: Its background gives the attenuation.
        scale: The m/s in one unit of the image, which is (speed - background speed) / scale + offset.
        offset: The image's value for the background. The defaults map ±200 m/s onto 0 to 1.

    Raises:
        InputError: If deepinv cannot be imported.
    """
    scale, offset = as_number(scale), as_number(offset)
    if not isinstance(operator, ForwardOperator):
        raise InputError(f"operator is a {type(operator).__name__}; give a ForwardOperator")
    if not (all(isinstance(value, int | float) and math.isfinite(value) for value in (scale, offset)) and scale > 0):
        raise InputError(f"scale is {scale!r} and offset is {offset!r}; give a positive number and a number")
    try:
        base = import_module("deepinv.physics").Physics
    except ImportError as error:
        raise InputError(f"deepinv_physics needs deepinv ({error}); install it with pip install deepinv") from error
    physics = _joined(base)()
    physics.operator, physics.scale, physics.offset = operator, scale, offset
    with making_constants():
        physics.norm = physics._largest_gain()
    return physics


@cache
def _joined(base: type) -> type:
    return type("Ultrasound", (_Methods, base), {"__module__": __name__})


class _Methods:
    """What the `Physics` overrides and adds. deepinv passes every physics the keywords that are meant for any."""

    operator: ForwardOperator
    scale: float
    offset: float
    norm: float

    def A(self, x: Tensor, **_: Any) -> Tensor:
        if x.shape[1:] != (shape := (1, *self.operator.grid.shape)) or x.is_complex():
            raise InputError(f"the image has shape {tuple(x.shape)}; give a batch of real ones, each {shape}")
        background = self.operator.background
        speed = background.speed + self.scale * (x[:, 0] - self.offset)
        return self.from_data(self.operator(background.contrast(speed)))

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
        if y.shape[1:] != (shape := (2, *self.operator.acquisition.shape)) or y.is_complex():
            raise InputError(f"y has shape {tuple(y.shape)}; give a batch of real ones, each {shape}, by from_data")
        linear, slope = self._born(y)
        gradients = torch.stack([linear.adjoint(torch.complex(*own)) for own in y])
        return self.offset + slope / self.norm * gradients.real[:, None]

    def A_jvp(self, x: Tensor, v: Tensor) -> Tensor:
        return torch.func.jvp(self.A, (x,), (v,))[1]

    def from_data(self, data: Tensor) -> Tensor:
        data, shape = as_tensor(data), self.operator.acquisition.shape
        if data.shape[-3:] != shape or not data.is_complex():
            raise InputError(f"data has shape {tuple(data.shape)}; give complex values that end in {shape}")
        return torch.stack([data.real, data.imag], -4).reshape(-1, 2, *shape) / self.norm

    def _born(self, like: Tensor) -> tuple[LinearisedOperator, float]:
        """The operator about the background, and the contrast in one unit of the image."""
        linear = self.operator.linearise(like.new_zeros(self.operator.grid.shape))
        return linear, -2 * self.scale / self.operator.background.speed

    def _largest_gain(self) -> float:
        generator = torch.Generator("cpu").manual_seed(0)
        image = torch.randn(self.operator.grid.shape, generator=generator, dtype=torch.float32, device="cpu")
        linear, slope = self._born(image)
        for _ in range(POWER_ITERATIONS):
            image = linear.adjoint(linear.jacobian(image / image.norm())).real
        return abs(slope) * math.sqrt(image.norm())
