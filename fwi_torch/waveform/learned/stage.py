"""The learned prior. A network says how strong the speckle is and where blobs are likely, and the data do the rest."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import accumulate

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.errors import InputError
from fwi_torch.physics.unknowns import SPEED, replaced
from fwi_torch.priors import blobs
from fwi_torch.priors.trained import TrainedPrior
from fwi_torch.stage import Estimate, Report
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import with_gain_changes, with_new_gains
from fwi_torch.waveform.estimates import model_of, reported
from fwi_torch.waveform.learned.fit import MOST_ROWS, StructureFit
from fwi_torch.waveform.learned.structure import Structure
from fwi_torch.waveform.likelihood import texture_grid
from fwi_torch.waveform.memory import independent_values, step_memory
from fwi_torch.waveform.model import Model, Outcome
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.regions.drawing import refined

STEPS = 4  # at most; the structure usually settles in three
REFITS = 3  # per linearisation; a region's drawing is far less linear than the waves are
FINER = 1.5  # the regions' cells per cell of the mesh; with fewer, a drawing would dim the edges' highest echoes
LEAST_VARIANCE = 1e-6  # (m/s)²; a scaled variance could never come back from zero
SETTLED_CHANGE = 0.25  # m/s, RMS, of the structure
MATRICES, MAPS = 2.0, 3000  # alive at once: over the rows, and on the mesh


@dataclass(frozen=True, eq=False)
class State:
    """`kept` holds the other priors' image, the structure's amounts, the blobs' coefficients and their log rates."""

    model: Model
    steps: int = 0
    kept: dict[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class LearnedFit:
    """The first step asks the network. Each one then scales the speckle's variance to what the data hold."""

    problem: Problem
    prior: TrainedPrior
    band: Band
    grid: Grid

    @property
    def work(self) -> float:
        return 3 * STEPS * self.band.work

    def memory(self) -> float:
        rows = independent_values(self.problem.measurement)[: self.band.count]
        cells = texture_grid(self.problem.measurement.domain, self.band.wavelength).size
        stored = 2 * sum(rows) * cells + MATRICES * sum(rows) ** 2
        return step_memory(self.problem, self.band, self.grid, 4 * (stored + MAPS * self.grid.size))

    def start(self, estimate: Estimate) -> State:
        return State(model_of(self.problem, estimate, self.grid).on(self.grid.shape))

    def done(self, state: State) -> bool:
        return state.steps >= STEPS

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Estimate, Report]:
        problem, prior = self.problem, self.prior
        model = with_new_gains(problem, state.model, self.band.count)
        model, kept = (model, state.kept) if state.kept else self._begun(model)
        variance = model.speckle_variance
        assert variance is not None
        structure = Structure(problem, model.regions, kept["image"], kept["amounts"])
        basis = blobs.basis(prior.shape, kept["image"]) * prior.window(kept["image"])
        fit = StructureFit(
            problem, model, self.band, structure, basis * (1 - structure.cover), kept["smooth"], variance
        )
        for refit in range(REFITS):
            fit.refit(prior.blob_prior(kept["log_rates"]) if refit in (0, REFITS - 1) else None)
        new = replace(
            fit.structure.put_in(model, torch.tensordot(fit.smooth.to(basis), basis, 1)),
            speckle=replaced(model.speckle, speed=fit.speckle(fit.left)),
            speckle_variance=(variance * fit.excess()[0]).clamp_min(LEAST_VARIANCE),
        )
        if problem.calibration != "none":
            new = with_gain_changes(problem, new, fit.gains.to(basis), self.band.count)
        change = float((new.structure - model.structure)[SPEED].square().mean().sqrt())
        outcome = Outcome(new, fit.misfits, change < SETTLED_CHANGE, {"structure_change": change})
        kept = kept | {"amounts": fit.structure.amounts, "smooth": fit.smooth}
        state = State(new, STEPS if outcome.settled else state.steps + 1, kept)
        return state, *reported(problem, outcome, self.band, state.steps / STEPS)

    def _begun(self, model: Model) -> tuple[Model, dict[str, Tensor]]:
        prior, least = self.prior, [round(FINER * cells) for cells in model.mesh]
        # A faint image is blobs and speckle, poorly drawn. It was fitted to these data, so they would never drop it.
        image = model.image[SPEED] * (model.image[SPEED].abs().max() > prior.strongest_blob)
        structure = Structure.of(self.problem, [refined(region, least) for region in model.regions], image)
        variance, log_rates = prior.anticipate(
            model.reference[SPEED] + image, structure.cover, (model.speckle + model.mottle)[SPEED]
        )
        smooth = structure.amounts.new_zeros(len(blobs.basis(prior.shape, variance)))
        kept = {"image": structure.image, "amounts": structure.amounts, "smooth": smooth, "log_rates": log_rates}
        return structure.put_in(
            replace(model, speckle_variance=variance, mottle=torch.zeros_like(model.mottle)), torch.zeros_like(variance)
        ), kept


def learned_band(problem: Problem, top: Band, widest: Band) -> Band:
    """As many frequencies as suit the learned prior's steps: the dense band's at least."""
    measurement, method = problem.measurement, problem.method
    if not top.modes or not method.speckle:
        raise InputError(
            "the learned prior needs method.speckle, a speed_range well round the background, and a band with a dense "
            "Hessian; use method=default without complex_unknown, shrink the domain, or use prior=tv"
        )
    totals = accumulate(independent_values(measurement)[: widest.count])
    count, frequencies = sum(total <= MOST_ROWS for total in totals), measurement.acquisition.frequencies.tolist()
    if count < top.count:
        raise InputError(
            f"the learned prior can take only the lowest {count} of these frequencies; "
            "lower method.highest_frequency, keep fewer frequencies, or use prior=tv"
        )
    return Band(count, measurement.background.speed / frequencies[count - 1], 0)
