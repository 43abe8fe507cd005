"""The fit of the regions and the blobs together, with the speckle integrated out.

A change of the structure shows in two ways. It echoes. And it bends the waves on their way to the speckle behind
it, which blurs that speckle in a way that no other speckle can mimic. The second is all that an open blob has.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from fwi_torch.linalg.cholesky import Factor
from fwi_torch.linalg.spectral import resample
from fwi_torch.parallel.sharding import Shards
from fwi_torch.physics.unknowns import LOSS, SPEED, replaced
from fwi_torch.priors import blobs
from fwi_torch.waveform.bands import Band
from fwi_torch.waveform.calibration import gain_echoes
from fwi_torch.waveform.learned.structure import Structure
from fwi_torch.waveform.likelihood import Likelihood, rows_at, texture_grid, with_draws
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.texture import FIELDS, Texture

MOST_ROWS = 9000  # each step factors a matrix of so many rows
REWEIGHTINGS = 4  # of the regions' heavy-tailed prior
LENGTHS = (1.0, 0.4, 0.1)  # of a step, tried in turn


class StructureFit:
    """The likelihood of the structure, the gains and the blobs' coefficients, linearised about a model.

    Bending moves the speckle too, which says nothing. So its curvature counts only what no speckle explains.

    Attributes:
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
        grid = texture_grid(problem.measurement.domain, band.wavelength)
        self._rows = rows = rows_at(problem, model, point, grid, MOST_ROWS)
        likelihood, self._mesh = Likelihood(problem, model, point, rows, nonlinear=0.0), model.mesh
        coarse = interpolate(variance[None, None], rows.grid.shape, mode="bilinear", antialias=True)[0, 0]
        self._texture = Texture(
            FIELDS["speckle"], (coarse * (coarse.numel() / variance.numel())).sqrt(), [], coarse.new_ones(1)
        )
        gains = likelihood.values(
            torch.stack([point.residual, *gain_echoes(problem, point, True, bool(model.regions))])
        )[1:]
        self._factor = factor = Factor(likelihood.covariance({"speckle": self._texture}, gains[:0]), problem.shards)
        speckle = Shards.current().agree(self.speckle(factor.white(likelihood.residual)))
        speckled = problem.linearise(model, point.medium + replaced(model.speckle, speed=speckle), band.count)
        self.misfits = problem.misfits(model, speckled.residual)
        # The speckle's own multiple scattering is taken out, or blobs would be drawn to mimic it.
        residual = speckled.residual + point.jacobian(speckled.medium - point.medium)
        self.left = self._residual = factor.white(likelihood.values(residual))
        self._trust = 1 / max(1, *self.excess())

        real, imaginary = structure.slopes(rows.grid.shape)
        maps, sizes = torch.cat([real, imaginary, basis])[:, None], [len(real), len(imaginary), len(basis)]
        echoes = rows(maps)
        direct, bent = (
            torch.cat([first, rows.turned(second), gains * echoing, third])
            for echoing, values in ((1, echoes), (0, rows.elsewhere(maps, speckled.jacobian.fields) - echoes))
            for first, second, third in [values.split(sizes)]
        )
        self._columns, bent = factor.white(direct).double(), factor.white(bent)
        unexplained = factor.weights(bent).double()
        self._bending, self._bent_gradient = unexplained @ unexplained.T, (bent @ self.left).double()
        self._first, self.structure, self._shapes = structure, structure, len(real) - 1
        self.smooth = self._first_smooth = smooth
        self.gains = self.smooth.new_zeros(len(gains))

    def speckle(self, white: Tensor) -> Tensor:
        """The most probable speckle (*mesh), given white values (n,)."""
        return resample(self._texture.maps(self._rows.adjoint(self._factor.weights(white)))[SPEED], self._mesh)

    def excess(self) -> tuple[float, float]:
        """The power of the speckle and of the noise that the fit leaves, over what was expected of each."""
        values = with_draws(self.left)
        noise = self._factor.weights(values).square().sum(1)
        speckle = values.square().sum(1) - noise
        return float(speckle[0] / speckle[1:].mean().clamp_min(1)), float(noise[0] / noise[1:].mean().clamp_min(1))

    def refit(self, prior: blobs.BlobPrior | None) -> None:
        """One step for the structure and the gains. With a prior, the blobs are inferred afresh first."""
        values, held = self.structure.values, len(self._columns) - len(self.smooth)
        if self.structure is not self._first and self._shapes:
            slopes = self.structure.slopes(self._rows.grid.shape)[0][: self._shapes]
            self._columns[: self._shapes] = self._factor.white(self._rows(slopes[:, None]))
        moved = self._moved(self.structure, self.gains)
        matrix = self._trust * (self._columns @ self._columns.T + self._bending)
        downhill = self._trust * (self._columns @ self.left.double() + self._bent_gradient - self._bending @ moved)
        coupling, step = matrix[:held, held:], values.new_zeros(held)

        def with_prior() -> tuple[Tensor, Tensor]:
            _, gradient, curvature = self.structure.prior(values + step[: len(values)])
            gradient = torch.cat([gradient - curvature @ step[: len(values)], self.gains])
            curvature = torch.block_diag(curvature, torch.ones_like(self.gains).diag())
            return matrix[:held, :held] + curvature, downhill[:held] - gradient

        if prior is not None:
            curvature, rhs = with_prior()
            answers = torch.linalg.solve(curvature, coupling)  # how the rest would follow each smooth map
            own = matrix[held:, held:] - coupling.T @ answers
            gradient = downhill[held:] - answers.T @ rhs
            power = blobs.credence(own, gradient)
            gradient = power * (gradient + own @ self.smooth)
            smooth = blobs.posterior_mean(power * own.float(), gradient.float(), prior).double()
            downhill[:held] -= coupling @ (smooth - self.smooth)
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
        real, imaginary = self._rows((structure.medium - self._first.medium)[[SPEED, LOSS], None])
        drawn = self._factor.white(real + self._rows.turned(imaginary))
        left = self._residual - drawn - moved[linear:] @ self._columns[linear:]
        misfit = 0.5 * left.square().sum() + moved @ (0.5 * self._bending @ moved - self._bent_gradient)
        return float(self._trust * misfit + structure.prior(structure.values)[0] + 0.5 * gains @ gains), left.float()
