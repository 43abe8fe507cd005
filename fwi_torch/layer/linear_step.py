"""The layer's linear step: conjugate gradients on a batch of normal equations, differentiated implicitly."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from fwi_torch.errors import FwiWarning
from fwi_torch.layer.fits import NormalEquations
from fwi_torch.linalg.cg import ConjugateGradients
from fwi_torch.linalg.implicit import Implicit, refuse_transforms, solved
from fwi_torch.linalg.spectral import dst, idst

KEPT = 256  # directions that the solves of one step share, forward and backward, however many they take


class LinearStep:
    """rhs ↦ δ with (JᵀWJ + P) δ = JᵀW r + rhs, for images (B, 1, *mesh). P has this `spectrum` in the DST's basis."""

    def __init__(self, equations: NormalEquations, spectrum: Tensor, tolerance: float, max_iterations: int) -> None:
        refuse_transforms("GaussNewtonLayer", equations.negative_gradient)
        mesh, diagonal, product = spectrum.shape, spectrum.flatten(), equations.product

        def normal(sines: Tensor) -> Tensor:  # not a method: a cycle through self would keep the fields alive
            return dst(product(idst(sines, mesh)), mesh).addcmul(diagonal, sines)

        self._negative_gradient, self._normal, self._mesh = equations.negative_gradient, normal, mesh
        like = torch.empty_like(self._negative_gradient).flatten(2)
        self._solver = ConjugateGradients(normal, lambda sines: sines / diagonal, KEPT, like, True, endless=True)
        self._settings = tolerance, max_iterations

    def __call__(self, rhs: Tensor) -> Tensor:
        refuse_transforms("GaussNewtonLayer", rhs)
        rhs = dst(self._negative_gradient + rhs, self._mesh)
        value = self._inverse(rhs)
        if rhs.requires_grad:  # the rhs depends on all that the matrix does
            value = Implicit.apply(rhs - self._normal(value), value, self._inverse)
        return idst(value, self._mesh)

    def _inverse(self, rhs: Tensor) -> Tensor:
        solution = solved(self._solver, rhs, *self._settings)
        if solution.residual > self._settings[0]:
            message = "a linear solve missed its tolerance, so the layer's gradient is inexact; raise max_iterations"
            warnings.warn(message, FwiWarning, stacklevel=1)
        return solution.value
