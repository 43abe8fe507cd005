"""One Gauss-Newton step under the learned prior: the regions and the blobs together, with the speckle integrated out.

A change of the structure shows in two ways. It echoes. And it bends the waves on their way to the speckle behind
it, which blurs that speckle in a way that no other speckle can mimic. The second is all that an open blob has.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.inversion.calibration import gain_nuisances, with_gain_changes
from fwi_torch.inversion.marginal import Marginal
from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.schedule import Band
from fwi_torch.inversion.state import Outcome, State
from fwi_torch.inversion.structure import Structure
from fwi_torch.inversion.trust import overlap, reaches_below
from fwi_torch.priors import blobs
from fwi_torch.priors.trained import TrainedPrior
from fwi_torch.regions.drawing import refined
from fwi_torch.sharding import Shards

REFITS = 3  # per linearisation; a region's drawing is far less linear than the waves are
REWEIGHTINGS = 4  # of the regions' heavy-tailed prior
LENGTHS = (1.0, 0.4, 0.1)
FINER = 1.5  # the regions' cells per cell of the mesh; with fewer, a drawing would dim the edges' highest echoes
LEAST_VARIANCE = 1e-6  # (m/s)²; a scaled variance could never come back from zero
SETTLED_CHANGE = 0.25  # m/s, RMS, of the structure


def learned_step(problem: Problem, state: State, band: Band, prior: TrainedPrior) -> Outcome:
    """The first step asks the network. Each one then scales the speckle's variance to what the data hold."""
    state = replace(state, refreshed=None) if state.learned else _begun(problem, state, prior)
    kept = state.learned
    structure = Structure(problem, state.regions, kept["image"], kept["amounts"])
    basis = blobs.basis(prior.shape, kept["image"]) * prior.window(kept["image"])
    fit = _Fit(problem, state, band, structure, basis * (1 - structure.cover))
    for refit in range(REFITS):
        fit.refit(prior.blob_belief(kept["log_rates"]) if refit in (0, REFITS - 1) else None)
    new = fit.structure.put_in(state, torch.tensordot(fit.smooth.to(basis), basis, 1))
    variance = (kept["variance"] * fit.marginal.excess(fit.left)[0]).clamp_min(LEAST_VARIANCE)
    speckle = torch.stack([fit.marginal.speckle(fit.left), state.speckle[1]])
    kept = kept | {"amounts": fit.structure.amounts, "smooth": fit.smooth, "variance": variance}
    new = replace(new, speckle=speckle, learned=kept)
    if problem.calibration != "none":
        new = with_gain_changes(problem, new, fit.gains.to(basis), band.count)
    change = float((new.reference + new.image - state.reference - state.image)[0].square().mean().sqrt())
    return Outcome(new, fit.misfits, change < SETTLED_CHANGE, {"structure_change": change})


def _begun(problem: Problem, state: State, prior: TrainedPrior) -> State:
    least = [round(FINER * cells) for cells in state.mesh]
    # A faint image is blobs and speckle, poorly drawn. It was fitted to these data, so they would never drop it.
    image = state.image[0] * (state.image[0].abs().max() > prior.strongest_blob)
    structure = Structure.of(problem, [refined(region, least) for region in state.regions], image)
    variance, log_rates = prior.anticipate(state.reference[0] + image, structure.cover, state.speckle[0])
    smooth = structure.amounts.new_zeros(len(blobs.basis(prior.shape, variance)))
    kept = {"image": structure.image, "amounts": structure.amounts, "smooth": smooth}
    kept["reached_below"] = smooth.new_tensor(reaches_below(state.regions))
    kept["overlapped"] = smooth.new_tensor(overlap(state.regions))
    state = replace(state, learned=kept | {"variance": variance, "log_rates": log_rates}, refreshed=None)
    return structure.put_in(state, torch.zeros_like(variance))


