"""Algorithm 1 as a PyTorch module, from data to a map of speed."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fwi_torch.core.tensors import as_number, as_tensor, full_precision
from fwi_torch.errors import InputError
from fwi_torch.layer.fits import (
    NormalEquations,
    image_of,
    noise_weights,
    speed_of,
    tomography_equations,
    waveform_equations,
)
from fwi_torch.layer.linear_step import LinearStep
from fwi_torch.linalg.implicit import checked_settings, refuse_transforms
from fwi_torch.optim.admm import ADMM, PriorLike, as_priors, positive, whole
from fwi_torch.parallel.sharding import sharded_over
from fwi_torch.physics.operator import ForwardOperator
from fwi_torch.priors.base import Prior
from fwi_torch.priors.learned import Energy, Generator
from fwi_torch.priors.tv import TotalVariation
from fwi_torch.tomography.loss import TomographyLoss
from fwi_torch.tomography.variation import opened

SOFT_TISSUE = 0.25  # of the background's speed, either way; no wave is solved beyond it
RELAXATION = 1.6
TOLERANCES = {torch.float32: 1e-4, torch.float64: 1e-10}


class GaussNewtonLayer(nn.Module):
    """An inversion that passes gradients to its prior's parameters, its weights, its start and its data.

    It makes a fixed number of Gauss-Newton steps, each of several `ADMM` updates, with no line search. Those are
    unrolled. The wave solves and the linear solves are differentiated implicitly, so the gradient is exact and the
    memory does not grow with their iterations. Everything follows the data's device and precision, and each rank works
    alone, as under `DistributedDataParallel`.

    Args:
        operator: A `ForwardOperator` for the waveform fit, or a `TomographyLoss`. Its grid is that of the maps.
        prior: A `TotalVariation`, whose weight may be a tensor; a network or a `Denoiser`; a `Prior` of your own; or a
            list of these. None is a convex, isotropic TV of weight one. Their parameters become the layer's.
        steps: Gauss-Newton steps, each of which solves the waves once.
        updates: ADMM's updates in each step.
        level: In m/s, as `PriorContext` has it. TV's weight is divided by it.
        noise: For the waveform fit, as a share of each frequency's RMS.
        coarse_steps: For tomography, how many of the steps come first and take `coarse` phases against cycle skipping.
        damping: A change of so many m/s in one cell and one step costs as much as one deviation of the noise.
        tolerance: Of the linear solves. None takes 1e-4 in single precision and 1e-10 in double.
        max_iterations: Of one linear solve. If it ends there, a warning says so.
    """

    def __init__(
        self,
        operator: ForwardOperator | TomographyLoss,
        prior: PriorLike | Sequence[PriorLike] | None = None,
        *,
        steps: int = 3,
        updates: int = 10,
        level: float = 2.0,
        noise: float = 0.02,
        coarse_steps: int = 0,
        damping: float = 50.0,
        tolerance: float | None = None,
        max_iterations: int = 500,
    ) -> None:
        super().__init__()
        if not isinstance(operator, ForwardOperator | TomographyLoss):
            raise InputError(f"operator is a {type(operator).__name__}; give a ForwardOperator or a TomographyLoss")
        self._priors = as_priors(TotalVariation(lateral=1.0, edge=None) if prior is None else prior)
        if any(isinstance(own, Energy | Generator) for own in self._priors):
            raise InputError("no gradient passes the L-BFGS of an Energy or a Generator; give a Denoiser or a Prior")
        self.operator, self._steps, self._updates = operator, whole("steps", steps), whole("updates", updates)
        self._level, self._noise = positive("level", level), positive("noise", noise, below=1)
        self._coarse_steps, self._damping = whole("coarse_steps", coarse_steps, least=0), positive("damping", damping)
        if self._coarse_steps > (steps if isinstance(operator, TomographyLoss) else 0):
            raise InputError(f"coarse_steps is {coarse_steps}; give at most steps, and only for tomography")
        self._tolerance = as_number(tolerance)
        self._max_iterations = checked_settings(tolerance or 0, max_iterations)[1]
        self.learned = nn.ParameterList(part for own in self._priors for part in _trainable(own))

    def forward(self, data: Tensor, start: Tensor | None = None, weights: Tensor | float = 1.0) -> Tensor:
        """The speed in m/s, of shape (..., *grid.shape).

        Args:
            data: Complex. The scattered field (..., F, T, R), or for tomography values like the loss's `echoes`. Any
                axes in front hold a batch of media.
            start: In m/s, one map or one for each medium. None is the background.
            weights: Factors of the squared residuals, zero or more. For the waveform fit they broadcast against the
                data, and a mask will do. For tomography they are one number, or one for each medium.
        """
        operator, mesh = self.operator, self.operator.grid.shape
        data, batch = self._checked_data(data)
        background = operator.speed if isinstance(operator, TomographyLoss) else operator.background.speed
        limits = [image_of(background * (1 + sign * SOFT_TISSUE), background) for sign in (-1, 1)]
        start = _broadcast("start", background if start is None else start, (*batch, *mesh), data)
        if not ((start / background - 1).abs() <= SOFT_TISSUE * (1 + 1e-6)).all():
            raise InputError(f"start must lie within {SOFT_TISSUE:.0%} of {background:g}; give it in m/s")
        weights = self._checked_weights(weights, data, batch)
        priors = [opened(own) for own in self._priors] if isinstance(operator, TomographyLoss) else self._priors
        image = image_of(start, background).reshape(-1, 1, *mesh)
        admm = ADMM(priors, image, level=self._level, background_speed=background, batched=True)
        tolerance = TOLERANCES[image.dtype] if self._tolerance is None else self._tolerance
        with full_precision(), sharded_over("none"):
            for step in range(self._steps):
                equations = self._equations(admm.image, data, weights, coarse=step < self._coarse_steps)
                solve = LinearStep(equations, admm.spectrum + self._damping**-2, tolerance, self._max_iterations)
                admm.image = admm.step(solve, self._updates, RELAXATION, (step + 1) / self._steps).clamp(*limits)
        return speed_of(admm.image, background).view(*batch, *mesh)

    def _equations(self, image: Tensor, data: Tensor, weights: Tensor, coarse: bool) -> NormalEquations:
        if isinstance(self.operator, TomographyLoss):
            return tomography_equations(self.operator, image, data, weights, coarse)
        return waveform_equations(self.operator, image, data, weights)

    def _checked_data(self, data: Tensor) -> tuple[Tensor, torch.Size]:
        """With one axis of media, and the axes that the caller gave them."""
        data, operator = as_tensor(data), self.operator
        shape = tuple(operator.echoes.shape) if isinstance(operator, TomographyLoss) else operator.acquisition.shape
        if data.shape[-3:] != shape or not data.is_complex() or not data.numel():
            raise InputError(f"data has shape {tuple(data.shape)}; give complex values that end in {shape}")
        refuse_transforms("GaussNewtonLayer", data)
        if not data.isfinite().all():
            raise InputError("data holds NaN or infinite values; set them to zero, and give them no weight")
        return data.to(torch.promote_types(data.dtype, torch.complex64)).reshape(-1, *shape), data.shape[:-3]

    def _checked_weights(self, weights: Tensor | float, data: Tensor, batch: torch.Size) -> Tensor:
        is_tomography = isinstance(self.operator, TomographyLoss)
        weights = _broadcast("weights", weights, batch if is_tomography else (*batch, *data.shape[1:]), data)
        if not ((weights >= 0) & (weights < math.inf)).all():
            raise InputError("weights holds negative, NaN or infinite values; give zero or more")
        return weights.reshape(-1, 1) if is_tomography else noise_weights(data, weights.reshape_as(data), self._noise)


def _broadcast(name: str, given: Tensor | float, shape: Sequence[int], data: Tensor) -> Tensor:
    values = as_tensor(given)
    refuse_transforms("GaussNewtonLayer", values)
    fits = values.ndim <= len(shape) and all(a in (1, b) for a, b in zip(values.shape[::-1], shape[::-1], strict=False))
    if values.is_complex() or not fits:
        raise InputError(f"{name} has shape {tuple(values.shape)}; give real values that broadcast to {tuple(shape)}")
    return values.to(data.real).expand(tuple(shape))


def _trainable(prior: Prior) -> list[nn.Module | nn.Parameter]:
    """The prior itself if it is a module, or else the modules and parameters that it holds."""
    parts = [prior] if isinstance(prior, nn.Module) else vars(prior).values()
    return [part for part in parts if isinstance(part, nn.Module | nn.Parameter)]
