"""The unknowns that are no map, by name, each with a Gaussian prior: losses, the background's speed, gains and more.

A step integrates them out through their echoes, and then sets them to their most probable values.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.physics.density import local_contrast
from fwi_torch.physics.unknowns import DENSITY, SPEED, log_density_of, stacked
from fwi_torch.waveform.calibration import gain_echoes, with_gain_changes
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.problem import LOSS_SCALE, Problem
from fwi_torch.waveform.reflectivity import COSINE_SPREAD, MEAN_COSINE, reflectivity
from fwi_torch.waveform.regions.drawing import draw, extent
from fwi_torch.waveform.regions.interface import DEPTH, Interface

BACKGROUND_SCALE = 0.015  # of the stated speed: 23 m/s, which turns the phase of a deep echo by over a radian
LEAST_ERROR = 0.001  # of the stated speed; a smaller one is within the fit's own
# Posterior deviations by which the data must refute a stated value. Speckle alone scatters by two or three of them.
REFUTING, REFUTING_WITH_REGIONS = 7.0, 2.0
OFFSET_SCALE = 0.04  # shortest wavelengths; it turns an echo by half a radian, which is still linear
RATIO_SCALE = 2.0  # of δρ/ρ over δc/c; soft tissues have from about 0.5 to 2


class Nuisance(NamedTuple):
    """K numbers, each in units of its prior's standard deviation and counted from its prior's mean.

    Attributes:
        echoes: The change of the data (F, T, R) for one unit of each.
        present: Their values in the model.
        applied: Gives the model with other values (K,), which have the posterior deviations (K,).
    """

    echoes: list[Tensor]
    present: list[float]
    applied: Callable[[Model, Tensor, Tensor], Model]


Nuisances = Mapping[str, Nuisance]


def echoes_of(nuisances: Nuisances) -> list[Tensor]:
    return [echo for nuisance in nuisances.values() for echo in nuisance.echoes]


def present_values(nuisances: Nuisances) -> list[float]:
    return [value for nuisance in nuisances.values() for value in nuisance.present]


def with_nuisances(model: Model, nuisances: Nuisances, values: Tensor, deviations: Tensor) -> Model:
    """The model with these values, which are in the order of `echoes_of`."""
    sizes = [len(nuisance.echoes) for nuisance in nuisances.values()]
    for nuisance, own, spread in zip(nuisances.values(), values.split(sizes), deviations.split(sizes), strict=True):
        model = nuisance.applied(model, own, spread) if len(own) else model
    return model


def losses(problem: Problem, model: Model, point: Linearisation) -> Nuisance:
    """The attenuation in each lesion, and in each layer between two interfaces."""
    regions, unit, blank = model.regions, problem.loss_unit, torch.zeros_like(model.image[SPEED])
    interfaces = [index for index, region in enumerate(regions) if isinstance(region.kind, Interface)]
    interfaces.sort(key=lambda index: float(regions[index].values[0, DEPTH]))
    alone = torch.eye(len(regions), dtype=torch.float64, device="cpu")
    jumps = [alone[upper] - alone[lower] for upper, lower in pairwise(interfaces)]
    jumps += [alone[index] for index in range(len(regions)) if index not in interfaces]
    if not jumps:
        return Nuisance([], [], lambda model, *_: model)
    basis = unit * torch.stack(jumps)

    def applied(model: Model, values: Tensor, _: Tensor) -> Model:
        values = values.clamp_min(-problem.measurement.background.attenuation / LOSS_SCALE)  # no tissue amplifies
        found = zip(model.regions, (values.cpu().double() @ basis).tolist(), strict=True)
        return replace(model, regions=[region._replace(loss=loss) for region, loss in found])

    maps = torch.tensordot(
        basis.to(blank), problem.typical * torch.stack([extent(region, blank) for region in regions]), 1
    )
    present = torch.linalg.lstsq(basis.T, basis.new_tensor([region.loss for region in regions])).solution
    return Nuisance([point.jacobian(stacked(loss=own)) for own in maps], present.tolist(), applied)


def offsets(problem: Problem, model: Model, point: Linearisation) -> Nuisance:
    """How much deeper each region's edges lie in density than in speed. The model does not keep it.

    The two are told apart by a few percent of an echo, and so small an offset would else pass for another speed. Edges
    in tissue are not that exact, and neither are those of a solver on a staggered grid.
    """
    blank, jacobian = torch.zeros_like(model.image[SPEED]), replace(point.jacobian, density_ratio=0.0)
    cells = OFFSET_SCALE * problem.speed / problem.frequencies[len(point.residual) - 1] / problem.grid(model).spacing[0]
    densities = [problem.typical * draw([region], blank)[DENSITY] for region in model.regions if problem.method.density]
    echoes = [jacobian(stacked(density=-cells * torch.gradient(own, dim=0)[0])) for own in densities]
    return Nuisance(echoes, [0.0] * len(echoes), lambda model, *_: model)


def gains(problem: Problem, point: Linearisation, phases: bool, magnitudes: bool) -> Nuisance:
    """The unknown gains. Their prior is centred on their present values, and so only keeps a step short."""
    echoes, count = gain_echoes(problem, point, phases, magnitudes), len(point.residual)
    return Nuisance(
        echoes, [0.0] * len(echoes), lambda model, values, _: with_gain_changes(problem, model, values, count)
    )


def background(problem: Problem, model: Model, point: Linearisation, regions_alone: bool = False) -> Nuisance:
    """The background's speed. The stated one stands unless the data refute it.

    A medium that is faster by some factor gives the same data as one that is smaller by it, under a smaller probe. So
    the fit keeps the stated speed, its mesh and its regions, and shrinks the probe. The maps are enlarged at the end.
    With `regions_alone` only their echoes count, since speckle that was fitted at one speed would vouch for it.
    """
    jacobian, present = point.jacobian, (model.speed_ratio - 1) / BACKGROUND_SCALE

    def applied(model: Model, values: Tensor, deviations: Tensor) -> Model:
        error = BACKGROUND_SCALE * float(values.clamp(present - 1, present + 1))
        refuting = REFUTING_WITH_REGIONS if regions_alone else REFUTING
        least = min(max(refuting * BACKGROUND_SCALE * float(deviations), LEAST_ERROR), REFUTING * LEAST_ERROR)
        return replace(model, speed_ratio=1 + error * (abs(error) >= least))

    fields = jacobian.fields
    if regions_alone:
        maps = problem.contrast(model.structure), log_density_of(model.structure, problem.unit, model.density_ratio)
        fields = [
            replace(own, contrast=local_contrast(*maps, own.helmholtz.grid, own.helmholtz.wavenumber)) for own in fields
        ]
    moved = torch.stack([own.shrinking() for own in fields])
    return Nuisance([BACKGROUND_SCALE * jacobian.scale * (jacobian.weights @ moved)], [present], applied)


def density_ratio(model: Model, point: Linearisation) -> Nuisance:
    """The ratio by which an image's density follows its speed.

    The image is rescaled so that it echoes as before, or its priors would raise the ratio to let it be fainter.
    """
    ratio, speed = model.density_ratio, RATIO_SCALE * point.medium[SPEED]
    growth = (MEAN_COSINE * (1 + MEAN_COSINE * ratio) + COSINE_SPREAD**2 * ratio) / reflectivity(1, ratio) ** 2

    def applied(model: Model, values: Tensor, deviations: Tensor) -> Model:
        reach = max(1, reflectivity(1, ratio))  # the larger a ratio is, the less it matters
        new = float((RATIO_SCALE * values * (values.abs() > REFUTING * deviations)).clamp(ratio - reach, ratio + reach))
        factor = reflectivity(1, ratio) / reflectivity(1, new)
        strength = model.speckle_strength and factor * model.speckle_strength
        model = replace(model, image=factor * model.image, speckle=factor * model.speckle)
        return replace(model, density_ratio=new, speckle_strength=strength)

    echo = replace(point.jacobian, density_ratio=ratio)(stacked(speed=-growth * speed, density=speed))
    return Nuisance([echo], [ratio / RATIO_SCALE], applied)
