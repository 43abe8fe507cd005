"""ADMM's linear step for an image among regions and textures."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from fwi_torch.linalg.cholesky import Factor
from fwi_torch.linalg.products import add_gram, matmul, row_products
from fwi_torch.linalg.spectral import dst, dst_basis, dst_wavenumbers, idst, resample, resampling_matrix, used_orders
from fwi_torch.optim.admm_gauss_newton import Regularisation
from fwi_torch.optim.dense import mode_power, visible_modes
from fwi_torch.optim.levels import least_level
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.priors.base import PriorContext
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.columns import Columns
from fwi_torch.waveform.likelihood import white_draws
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.refinement import Refiner
from fwi_torch.waveform.score import Score


class ImageStep:
    """The priors' quadratic terms make the image one more Gaussian field in the score's covariance, which it uses up.

    The image covers the stated domain alone, since that is what a user's prior knows.
    """

    def __init__(self, refiner: Refiner, score: Score, model: Model, band: Band, terms: Regularisation) -> None:
        problem, rows, window = refiner.problem, score.likelihood.rows, refiner.window
        present = model.image[SPEED][window]
        self._mesh, self._score = tuple(present.shape), score
        probes = resample(rows.adjoint(white_draws(score.misfit.left))[:, SPEED], model.mesh)[(slice(None), *window)]
        self._modes = problem.shards.agree(visible_modes(mode_power(probes), self._mesh, band.modes))
        used, chosen = used_orders(self._modes, self._mesh)
        matrices = [
            dst_basis(part.stop - part.start, present.dtype, present.device)[orders]
            @ resampling_matrix(cells, own, present.dtype, present.device).T[part]
            for part, orders, cells, own in zip(window, used, model.mesh, rows.grid.shape, strict=True)
        ]
        columns = Columns(rows, matrices, chosen, 1).matrix()
        level = max(score.speckle_level(), least_level(float(columns.norm(dim=0).max()) ** 2))
        self._context = PriorContext(level, model.reference[SPEED][window], problem.speed)
        self._penalty = terms.spectrum(dst_wavenumbers(self._mesh, present))
        self._deviation = level * self._penalty[self._modes].rsqrt()
        self._columns = columns.mul_(self._deviation)  # the data for one deviation of each mode
        self._data = score.residual(model.regions) + self._echo(dst(present, self._mesh))
        self._factor = Factor(add_gram(score.covariance, self._columns), problem.shards)

    def _echo(self, coefficients: Tensor) -> Tensor:
        """The data (n,) of an image's DST (N,)."""
        return row_products(coefficients[self._modes] / self._deviation, self._columns)

    def solve(self, rhs: Tensor) -> Tensor:
        mean = dst(rhs, self._mesh) / self._penalty
        weights = self._factor.solve(self._data - self._echo(mean[0]))
        return idst(
            mean.index_add_(1, self._modes, (self._deviation * matmul(weights, self._columns))[None]), self._mesh
        )

    def context(self, update: int) -> PriorContext:
        return replace(self._context, iteration=update)

    def left(self, image: Tensor) -> Tensor:
        """The white values (n,) that an image (1, *mesh) leaves."""
        return self._score.factor.white(self._data - self._echo(dst(image[0], self._mesh)))
