"""Each fit's misfit as normal equations in the image u = c0/2 (1 - c0²/c²), for a batch of media (B, 1, *mesh)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from fwi_torch.errors import InputError
from fwi_torch.physics.operator import ForwardOperator
from fwi_torch.tomography.loss import TomographyLoss

Speed = TypeVar("Speed", float, Tensor)


class NormalEquations(NamedTuple):
    """Jᵀ W r, and the product with Jᵀ W J. Both are differentiable by the image, the data and the weights W."""

    negative_gradient: Tensor
    product: Callable[[Tensor], Tensor]


def image_of(speed: Speed, background: float) -> Speed:
    """u, of a speed in m/s."""
    return background / 2 * (1 - (background / speed) ** 2)


def speed_of(image: Tensor, background: float) -> Tensor:
    """The inverse of `image_of`."""
    return background * (1 - 2 * image / background).rsqrt()


def waveform_equations(operator: ForwardOperator, image: Tensor, data: Tensor, weights: Tensor) -> NormalEquations:
    """For ½ Σ weights |data - F(-2 u / c0)|². The loss of a wave per wavelength stays the background's."""
    unit = -2 / operator.background.speed
    linear = operator.linearise(unit * image[:, 0])

    def pulled_back(residual: Tensor) -> Tensor:
        return unit * linear.adjoint(weights * residual).real[:, None]

    return NormalEquations(
        pulled_back(data - linear.data), lambda change: pulled_back(linear.jacobian(unit * change[:, 0]))
    )


def noise_weights(data: Tensor, weights: Tensor, noise: float) -> Tensor:
    """The weights over the variance of each real part of the noise, which is a share of each frequency's RMS."""
    measured = (weights > 0).expand(data.shape)
    squares = (data.real.square() + data.imag.square()) * measured
    power = squares.sum((-2, -1), keepdim=True) / measured.sum((-2, -1), keepdim=True).clamp_min(1)
    if not (power.flatten(1) > 0).any(1).all():
        raise InputError("the data of a medium are all zero or all without weight, so they give no noise level")
    return 2 * weights / (noise**2 * power.where(power > 0, torch.inf))


def tomography_equations(
    loss: TomographyLoss, image: Tensor, echoes: Tensor, weights: Tensor, coarse: bool
) -> NormalEquations:
    """For ½ weights |r|², where r holds the phases that the image leaves in each medium's echoes."""
    residual = loss.linearise(speed_of(image[:, 0], loss.speed), coarse=coarse, echoes=echoes)
    values, pullback = torch.func.vjp(lambda own: residual(speed_of(own[:, 0], loss.speed)), image)[:2]
    # The pullback's own pullback is J, without the value that `jvp` would compute beside it.
    pushforward = torch.func.vjp(pullback, torch.zeros_like(values))[1]
    return NormalEquations(
        -pullback(weights * values)[0], lambda change: pullback(weights * pushforward((change,))[0])[0]
    )
