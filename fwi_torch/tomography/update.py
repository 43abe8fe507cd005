"""One Gauss-Newton step on the map and the pulse's delay, solved by ADMM under the priors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from fwi_torch.method import Method
from fwi_torch.optim.admm_gauss_newton import Iterate, Regularisation, Split, iterate
from fwi_torch.optim.cell_step import CellStep
from fwi_torch.parallel.sharding import Shards
from fwi_torch.priors.base import Prior, PriorContext, at_measured_level
from fwi_torch.tomography.continuation import Convergence
from fwi_torch.tomography.equations import Equations
from fwi_torch.tomography.model import COARSE
from fwi_torch.tomography.variation import Costs, OpenVariation

LEVEL = 2.0  # m/s, the scatter of one cell that TV is told of
ROUGH_SOLVE = 3  # times fewer ADMM iterations for the low band
LEAST_NOISE = 0.2  # of the usual; below it the errors of the rays decide, which do not fall


@dataclass(frozen=True, eq=False)
class Update:
    """What all steps of a fit share.

    Attributes:
        method: For ADMM.
        priors: Of the image.
        anchor: The reference model, (1, Z, X).
        speed: The background's, in m/s.
        is_narrow: Whether the angles are so few that the phases' errors are systematic rather than noise.
    """

    method: Method
    priors: Sequence[Prior]
    anchor: Tensor
    speed: float
    is_narrow: bool

    def __call__(
        self, equations: Equations, image: Tensor, splits: list[Split], convergence: Convergence, costs: Costs | None
    ) -> Iterate:
        """The image (1, Z, X) after the step, and ADMM's variables. `costs` guide the TV."""
        method, short = self.method, convergence.short
        # The noise of the gradient grows with the root of the information. TV and the damping follow it, so that they
        # neither erase a lesion that is hardly heard, nor leave clean echoes to draw the errors of the rays.
        information = Shards.current().largest(float(equations.hessian.diagonal().mean()))
        noise = max(math.sqrt(information / convergence.usual_information), 1.0 if self.is_narrow else LEAST_NOISE)
        own = self._priors(convergence, noise, costs)
        priors = at_measured_level(own, equations.hessian, LEVEL)
        equations.damp(
            image.shape[-1], max(noise, 1) * (short.damping if short else 1.0), 1 if convergence.is_fine else COARSE
        )
        if not any(isinstance(prior, OpenVariation) for prior in own) and not all(prior._built_in for prior in own):
            equations = equations.with_tissue_spread(image.flatten())
        context = PriorContext(LEVEL, torch.zeros_like(image[0]), self.speed)
        linearise = partial(CellStep, equations.hessian, equations.descent, image, context)
        terms = Regularisation(priors, self.anchor, method.reference_weight)
        updates = -(-method.admm_iterations // ROUGH_SOLVE) if short else method.admm_iterations
        may_end = all(prior._built_in for prior in priors)  # then no update is a collective
        return iterate(linearise, terms, image, splits[: len(priors)], updates, method.relaxation, may_end)[0]

    def _priors(self, convergence: Convergence, noise: float, costs: Costs | None) -> list[Prior]:
        priors = list(self.priors)
        if convergence.short and not any(isinstance(prior, OpenVariation) for prior in priors):
            priors.append(OpenVariation())  # close waves draw false layers, which a smoother prior would keep

        def for_this_step(tv: OpenVariation) -> OpenVariation:
            tv = replace(tv, weight=noise * tv.weight, edge=None if convergence.is_convex else tv.edge)
            return tv.under(costs) if costs else tv

        return [for_this_step(prior) if isinstance(prior, OpenVariation) else prior for prior in priors]