class _Fit:
    """The likelihood of the structure, the gains and the blobs' coefficients, linearised about a state.

    Bending moves the speckle too, which says nothing. So its curvature counts only what no speckle explains.

    Attributes:
        marginal: The speckle, integrated out.
        structure: As fitted so far, like `gains` and `smooth`.
        left: The white residual of that fit.
        misfits: Of the state, per frequency.
    """

    def __init__(self, problem: Problem, state: State, band: Band, structure: Structure, basis: Tensor) -> None:
        point = problem.linearise(state, state.reference + state.image, band.count)
        jacobian = replace(point.jacobian, scale=problem.scale(state, band.count))
        residual = point.residual
        if problem.measurement.mask is not None:  # reciprocity needs every sample, so the speckle fills the gaps
            residual = residual + (1 - problem.mask[: band.count]) * jacobian(state.speckle)
        self.marginal = marginal = Marginal(jacobian, state.learned["variance"])
        rows = marginal.rows
        nuisances = gain_nuisances(problem, point, phases=True, magnitudes=bool(state.regions))
        gains = rows.compress(torch.stack([residual, *nuisances])[1:])
        speckle = Shards.current().agree(marginal.speckle(marginal.white(rows.compress(residual)[None])[0]))
        speckled = problem.linearise(state, point.medium + torch.stack([speckle, state.speckle[1]]), band.count)
        self.misfits = problem.misfits(state, speckled.residual)
        # The speckle's own multiple scattering is taken out, or blobs would be drawn to mimic it.
        residual = speckled.residual + jacobian(speckled.medium - point.medium)
        self.left = self._residual = marginal.white(rows.compress(residual)[None])[0]
        self._trust = 1 / max(1, *marginal.excess(self.left))

        real, imaginary = structure.slopes(rows.shape)
        maps, sizes = torch.cat([real, imaginary, basis]), [len(real), len(imaginary), len(basis)]
        echoes = rows(maps)
        direct, bent = (
            torch.cat([first, rows.turned(second), gains * echoing, third])
            for echoing, values in ((1, echoes), (0, rows(maps, speckled.jacobian) - echoes))
            for first, second, third in [values.split(sizes)]
        )
        self._columns, bent = marginal.white(direct).double(), marginal.white(bent)
        unexplained = marginal.noise(bent).double()
        self._bending, self._pull = unexplained @ unexplained.T, (bent @ self.left).double()
        self._first, self.structure, self._shapes = structure, structure, len(real) - 1
        self.smooth = self._first_smooth = state.learned["smooth"]
        self.gains = self.smooth.new_zeros(len(gains))

    def refit(self, belief: blobs.BlobBelief | None) -> None:
        """One step for the structure and the gains. With a belief, the blobs are inferred afresh first."""
        values, held = self.structure.values, len(self._columns) - len(self.smooth)
        if self.structure is not self._first and self._shapes:
            slopes = self.structure.slopes(self.marginal.rows.shape)[0][: self._shapes]
            self._columns[: self._shapes] = self.marginal.white(self.marginal.rows(slopes))
        moved = self._moved(self.structure, self.gains)
        matrix = self._trust * (self._columns @ self._columns.T + self._bending)
        descent = self._trust * (self._columns @ self.left.double() + self._pull - self._bending @ moved)
        coupling, step = matrix[:held, held:], values.new_zeros(held)

        def with_prior() -> tuple[Tensor, Tensor]:
            _, gradient, curvature = self.structure.belief(values + step[: len(values)])
            gradient = torch.cat([gradient - curvature @ step[: len(values)], self.gains])
            curvature = torch.block_diag(curvature, torch.ones_like(self.gains).diag())
            return matrix[:held, :held] + curvature, descent[:held] - gradient

        if belief is not None:
            curvature, pull = with_prior()
            answers = torch.linalg.solve(curvature, coupling)  # how the rest would follow each smooth map
            own = matrix[held:, held:] - coupling.T @ answers
            gradient = descent[held:] - answers.T @ pull
            power = blobs.credence(own, gradient)
            gradient = power * (gradient + own @ self.smooth)
            smooth = blobs.posterior_mean(power * own.float(), gradient.float(), belief).double()
            descent[:held] -= coupling @ (smooth - self.smooth)
            self.smooth = smooth
        for _ in range(REWEIGHTINGS):
            step = torch.linalg.solve(*with_prior())
        least, self.left = self._cost(self.structure, self.gains)
        for length in LENGTHS:
            structure = self.structure.at(values + length * step[: len(values)])
            gains = self.gains + length * step[len(values) :]
            cost, left = self._cost(structure, gains)
            if cost < least:
                self.structure, self.gains, self.left = structure, gains, left
                break

    def _moved(self, structure: Structure, gains: Tensor) -> Tensor:
        return torch.cat([structure.values - self._first.values, gains, self.smooth - self._first_smooth])

    def _cost(self, structure: Structure, gains: Tensor) -> tuple[float, Tensor]:
        """The negative log posterior at the present blobs, and the white residual."""
        moved, linear = self._moved(structure, gains), len(structure.values)
        real, imaginary = self.marginal.rows(structure.medium - self._first.medium)
        drawn = self.marginal.white((real + self.marginal.rows.turned(imaginary))[None])[0]
        left = self._residual - drawn - moved[linear:] @ self._columns[linear:]
        misfit = 0.5 * left.square().sum() + moved @ (0.5 * self._bending @ moved - self._pull)
        return float(self._trust * misfit + structure.belief(structure.values)[0] + 0.5 * gains @ gains), left.float()
