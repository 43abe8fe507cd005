"""The data's misfit as a function of the regions, linearised about the present ones.

The speckle is integrated out, so the data are weighed by the inverse of level² J Jᴴ + I. Echoes from any depth
then count alike, and a layer's strong echo cannot drown a lesion's.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.inversion.calibration import gain_nuisances, with_gain_changes
from fwi_torch.inversion.dense import DenseSubproblem
from fwi_torch.inversion.levels import LOUDEST, least_level, metric_level
from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.schedule import Band
from fwi_torch.inversion.state import TYPICAL_CONTRAST, State
from fwi_torch.medium import NEPER_PER_M_HZ
from fwi_torch.regions.drawing import draw, extent
from fwi_torch.regions.fit import Misfit, plausible, refit
from fwi_torch.regions.shapes import Lesion, Region
from fwi_torch.regions.spectrum import Spectrum
from fwi_torch.spectral import from_sines, to_sines

LOSS_SCALE = 0.6  # dB/cm/MHz by which a region may differ from its surroundings
MODEL_ERROR = 0.01  # of the regions' own echo; what is left below it is not worth explaining
DRAWS = 12


def loss_unit(problem: Problem) -> float:
    """`LOSS_SCALE` as a region's imaginary amplitude."""
    return LOSS_SCALE * NEPER_PER_M_HZ * problem.speed / (2 * math.pi * TYPICAL_CONTRAST)


class RegionFit:
    """Each region's loss, and any unknown gains, are nuisances. Without `layers_free`, layers and losses stay.

    Attributes:
        point: The linearisation.
        modes: The sines that the data see.
        freedom: How many independent values the data decide.
    """

    def __init__(self, problem: Problem, state: State, band: Band, layers_free: bool) -> None:
        self._problem, self._state, self._layers_free = problem, state, layers_free
        self._typical, self._blank = TYPICAL_CONTRAST * problem.speed, torch.zeros_like(state.image[0])
        self._root_volume = math.sqrt(problem.grid(state).cell_volume)
        self._loss_unit = loss_unit(problem)
        self._lossy = state.regions if layers_free else []

        point = problem.linearise(state, state.reference, band.count)
        losses = (self._typical * self._loss_unit * extent(region, self._blank) for region in self._lossy)
        self._nuisances = [point.jacobian(torch.stack([self._blank, loss])) for loss in losses]
        # The prior holds each loss near zero, not near its last value, so the residual is taken back to no loss.
        present = (n * (region.loss / self._loss_unit) for n, region in zip(self._nuisances, self._lossy, strict=True))
        self.point = replace(point, residual=sum(present, point.residual))
        self._nuisances += gain_nuisances(problem, point, phases=True, magnitudes=bool(state.regions))

        sensitivity = problem.sensitivity(state, band.count)[0]
        self._subproblem = DenseSubproblem(self.point, sensitivity, band.modes, self._nuisances)
        self._weighed = metric_level(state.density, self._root_volume, self._subproblem.curvature, LOUDEST)
        self._subproblem.set_variance(torch.full_like(sensitivity, self._weighed**2))
        self.modes, self.freedom = self._subproblem.modes, self._subproblem.freedom

        matrix, gradient = self._subproblem.marginal()
        misfit = Misfit(Spectrum(state.mesh, self.modes, matrix.dtype), matrix, gradient, self._typical * self._weighed)
        self._sines = to_sines(state.reference[:1], state.mesh)
        self._kept = self._sines[0, self.modes] - self._typical * misfit.coefficients(state.regions)
        self._misfit = replace(misfit, gradient=(gradient - self._kept @ matrix) / self._typical)

    def level(self, regions: list[Region]) -> float:
        """The standard deviation per cell, in m/s, of the speckle that these regions leave to explain the data."""
        left = max(self._misfit.given(regions).gradient.norm(), MODEL_ERROR * self._misfit.gradient.norm())
        level = float(left) * self._typical * self._weighed**2 / math.sqrt(self.freedom)
        return max(level, least_level(self._subproblem.curvature))

    def misfit(self, regions: list[Region]) -> Misfit:
        """The misfit at the level that these regions leave."""
        return self._misfit.at_level(self.level(regions))

    def refitted(self, regions: list[Region]) -> list[Region]:
        """The regions, fitted together."""
        free = [self._layers_free or isinstance(region.kind, Lesion) for region in regions]
        fixed = [region for region, moves in zip(regions, free, strict=True) if not moves]
        moving = [region for region, moves in zip(regions, free, strict=True) if moves]
        moved = iter(refit(self.misfit(regions).given(fixed), moving))
        return [next(moved) if moves else region for region, moves in zip(regions, free, strict=True)]

    def completed(self, regions: list[Region]) -> tuple[State, Tensor]:
        """The state with the speckle, losses and gains that go with the refitted regions, and the linear residual."""
        state, lossy = self._state, len(self._lossy)
        drawn = self._kept + self._typical * self._misfit.coefficients(regions)
        mean = self._sines.index_copy(1, self.modes, drawn[None])
        solved = self._subproblem.solve(mean)
        amounts = self._subproblem.nuisances(solved)
        change, speckle = (
            torch.stack([from_sines((solved - other)[0], state.mesh), self._blank]) for other in (self._sines, mean)
        )
        residual = self.point.residual - self.point.jacobian(change)
        if self._nuisances:
            residual -= torch.tensordot(amounts + 0j, torch.stack(self._nuisances), 1)
        if lossy:
            losses = (amounts[:lossy] * self._loss_unit).tolist()
            regions = [region._replace(loss=loss) for region, loss in zip(regions, losses, strict=True)]
        if self._problem.calibration != "none":
            state = with_gain_changes(self._problem, state, amounts[lossy:], len(residual))
        level = self.level(regions)
        state = replace(state, density=level * self._root_volume, unexplained=level / self.level([]))
        return replace(state, regions=regions, speckle=speckle), residual

    def spread(self, regions: list[Region]) -> Tensor:
        """The regions' posterior standard deviation in m/s, of shape (*mesh)."""
        draws = plausible(self.misfit(regions), regions, DRAWS)
        samples = [[r._replace(values=v[i][None]) for r, v in zip(regions, draws, strict=True)] for i in range(DRAWS)]
        return self._typical * torch.stack([draw(sample, self._blank)[0] for sample in samples]).std(0)
