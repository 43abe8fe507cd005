"""ADMM's linear step for the waveform fit, with the speckle as a second unknown.

    min ½ |r - J δ|² + ½ |speckle|² / level² + the priors' quadratic terms on the image

The discrete sine transform makes every K_iᵀK_i diagonal. So the image and the speckle merge into one Gaussian prior
on their sum, and the mesh may be as fine as edges need at no cost in the Hessian.
"""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from fwi_torch.linalg.spectral import dst, dst_wavenumbers, idst
from fwi_torch.optim.admm_gauss_newton import Regularisation
from fwi_torch.optim.dense import DenseSubproblem
from fwi_torch.optim.levels import least_level, metric_level
from fwi_torch.optim.matrix_free import MatrixFreeSubproblem
from fwi_torch.physics.unknowns import SPEED, completed
from fwi_torch.priors.base import PriorContext
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.problem import Problem

LEVEL_INTERVAL = 10  # updates between estimates of the speckle's level; each costs a GPU a round trip
LEVEL_MARGIN = 0.9  # shrunk edges leak into the speckle, so at 1 a high level could sustain itself


class SpeckledStep:
    """It estimates the speckle's level too. Every precision is a multiple of 1 / level², so one factor serves.

    Attributes:
        regions: The DST of what lies under the image and the speckle.
        coefficients: That of their sum, as the last solve found it.
        mean: That of the Gaussian prior on the sum in that solve, whose `variance` is diagonal.
    """

    def __init__(
        self, problem: Problem, model: Model, subproblem: DenseSubproblem | MatrixFreeSubproblem, terms: Regularisation
    ) -> None:
        self._problem, self._model, self._subproblem, self._solves = problem, model, subproblem, 0
        speckled, strength, curvature = problem.method.speckle, model.speckle_strength, subproblem.curvature
        self._root_volume, floor = math.sqrt(problem.grid(model).cell_volume), least_level(curvature)
        weighed = metric_level(strength, self._root_volume, curvature, subproblem.highest_snr) if speckled else floor
        self._penalty = terms.spectrum(dst_wavenumbers(model.mesh, model.image))
        self.variance = weighed**2 * (speckled + 1 / self._penalty)
        self._speckle_share = speckled * weighed**2 / self.variance
        self.regions = dst((model.reference + model.mottle)[: len(terms.reference)], model.mesh)
        subproblem.set_prior(self.variance, self.regions)
        self._level = weighed if strength is None else max(floor, strength / self._root_volume)
        self._floor = self._level if model.fitted else floor  # the regions' fit has measured the speckle already
        self._ceiling = math.sqrt(subproblem.highest_snr / curvature)  # above it the priors would draw nothing

    def solve(self, rhs: Tensor) -> Tensor:
        self.mean = dst(rhs, self._model.mesh) / self._penalty
        self.coefficients = self._subproblem.solve(self.mean)
        self._solves += 1
        if self._problem.method.speckle and self._solves % LEVEL_INTERVAL == 0:
            found = LEVEL_MARGIN * float(self._speckle.norm()) / math.sqrt(self._subproblem.degrees_of_freedom)
            self._level *= math.sqrt(max(self._floor, min(self._ceiling, found)) / self._level)
        return idst(self.coefficients.lerp(self.mean, self._speckle_share), self._model.mesh)

    @property
    def _speckle(self) -> Tensor:
        return (self.coefficients - self.mean) * self._speckle_share

    def context(self, update: int) -> PriorContext:
        return PriorContext(self._level, self._model.reference[SPEED], self._problem.speed, update)

    def model_with(self, image: Tensor) -> Model:
        """The model with the last solve's image, and its speckle."""
        model = self._model
        return replace(
            model,
            image=completed(image, model.image),
            speckle=completed(idst(self._speckle, model.mesh), model.speckle),
            speckle_strength=self._level * self._root_volume if self._problem.method.speckle else None,
        )
