"""The fit of a medium under a wall of thin layers, which no few regions describe.

The wall is texture, and lesions are searched for beneath it. The fit has a domain of its own. That reaches past the
stated one, since the tissue does, and up into the gel, since the step in density at the skin must lie inside it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.regrid import regrid
from fwi_torch.parallel.serialisation import agreed
from fwi_torch.physics.helmholtz import standoff
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.bands import Band, mode_count
from fwi_torch.waveform.estimates import model_of, reported
from fwi_torch.waveform.model import Model, Outcome
from fwi_torch.waveform.noise import LEAST_NOISE, UNKNOWN_NOISE
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.search.attempts import Fitter
from fwi_torch.waveform.search.signs import is_walled, warnings_about
from fwi_torch.waveform.search.step import after_moves, with_regions
from fwi_torch.waveform.texture.likelihood import Likelihood, require_room
from fwi_torch.waveform.texture.texture import density_share
from fwi_torch.waveform.warnings import final_estimate

SIDES, BELOW = 1.0, 0.25  # wavelengths of the searched band; echoes from beyond are faint
RATIO = 0.6  # of a lesion's density to its speed, under a wall of fat: between none and that of the fat
STEPS = 3  # of each kind; the variances need as many to follow a change
SEARCHES = 4  # at most; each adds one lesion
WALLED = (
    "thin layers or strong texture span the domain, so the map rests on their statistics: expect errors of about "
    "10 m/s, and a lesion's contrast to be too weak; compare it with tomography's if you can"
)


@dataclass(frozen=True, eq=False)
class State:
    """The model on the wide domain, the place in the schedule, and each texture's variance."""

    model: Model
    step: int = 0
    variances: dict[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class TissueFit:
    """It works only where the search for regions has left a wall. Then it starts afresh, and its result is final.

    Attributes:
        stated: The search's fitter, on the stated domain.
        bands: Ever wider, each with a dense Hessian. The fitter's is among them.
    """

    stated: Fitter
    bands: list[Band]
    work = 0.0  # most runs skip it

    @cached_property
    def _gap(self) -> float:
        measurement = self.stated.problem.measurement
        return standoff(measurement.acquisition.probe, measurement.domain)

    @cached_property
    def _domain(self) -> Domain:
        wavelength, (z, x) = self.stated.band.wavelength, self.stated.grid.domain.ranges
        sides, above = SIDES * wavelength, min(self._gap, wavelength) / 2
        return Domain((x[0] - sides, x[1] + sides), (z[0] - above, z[1] + BELOW * wavelength))

    @cached_property
    def _fitter(self) -> Fitter:
        problem = self.stated.problem
        measurement = replace(problem.measurement, domain=self._domain, initial_speed=None)
        wide = Problem(measurement, problem.method, problem.calibration, problem.device, False, clearance=self._gap)
        return Fitter(wide, self.stated.band, Grid.covering(self._domain, self.stated.grid.spacing[0]))

    @cached_property
    def _schedule(self) -> list[tuple[Band, bool]]:
        """Each step's band, and whether it searches for lesions."""
        schedule = []
        for stated in self.bands:
            band = replace(stated, modes=mode_count(self._domain, stated.wavelength))
            fewer = stated.count > self.stated.band.count  # a wider band starts close, and costs far more
            schedule += [(band, False)] * (STEPS - fewer)
            if stated.count >= self.stated.band.count:
                schedule += [(band, True)] * (SEARCHES // (1 + fewer)) + [(band, False)] * (STEPS - fewer)
        return schedule

    def memory(self) -> float:
        return 0.0  # it checks for itself when it starts, so that no run is refused for a stage that it would skip

    def start(self, estimate: Estimate) -> State:
        problem = self.stated.problem
        found = model_of(problem, estimate, self.stated.grid.shape)
        if not is_walled(found, self.stated):
            return State(found, len(self._schedule) + 1)
        require_room(self._fitter.problem, self._schedule[-1][0], self._fitter.grid, "a wall of thin layers")
        blank = found.image.new_zeros(len(found.image), *self._fitter.grid.shape)
        noise = torch.full_like(found.noise, UNKNOWN_NOISE) if problem.known_noise is None else problem.known_noise
        return State(Model(blank, blank, blank, noise, found.gains, found.element_gains))

    def done(self, state: State) -> bool:
        return state.step > len(self._schedule)

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report | None]:
        problem, kind, following = self._fitter.problem, self._fitter.kind, state.step + 1
        if state.step == len(self._schedule):
            band, model = self._schedule[-1][0], replace(state.model, final=True)
            estimate = final_estimate(problem, model, band, band.count, doubted=True)
            warnings = (WALLED, *warnings_about(model.regions, self._fitter.ghost), *estimate.warnings)
            return State(model, following), self._cropped(replace(estimate, warnings=warnings)), None
        band, searching = self._schedule[state.step]
        fit = Likelihood(problem, state.model, band, state.variances, self.stated.band.wavelength)
        if not state.model.regions and band.count <= self.stated.band.count:
            fit.adapt()  # the variances start far off
        model = fit.with_amounts(fit.refitted(state.model.regions))
        if searching:
            regions, moved = after_moves(problem, model, band, kind, fit, wide=True)
            model = replace(model, regions=[region._replace(unbeaten_at=float("inf")) for region in regions])
            while not problem.shards.any(moved) and self._schedule[following][1]:
                following += 1
        variances = fit.variances(model.regions)
        if not model.regions:  # a lesion's density is expected to vary as much as the wall's does
            model = replace(model, density_ratio=RATIO * density_share(variances))
        model = with_regions(problem, fit.with_texture(model), model.regions, kind)
        if problem.known_noise is None:
            found = torch.minimum(fit.misfits, 2 * model.noise[: band.count]).clamp_min(LEAST_NOISE)
            model = replace(model, noise=torch.cat([found, model.noise[band.count :]]))
        state = agreed(State(model, following, variances), problem.device)
        scalars = {"krylov/iterations": float(fit.iterations), "regions": float(len(model.regions))}
        estimate, report = reported(problem, Outcome(state.model, fit.misfits, False, scalars), band, 1.0)
        return state, self._cropped(estimate), report

    def _cropped(self, estimate: Estimate) -> Estimate:
        grid = Grid.covering(self.stated.grid.domain, estimate.grid.spacing[0])
        maps = {name: getattr(estimate, name) for name in ("speed", "attenuation", "confidence", "density")}
        maps = {
            name: regrid(values, estimate.grid, grid).float() for name, values in maps.items() if values is not None
        }
        if estimate.speed_errors is not None:
            maps["speed_errors"] = torch.stack(
                [regrid(draw, estimate.grid, grid) for draw in estimate.speed_errors]
            ).float()
        return replace(estimate, grid=grid, **maps)
