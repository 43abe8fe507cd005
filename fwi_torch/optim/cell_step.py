"""ADMM's linear step for a map so small that its Hessian can be factored cell by cell."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.linalg.cholesky import Factor
from fwi_torch.linalg.spectral import dst, dst_wavenumbers, idst
from fwi_torch.optim.admm_gauss_newton import Regularisation
from fwi_torch.parallel.sharding import Shards
from fwi_torch.priors.base import PriorContext


class CellStep:
    """Minimises ½ δᵀ H δ - gᵀ δ + the pull of the priors on u₀ + δ, over the change δ.

    Args:
        hessian: H, of shape (N, N) for N cells.
        descent: g, the misfit's negative gradient, (N,).
        image: u₀, of shape (1, *mesh).
        terms: Whose penalty P joins H.
        context: For the priors. Its level sets ρ_i.
    """

    def __init__(
        self, hessian: Tensor, descent: Tensor, image: Tensor, context: PriorContext, terms: Regularisation
    ) -> None:
        mesh, self._image, self._context = image.shape[1:], image, context
        spectrum = terms.spectrum(dst_wavenumbers(mesh, image))
        basis = dst(torch.eye(len(descent), device="cpu").to(image).unflatten(1, mesh), mesh)
        penalty = idst(basis * spectrum, mesh).flatten(1)
        # The data pin some layers a million times harder than the priors pin others.
        self._factor = Factor(context.level**2 * hessian.double() + penalty, Shards.current())
        self._offset = context.level**2 * descent.to(image) - penalty @ image.flatten()

    def context(self, update: int) -> PriorContext:
        return replace(self._context, iteration=update)

    def solve(self, pull: Tensor) -> Tensor:
        return self._image + self._factor.solve((pull.flatten() + self._offset).double()).to(pull).view_as(pull)
