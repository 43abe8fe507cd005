"""The data's misfit as a function of the regions, linearised about the present ones.

The speckle is integrated out, so the data are weighed by the inverse of level² J Jᴴ + I. Echoes from any depth
then count alike, and a layer's strong echo cannot drown a lesion's.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.linalg.spectral import dst, idst
from fwi_torch.optim.dense import DenseSubproblem
from fwi_torch.optim.levels import LOUDEST, least_level, metric_level
from fwi_torch.physics.unknowns import SPEED, completed, stacked
from fwi_torch.waveform.background import stretch_echoes, with_stretch_change
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import gain_nuisances, with_gain_changes
from fwi_torch.waveform.density import LEAST_AMOUNT, REGION_SCALE, density_echoes, ratio_map, with_ratio_change
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.regions.curvature import OverSines
from fwi_torch.waveform.regions.drawing import extent, speeds
from fwi_torch.waveform.regions.fit import Misfit, plausible, refit
from fwi_torch.waveform.regions.shapes import Lesion, Region
from fwi_torch.waveform.regions.spectrum import Spectrum

MODEL_ERROR = 0.01  # of the regions' own echo; what is left below it is not worth explaining
DRAWS = 12  # of the posterior; the spread is smoothed afterwards


class RegionFit:
    """Losses, densities, the background's speed and unknown gains are nuisances.

    Without `layers_free`, only the gains and the lesions move. Densities are held unless `density_free`.

    Attributes:
        point: The linearisation.
        modes: The sines that the data see.
        freedom: How many independent values the data decide.
    """

    def __init__(
        self, problem: Problem, model: Model, band: Band, layers_free: bool, density_free: bool = False
    ) -> None:
        self._problem, self._model, self._layers_free = problem, model, layers_free
        self._typical, self._blank = TYPICAL_CONTRAST * problem.speed, torch.zeros_like(model.image[SPEED])
        self._root_volume = math.sqrt(problem.grid(model).cell_volume)
        self._loss_unit = problem.loss_unit
        self._lossy = model.regions if layers_free else []

        point = problem.linearise(model, model.reference, band.count)
        self._dense = self._lossy if density_free else []
        extents = [self._typical * extent(region, self._blank) for region in self._lossy]
        self._nuisances = [point.jacobian(stacked(loss=self._loss_unit * values)) for values in extents]
        if self._dense:
            self._nuisances += density_echoes(point, [*(REGION_SCALE * values for values in extents), ratio_map(model)])
        # The prior holds these near zero, not near their last values, so the residual is taken back to none.
        amounts = [r.loss / self._loss_unit for r in self._lossy] + [r.density / REGION_SCALE for r in self._dense]
        present = (nuisance * amount for nuisance, amount in zip(self._nuisances, amounts, strict=False))
        self.point = replace(point, residual=sum(present, point.residual))
        self._stretches = bool(self._lossy) and problem.can_stretch(band)
        if self._stretches:
            self._nuisances.append(stretch_echoes(point))
        self._nuisances += gain_nuisances(problem, point, phases=True, magnitudes=bool(model.regions))

        sensitivity = problem.sensitivity(model, band.count)[0]
        self._subproblem = DenseSubproblem(self.point, sensitivity, band.modes, self._nuisances)
        self._weighed = metric_level(model.speckle_strength, self._root_volume, self._subproblem.curvature, LOUDEST)
        self._subproblem.set_variance(torch.full_like(sensitivity, self._weighed**2))
        self.modes, self.freedom = self._subproblem.modes, self._subproblem.freedom

        gradient, spectrum = self._subproblem.marginal_descent(), Spectrum(model.mesh, self.modes, sensitivity.dtype)
        misfit = Misfit(spectrum, OverSines(self._subproblem.factor), gradient, 1 / self._weighed)
        self._coefficients = dst(model.reference[SPEED, None], model.mesh)
        self._kept = self._coefficients[0, self.modes] - self._typical * misfit.coefficients(model.regions)
        gradient = (gradient - misfit.times(self._kept)) / self._typical
        self._misfit = replace(misfit, gradient=gradient, level=self._typical * self._weighed)
        self._least_left = MODEL_ERROR * gradient.norm()
        self._levels: dict[tuple[int, ...], tuple[list[Region], float]] = {}

    def level(self, regions: list[Region]) -> float:
        """The standard deviation per cell, in m/s, of the speckle that these regions leave to explain the data."""
        if (key := tuple(id(region.values) for region in regions)) not in self._levels:
            left = float(self._misfit.given(regions).gradient.norm().maximum(self._least_left))
            level = self._problem.shards.largest(left) * self._typical * self._weighed**2 / math.sqrt(self.freedom)
            # The list keeps the values' ids taken.
            self._levels[key] = list(regions), max(level, least_level(self._subproblem.curvature))
        return self._levels[key][1]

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

    def completed(self, regions: list[Region]) -> tuple[Model, Tensor]:
        """The model with the speckle, losses and gains that go with the refitted regions, and the linear residual."""
        model, lossy = self._model, len(self._lossy)
        drawn = self._kept + self._typical * self._misfit.coefficients(regions)
        mean = self._coefficients.index_copy(1, self.modes, drawn[None])
        solved = self._subproblem.solve(mean)
        amounts = self._subproblem.nuisances(solved)
        change, speckle = (completed(idst(solved - other, model.mesh)) for other in (self._coefficients, mean))
        residual = self.point.residual - self.point.jacobian(change)
        if self._nuisances:
            residual -= torch.tensordot(amounts + 0j, torch.stack(self._nuisances), 1)
        if lossy:
            losses = (amounts[:lossy] * self._loss_unit).tolist()
            regions = [region._replace(loss=loss) for region, loss in zip(regions, losses, strict=True)]
        if self._dense:
            *densities, ratio = amounts[lossy : 2 * lossy + 1].tolist()
            regions = [
                r._replace(density=REGION_SCALE * own * (abs(own) > LEAST_AMOUNT))
                for r, own in zip(regions, densities, strict=True)
            ]
            model, lossy = with_ratio_change(model, ratio), 2 * lossy + 1
        if self._stretches:
            model, lossy = with_stretch_change(model, float(amounts[lossy])), lossy + 1
        if self._problem.calibration != "none":
            model = with_gain_changes(self._problem, model, amounts[lossy:], len(residual))
        level = self.level(regions)
        model = replace(model, speckle_strength=level * self._root_volume)
        return replace(model, regions=regions, speckle=speckle), residual

    def spread(self, regions: list[Region]) -> Tensor:
        """The regions' posterior standard deviation in m/s, of shape (*mesh)."""
        draws = plausible(self.misfit(regions), regions, DRAWS)
        maps = [speeds(region.kind, values, self._blank) for region, values in zip(regions, draws, strict=True)]
        return self._typical * torch.stack(maps).sum(0).std(0)
