"""One Gauss-Newton step for the regions, and the moves that add, replace and drop lesions.

The speckle is integrated out, so the data are weighed by the inverse of level² J Jᴴ + I. Echoes from any depth
then count alike, and a layer's strong echo cannot drown a lesion's.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from fwi_torch.inversion.calibration import gain_nuisances, with_gain_changes
from fwi_torch.inversion.dense import DenseSubproblem
from fwi_torch.inversion.levels import least_level, metric_level
from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.schedule import Action, Step
from fwi_torch.inversion.state import TYPICAL_CONTRAST, Outcome, State
from fwi_torch.medium import NEPER_PER_M_HZ
from fwi_torch.regions.drawing import draw, extent, untouched
from fwi_torch.regions.fit import Misfit, plausible, refit
from fwi_torch.regions.moves import improve
from fwi_torch.regions.search import LesionSearch
from fwi_torch.regions.shapes import Lesion, Region
from fwi_torch.regions.spectrum import Spectrum
from fwi_torch.spectral import from_sines, sine_wavenumbers, to_sines

LOSS_SCALE = 0.6  # dB/cm/MHz by which a region may differ from its surroundings
MODEL_ERROR = 0.01  # of the regions' own echo; what is left below it is not worth explaining
CONVERGING = 0.7  # while a refit lowers the level by more, the linearisation is too poor to search in
SETTLED = 0.95
SMOOTH_BELOW = (0.37, 0.92)  # of the lowest echo's wavenumber: in depth, and in all
DRAWS = 12


def with_regions(problem: Problem, state: State, regions: list[Region], reach: float) -> State:
    """The state whose reference is these regions. The starting map stays only farther than `reach` cells from them."""
    drawn = TYPICAL_CONTRAST * problem.speed * draw(regions, state.image[0])
    start = problem.start(state.mesh)
    return replace(state, regions=regions, reference=drawn + start * untouched(drawn[0], start[0], reach))


def range_ghost(problem: Problem, count: int) -> float:
    """The shift in depth, in m, that the gaps between the lowest `count` frequencies leave ambiguous."""
    frequencies = problem.measurement.acquisition.frequencies[:count]
    return problem.speed / (2 * float(frequencies.diff(prepend=frequencies.new_zeros(1)).max()))


@lru_cache(maxsize=3)
def _search(kind: Lesion, wavelength: float, ghost: float, device: torch.device) -> LesionSearch:
    return LesionSearch(kind, wavelength, ghost, torch.zeros((), device=device))


def region_step(problem: Problem, state: State, step: Step, kind: Lesion, layers_free: bool) -> Outcome:
    """Refit the regions about the present ones, and make the moves that the step's action allows."""
    band, mesh, typical = step.band, state.mesh, TYPICAL_CONTRAST * problem.speed
    cell, root_volume = step.grid.spacing[0], math.sqrt(step.grid.cell_volume)
    point = problem.linearise(state, state.reference, band.count)
    loss_scale = LOSS_SCALE * NEPER_PER_M_HZ * problem.speed**2 / (2 * math.pi)
    lossy = state.regions if layers_free else []
    blank = torch.zeros_like(state.image[0])
    nuisances = [point.jacobian(torch.stack([blank, loss_scale * extent(region, blank)])) for region in lossy]
    # The prior holds each loss near zero, not near its last value, so the residual is taken back to no loss.
    residual = point.residual + sum(n * (r.loss * typical / loss_scale) for n, r in zip(nuisances, lossy, strict=True))
    nuisances += gain_nuisances(problem, point, magnitudes=bool(state.regions))
    sensitivity = problem.sensitivity(state, band.count)[0]
    subproblem = DenseSubproblem(replace(point, residual=residual), sensitivity, band.modes, nuisances)
    weighed = metric_level(state.density, root_volume, subproblem.curvature)
    subproblem.set_variance(torch.full_like(sensitivity, weighed**2))

    spectrum = Spectrum(mesh, subproblem.modes, blank.dtype)
    matrix, gradient = subproblem.marginal()
    kept = to_sines(state.reference[0], mesh)[subproblem.modes]
    unscaled = Misfit(spectrum, matrix, gradient)
    kept = kept - typical * unscaled.coefficients(state.regions)
    unscaled = Misfit(spectrum, matrix, (gradient - kept @ matrix) / typical, typical * weighed)

    def level(regions: list[Region]) -> float:
        speckle = float(unscaled.given(regions).gradient.norm()) * typical * weighed**2
        return max(least_level(subproblem.curvature), speckle / math.sqrt(subproblem.freedom))

    def temperature(regions: list[Region]) -> float:
        return max(level(regions), MODEL_ERROR * level([]))

    def misfit(regions: list[Region]) -> Misfit:
        return unscaled.at_level(temperature(regions))

    def fitted(regions: list[Region]) -> list[Region]:
        free = [layers_free or isinstance(region.kind, Lesion) for region in regions]
        fixed = [region for region, moves in zip(regions, free, strict=True) if not moves]
        moved = iter(refit(misfit(regions).given(fixed), [r for r, moves in zip(regions, free, strict=True) if moves]))
        return [next(moved) if moves else region for region, moves in zip(regions, free, strict=True)]

    regions = fitted(state.regions)
    progress = temperature(regions) / temperature(state.regions)
    sines = to_sines(state.reference[:1], mesh).index_copy(
        1, subproblem.modes, (kept + typical * unscaled.coefficients(regions))[None]
    )
    solved = subproblem.solve(sines)
    amounts = subproblem.nuisances(solved)
    if lossy:
        losses = (amounts[: len(lossy)] * (loss_scale / typical)).tolist()
        regions = [region._replace(loss=loss) for region, loss in zip(regions, losses, strict=True)]
    residual = residual - point.jacobian(torch.stack([from_sines(solved[0], mesh) - point.medium[0], blank]))
    if nuisances:
        residual = residual - torch.tensordot(amounts + 0j, torch.stack(nuisances), 1)
    spread = None
    if regions and step.action is Action.POLISH:
        draws = plausible(misfit(regions), regions, DRAWS)
        samples = [[r._replace(values=v[i][None]) for r, v in zip(regions, draws, strict=True)] for i in range(DRAWS)]
        spread = typical * torch.stack([draw(sample, blank)[0] for sample in samples]).std(0)

    settled, density = progress > SETTLED, temperature(regions) * root_volume
    if step.action is not Action.REFIT and progress > CONVERGING:
        search = _search(kind, band.wavelength / cell, range_ghost(problem, band.count) / cell, problem.device)
        lowest_echo = 4 * math.pi * float(problem.measurement.acquisition.frequencies[0]) / problem.speed * cell
        sharp = _echoing(sine_wavenumbers(mesh, blank)[:, subproblem.modes] / lowest_echo)
        unit, wide = typical * problem.unit, step.action is not Action.POLISH
        regions, moved = improve(regions, search, misfit, fitted, sharp, subproblem.freedom, unit, wide)
        settled = not moved and (settled or not layers_free)

    speckle = torch.stack([from_sines((solved - sines)[0], mesh), blank])
    new = replace(state, density=density, speckle=speckle, spread=spread, noise=problem.noise_after(state, residual))
    if problem.calibration != "none":
        new = with_gain_changes(new, amounts[len(lossy) :], band.count)
    scalars = {"krylov/iterations": float(point.iterations), "regions": float(len(regions))}
    return Outcome(
        with_regions(problem, new, regions, 4 * kind.wall), problem.misfits(state, residual), settled, scalars
    )


def _echoing(wavenumbers: Tensor) -> Tensor:
    """1 for the sines that reflect, and 0 for those that only delay. Wavenumbers are in units of the lowest echo's."""
    return ((wavenumbers[0] > SMOOTH_BELOW[0]) | (wavenumbers.norm(dim=0) > SMOOTH_BELOW[1])).to(wavenumbers.dtype)
