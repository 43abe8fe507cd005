"""ADMM's linear step for a map so small that its Hessian can be inverted cell by cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.priors.base import Prior, PriorContext
from fwi_torch.spectral import from_sines, sine_wavenumbers, to_sines


class CellStep:
    """Minimises ½ δᵀ H δ - gᵀ δ + Σ ρ_i/2 |K_i (u₀ + δ) - z_i - y_i|² over the change δ.

    Args:
        hessian: H, of shape (N, N) for N cells.
        descent: g, the misfit's negative gradient, (N,).
        image: u₀, of shape (1, *mesh).
        priors: Whose K_iᵀK_i join H.
        context: For the priors. Its level sets ρ_i.
    """

    def __init__(
        self, hessian: Tensor, descent: Tensor, image: Tensor, priors: Sequence[Prior], context: PriorContext
    ) -> None:
        mesh, self._image, self._context = image.shape[1:], image, context
        wavenumbers = sine_wavenumbers(mesh, image)
        spectrum = sum((p.stiffness * p.spectrum(wavenumbers) for p in priors), torch.zeros_like(wavenumbers[0]))
        sines = to_sines(torch.eye(len(descent), device="cpu").to(image).unflatten(1, mesh), mesh)
        penalty = from_sines(sines * spectrum, mesh).flatten(1)
        # The data pin some layers a million times harder than the priors pin others.
        factor = torch.linalg.cholesky(context.level**2 * hessian.double() + penalty)
        self._inverse = torch.cholesky_inverse(factor).to(image)
        self._offset = context.level**2 * descent.to(image) - penalty @ image.flatten()

    def context(self, iteration: int) -> PriorContext:
        return replace(self._context, iteration=iteration)

    def solve(self, pull: Tensor) -> Tensor:
        return self._image + (self._inverse @ (pull.flatten() + self._offset)).view_as(pull)
