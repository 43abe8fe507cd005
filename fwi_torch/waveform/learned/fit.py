"""The fit of the regions and the blobs together, with the speckle integrated out.

A change of the structure shows in two ways. It echoes. And it bends the waves on their way to the speckle behind
it, which blurs that speckle in a way that no other speckle can mimic. The second is all that an open blob has.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.parallel.sharding import Shards
from fwi_torch.physics.unknowns import LOSS, SPEED, replaced
from fwi_torch.priors import blobs
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import gain_nuisances
from fwi_torch.waveform.learned.marginal import Marginal
from fwi_torch.waveform.learned.structure import Structure
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.problem import Problem

REWEIGHTINGS = 4  # of the regions' heavy-tailed prior
LENGTHS = (1.0, 0.4, 0.1)  # of a step, tried in turn


class StructureFit:
    """The likelihood of the structure, the gains and the blobs' coefficients, linearised about a model.

    Bending moves the speckle too, which says nothing. So its curvature counts only what no speckle explains.

    Attributes:
        marginal: The speckle, integrated out.
        structure: As fitted so far, like `gains` and `smooth`.
        left: The white residual of that fit.
        misfits: Of the model, per frequency.
    """

    def __init__(
        self,
        problem: Problem,
        model: Model,
        band: Band,
        structure: Structure,
        basis: Tensor,
        smooth: Tensor,
        variance: Tensor,
    ) -> None:
        point = problem.linearise(model, model.structure, band.count)
        jacobian = replace(point.jacobian, scale=problem.scale(model, band.count))
        residual = point.residual
        if problem.measurement.mask is not None:  # reciprocity needs every sample, so the speckle fills the gaps
            residual = residual + (1 - problem.mask[: band.count]) * jacobian(model.speckle)
        self.marginal = marginal = Marginal(jacobian, variance)
        rows = marginal.rows
        nuisances = gain_nuisances(problem, point, phases=True, magnitudes=bool(model.regions))
        gains = rows.compress(torch.stack([residual, *nuisances])[1:])
        speckle = Shards.current().agree(marginal.speckle(marginal.white(rows.compress(residual)[None])[0]))
        speckled = problem.linearise(model, point.medium + replaced(model.speckle, speed=speckle), band.count)
        self.misfits = problem.misfits(model, speckled.residual)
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
        self.smooth = self._first_smooth = smooth
        self.gains = self.smooth.new_zeros(len(gains))

    def refit(self, prior: blobs.BlobPrior | None) -> None:
        """One step for the structure and the gains. With a prior, the blobs are inferred afresh first."""
        values, held = self.structure.values, len(self._columns) - len(self.smooth)
        if self.structure is not self._first and self._shapes:
            slopes = self.structure.slopes(self.marginal.rows.shape)[0][: self._shapes]
            self._columns[: self._shapes] = self.marginal.white(self.marginal.rows(slopes))
        moved = self._moved(self.structure, self.gains)
        matrix = self._trust * (self._columns @ self._columns.T + self._bending)
        descent = self._trust * (self._columns @ self.left.double() + self._pull - self._bending @ moved)
        coupling, step = matrix[:held, held:], values.new_zeros(held)

        def with_prior() -> tuple[Tensor, Tensor]:
            _, gradient, curvature = self.structure.prior(values + step[: len(values)])
            gradient = torch.cat([gradient - curvature @ step[: len(values)], self.gains])
            curvature = torch.block_diag(curvature, torch.ones_like(self.gains).diag())
            return matrix[:held, :held] + curvature, descent[:held] - gradient

        if prior is not None:
            curvature, pull = with_prior()
            answers = torch.linalg.solve(curvature, coupling)  # how the rest would follow each smooth map
            own = matrix[held:, held:] - coupling.T @ answers
            gradient = descent[held:] - answers.T @ pull
            power = blobs.credence(own, gradient)
            gradient = power * (gradient + own @ self.smooth)
            smooth = blobs.posterior_mean(power * own.float(), gradient.float(), prior).double()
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
        real, imaginary = self.marginal.rows((structure.medium - self._first.medium)[[SPEED, LOSS]])
        drawn = self.marginal.white((real + self.marginal.rows.turned(imaginary))[None])[0]
        left = self._residual - drawn - moved[linear:] @ self._columns[linear:]
        misfit = 0.5 * left.square().sum() + moved @ (0.5 * self._bending @ moved - self._pull)
        return float(self._trust * misfit + structure.prior(structure.values)[0] + 0.5 * gains @ gains), left.float()
