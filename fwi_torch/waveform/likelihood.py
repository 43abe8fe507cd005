"""The data's likelihood, linearised about a model, with the textures and the nuisances integrated out.

The data's independent values y are then Gaussian, with the covariance

    K = noise + R V Rᵀ + Nᵀ N = L Lᵀ,

where R is the Jacobian, V the textures' covariance and N the nuisances' echoes. More textures make no matrix larger.
"""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.linalg.cholesky import Factor
from fwi_torch.linalg.products import add_gram, panels
from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.parallel.sharding import ALONE, Shards
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.noise import LEAST_NOISE, LEAST_SAMPLES
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.rows import Rows
from fwi_torch.waveform.texture import Texture, smooth_ones, white_covariance

# Per wavelength in z, y and x, of the textures' grid. Echoes have up to twice the wavenumber, also the grazing ones.
# What the grid cannot hold is drawn as false structure.
POINTS = (4.4, 2.0, 4.4)
NONLINEAR = 0.15  # of the residual, which one step cannot explain and so counts as noise
JITTER = 1e-5  # of each diagonal entry; it keeps rounding from making K indefinite
DRAWS = 16  # of the data, against which their power is judged


def texture_grid(domain: Domain, wavelength: float) -> Grid:
    """The cells that hold all that waves of this length in m can see. A few more serve the near field."""
    points = POINTS[:: 1 if domain.ndim == 3 else 2]
    return Grid(
        domain, tuple(round(own * length / wavelength) + 4 for own, length in zip(points, domain.lengths, strict=True))
    )


def rows_at(problem: Problem, model: Model, point: Linearisation, grid: Grid, most: int) -> Rows:
    """The Jacobian at a point, in at most so many rows."""
    count = len(point.residual)
    compressions = [problem.compression(index) for index in range(count)]
    share = most / (2 * sum(len(own.gains) for own in compressions))
    compressions = [own.thinned(share, seed) for seed, own in enumerate(compressions)]
    scales = problem.whitening(model, count) * model.gains[:count] * problem.unit
    ratio = model.density_ratio if problem.method.density else None
    return Rows(compressions, point.jacobian.fields, scales, model.element_gains[:count], grid, ratio)


class Likelihood:
    """The residual's independent values and their noise, at one linearisation.

    The share `nonlinear` of the residual counts as noise.

    Attributes:
        rows: R.
        residual: The values (n,) of data - prediction.
        misfits: The share of each frequency's data (F,) that the model leaves.
        noise: Per frequency (F,), as a share of the data's RMS. Unless it is known, what no medium could explain.
    """

    def __init__(
        self, problem: Problem, model: Model, point: Linearisation, rows: Rows, nonlinear: float = NONLINEAR
    ) -> None:
        self.rows, self._shards, count = rows, problem.shards, len(point.residual)
        self.misfits, self._whitening = problem.misfits(model, point.residual), problem.whitening(model, count)
        self._weights = (point.jacobian.scale / problem.scale(model, count)).abs().square()  # the mask's and a misfit's
        uneven = problem.shards.agree((self._weights - 1).abs().amax((1, 2)) >= 1e-3).tolist()
        self._blocks = [
            own.noise(weights) if is_uneven else None
            for own, weights, is_uneven in zip(rows.compressions, self._weights, uneven, strict=True)
        ]
        self._projected: dict[str, Tensor] = {}
        self.residual = self.values(point.residual)
        power = torch.ones_like(self.misfits)
        if problem.known_noise is None:
            inside = (self.residual * rows.compress(point.residual * self._weights.sqrt())).split(rows.sizes)
            outside = point.residual.abs().square().sum((1, 2)) - torch.stack([part.sum() for part in inside])
            samples = 2 * problem.mask[:count].sum((1, 2)) - power.new_tensor(rows.sizes)
            power = (outside / samples).where(samples > 2 * LEAST_SAMPLES, 1.0)
        self.noise = (model.noise[:count] * power.clamp_min(0).sqrt()).clamp(LEAST_NOISE, 1)
        self._powers = (self.noise**2 + (nonlinear * self.misfits) ** 2) / model.noise[:count] ** 2

    def values(self, data: Tensor) -> Tensor:
        """The values (..., n) that best fit weighted samples (..., F, T, R), such as the Jacobian's products."""
        parts = self.rows.compress(data * self._weights.sqrt()).split(self.rows.sizes, -1)
        return torch.cat(
            [part if block is None else part @ block for part, block in zip(parts, self._blocks, strict=True)], -1
        )

    def covariance(self, textures: Mapping[str, Texture], nuisances: Tensor) -> Tensor:
        """The lower triangle of K. Ranks share the sum, and each holds it whole only in the panels that it factors."""
        matrix, start = texture_covariance(self.rows, textures, self._projected, self._shards), 0
        matrix.addmm_(nuisances.T, nuisances).diagonal().mul_(1 + JITTER)
        for size, power, block in zip(self.rows.sizes, self._powers, self._blocks, strict=True):
            own, start = matrix[start : start + size, start : start + size], start + size
            own.diagonal().add_(power) if block is None else own.add_(power * block)
        return matrix

    def log_determinant(self, factor: Factor) -> Tensor:
        """½ log det K, in a unit that does not depend on the noise that a model assumes."""
        sizes = self._whitening.new_tensor(self.rows.sizes).double()
        return factor.log_diagonal().sum() - sizes @ self._whitening.double().log()


def texture_covariance(
    rows: Rows, textures: Mapping[str, Texture], projected: dict[str, Tensor], shards: Shards = ALONE
) -> Tensor:
    """The lower triangle of R V Rᵀ, which ranks hold as they do K.

    The white fields' V is applied to runs of R's rows, and R to those. The smooth ones have few nodes, and give a root.
    `projected` keeps the rows on those nodes by name, for later calls in which only the variances differ.
    """
    matrix, smooth = rows.values.new_zeros(len(rows), len(rows)), smooth_ones(textures)
    by_speed, *by_density = white_covariance(textures.values())[: rows.channels, : rows.channels]
    missing: dict[str, list[Tensor]] = {name: [] for name in smooth if name not in projected}
    for index, run in enumerate(rows.runs()):
        for name, parts in missing.items():
            parts.append(smooth[name].projected(run))
        if index % shards.size == shards.rank:
            maps, first = by_speed * run[:, :1], index * rows.run_length
            maps = maps.addcmul_(by_density[0], run[:, 1:]) if by_density else maps
            matrix[first:, first : first + len(run)] = rows(maps, first).T
    projected |= {name: torch.cat(parts) for name, parts in missing.items()}
    if smooth:
        root = torch.cat([(projected[name] * texture.gain).flatten(1) for name, texture in smooth.items()], 1)
        add_gram(matrix, root[:, shards.part(root.shape[1])].contiguous())
    shards.sum_in_turn(panels(matrix))
    return matrix


def white_draws(like: Tensor) -> Tensor:
    """Seeded draws (draws, n) of white values such as `like`, (n,)."""
    return torch.randn(len(like), DRAWS, device="cpu", generator=torch.Generator().manual_seed(0)).T.to(like)


def with_draws(white: Tensor) -> Tensor:
    """White values (n,), followed by draws of their kind."""
    return torch.cat([white[None], white_draws(white)])
