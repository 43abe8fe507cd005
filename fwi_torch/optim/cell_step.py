"""ADMM's linear step for a map so small that its Hessian can be factored cell by cell."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from fwi_torch.linalg.cholesky import Factor
from fwi_torch.linalg.spectral import dst, dst_basis, dst_wavenumbers, idst
from fwi_torch.optim.admm_gauss_newton import Regularisation
from fwi_torch.parallel.memory import batch_size
from fwi_torch.parallel.sharding import Shards
from fwi_torch.priors.base import PriorContext


class CellStep:
    """Minimises ½ δᵀ H δ - gᵀ δ + the priors' quadratic terms on u₀ + δ, over the change δ.

    Args:
        hessian: H, of shape (N, N) for N cells. It is used up.
        negative_gradient: g, the misfit's negative gradient, (N,).
        image: u₀, of shape (1, Z, X).
        terms: Whose penalty P joins H.
        context: For the priors. Its level sets ρ_i.
    """

    def __init__(
        self, hessian: Tensor, negative_gradient: Tensor, image: Tensor, context: PriorContext, terms: Regularisation
    ) -> None:
        mesh, self._image, self._context = image.shape[1:], image, context
        spectrum = terms.spectrum(dst_wavenumbers(mesh, image))
        held = idst(spectrum * dst(image[0], mesh), mesh).flatten()
        self._offset = context.level**2 * negative_gradient.to(image) - held
        # It solves for the change, so the factor's rounding slows the steps a little and does not move their end.
        matrix = hessian.mul_(context.level**2)
        _add_in_cells(matrix, spectrum.view(mesh))
        self._factor = Factor(matrix, Shards.current())

    def context(self, update: int) -> PriorContext:
        return replace(self._context, iteration=update)

    def solve(self, rhs: Tensor) -> Tensor:
        return self._image + self._factor.solve(rhs.flatten() + self._offset).view_as(rhs)


def _add_in_cells(matrix: Tensor, spectrum: Tensor) -> None:
    """Add the matrix (N, N) that has these eigenvalues (Z, X) for the DST modes."""
    bases = [dst_basis(cells, spectrum.dtype, spectrum.device) for cells in spectrum.shape]
    down, across = ((basis[:, :, None] * basis[:, None]).flatten(1) for basis in bases)
    rows, columns = spectrum.shape
    by_rows = matrix.view(rows, columns, rows, columns).transpose(1, 2)
    batch = batch_size(matrix.nbytes // rows, matrix.device)
    for part, amounts in zip(by_rows.split(batch), (down.T @ spectrum).split(batch * rows), strict=True):
        part += (amounts @ across).view_as(part)
