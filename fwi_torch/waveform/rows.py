"""The data as independent real values, and J as an explicit matrix with one row for each of them.

Reciprocity, and the few dimensions that the elements' fields span, make these values far fewer than the samples.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.products import PANEL, matmul, row_products
from fwi_torch.linalg.spectral import resample, resampling_matrix, transform
from fwi_torch.parallel.memory import batch_size
from fwi_torch.physics.density import curvature
from fwi_torch.physics.helmholtz import Helmholtz
from fwi_torch.physics.hessian import reciprocal_mixing
from fwi_torch.physics.jacobian import Fields

WEAKEST_ROW = 5e-3  # of the strongest, in power; weaker rows are grazing waves, which the model gets least right
UNMEASURED = 1e-4  # the weight that a value keeps when all its samples are masked
RUN = 64  # complex rows at a time, which stay in the cache


class Compression(NamedTuple):
    """An orthonormal map from one frequency's samples (T, R) to the echoes between pairs of beams.

    Attributes:
        beams: The mixtures (B, E) of the elements that make them.
        pairs: The two beams of each value, (2, K).
        gains: How strongly the transmits excite each pair, (K,).
        sent: The mixtures (B, T) of the transmits that make the beams.
    """

    beams: Tensor
    pairs: Tensor
    gains: Tensor
    sent: Tensor

    @classmethod
    def of(cls, equation: Helmholtz, weights: Tensor) -> Compression:
        """From the elements' fields in the background, and the transmits' weights (T, E)."""
        fields = equation.pairing.whole(equation.element_slab()).flatten(1)
        beams, gains = reciprocal_mixing(fields @ fields.mH, weights)
        power = (beams @ fields).abs().square()
        # Waves that fade within a wavelength of the elements are strong, but show little.
        depths = equation.grid.axes["z"].to(power).repeat_interleave(equation.grid.size // equation.grid.shape[0])
        strengths = equation.shards.agree(gains**2 * ((power * depths**2) @ power.T))
        pairs = strengths.gt(WEAKEST_ROW * strengths.max()).nonzero().T
        return cls(beams, pairs, gains[pairs[0], pairs[1]], beams @ weights.mH)

    def thinned(self, share: float, seed: int) -> Compression:
        """With a share of the pairs. Frequencies so close that they need this see the same, so each takes others."""
        if share >= 1:
            return self
        order = torch.randperm(len(self.gains), device="cpu", generator=torch.Generator().manual_seed(seed))
        kept = order[: max(1, int(share * len(order)))].to(self.gains.device)
        return self._replace(pairs=self.pairs[:, kept], gains=self.gains[kept])

    def __call__(self, data: Tensor) -> Tensor:
        """The real parts and then the imaginary parts (..., 2 K) of the values of data (..., T, R)."""
        mixed, (i, j) = self.sent @ data @ self.beams.T, self.pairs
        values = (mixed[..., i, j] + (i != j) * mixed[..., j, i]) / self.gains
        return torch.cat([values.real, values.imag], -1)

    def noise(self, weights: Tensor) -> Tensor:
        """The covariance (2 K, 2 K) of the values that fit samples best which have these weights (T, R)."""
        i, j = self.pairs
        rows = (
            self.sent[i, :, None] * self.beams[j, None]
            + (i != j)[:, None, None] * self.sent[j, :, None] * self.beams[i, None]
        )
        rows = (rows * weights.sqrt()).flatten(1) / self.gains[:, None]
        information = (rows @ rows.mH).to(torch.complex128)
        information.diagonal().add_(UNMEASURED)
        inverse = torch.linalg.inv(information).to(rows.dtype)
        return torch.cat([torch.cat([inverse.real, -inverse.imag], 1), torch.cat([inverse.imag, inverse.real], 1)])


def run_length(row_bytes: int, device: torch.device) -> int:
    """Enough maps for a fast product with R, and no more than that unless they fit in a batch."""
    return max(PANEL, batch_size(row_bytes, device))


class Rows:
    """R x = compress(J x), on every rank, for maps x on a grid that holds what the band can see.

    A map has a channel for the speed, and may have a second for the density. A density echoes as a speed does, times
    -∇² / 4k². So only the rows for a speed without any density are stored.

    Args:
        compressions: One per frequency.
        fields: Likewise, solved at the medium about which J is taken.
        scales: The gain over the noise at each frequency, times the contrast of one unit of x, (F,).
        element_gains: (F, E).
        grid: Of the maps.
        density_ratio: The density that goes with the speed. None leaves the density out.

    Attributes:
        values: The stored rows, of shape (n, *grid).
        channels: C, how many the maps may have.
        sizes: How many rows each frequency has.
        run_length: How many maps go through R at a time.
    """

    def __init__(
        self,
        compressions: Sequence[Compression],
        fields: Sequence[Fields],
        scales: Tensor,
        element_gains: Tensor,
        grid: Grid,
        density_ratio: float | None,
    ) -> None:
        self.grid, self.compressions, self._ratio = grid, compressions, density_ratio
        self._scales, self._element_gains = scales, element_gains
        self.sizes = [2 * len(own.gains) for own in compressions]
        self.channels = 1 + (density_ratio is not None)
        self.values = scales.real.new_empty(sum(self.sizes), *grid.shape)
        length = run_length(self.values[0].nbytes, self.values.device)
        self.run_length = round(fields[0].helmholtz.shards.largest(length))  # ranks take the runs in turn
        densities = [1 / (4 * abs(own.helmholtz.wavenumber) ** 2) for own in fields]  # by frequency, and then by row
        self._densities = self.values.new_tensor(densities)
        self._row_densities = self.values.new_tensor(np.repeat(densities, self.sizes))
        for f, block in enumerate(self.values.split(self.sizes)):
            self._fill(block.unflatten(0, (2, -1)), compressions[f], fields[f], scales[f], element_gains[f])

    def _fill(
        self, block: Tensor, compression: Compression, fields: Fields, scale: Tensor, element_gains: Tensor
    ) -> None:
        """A row is the product of two beams' fields."""
        equation = fields.helmholtz
        beams = (compression.beams * element_gains) @ equation.pairing.unmixed(fields.slabs[0])
        beams = equation.pairing.whole(beams)
        axes = zip(self.grid.shape, equation.grid.shape, strict=True)
        to_grid = [resampling_matrix(*cells, block.dtype, block.device).T for cells in axes]
        sent = beams * (scale * equation.weight)
        for start in range(0, len(compression.gains), RUN):
            i, j, gains = (values[start : start + RUN] for values in (*compression.pairs, compression.gains))
            products = torch.view_as_real(sent[i].mul_(beams[j])).movedim(-1, 0).contiguous()
            block[:, start : start + RUN] = transform(products, to_grid).mul_(self._by_row(gains))

    def _by_row(self, values: Tensor) -> Tensor:
        return values.view(-1, *[1] * self.grid.ndim)

    def __len__(self) -> int:
        return len(self.values)

    def __call__(self, maps: Tensor, first: int = 0) -> Tensor:
        """R x (..., n) from the `first` row on, for maps (..., C or 1, *mesh) on any mesh over the domain."""
        speed, *densities = resample(maps, self.grid.shape).unbind(-1 - self.grid.ndim)
        densities += [self._ratio * speed] if self._ratio else []
        ends = list(accumulate(self.sizes))
        done = bisect(ends, first)  # frequencies
        seen = speed.expand(len(ends) - done, *speed.shape)
        if densities:
            bent = curvature(reduce(torch.add, densities), self.grid)
            seen = speed.addcmul(self._densities[done:].view(-1, *[1] * speed.ndim), bent)
        blocks = (self.values[start:stop].flatten(1) for start, stop in pairwise([first, *ends[done:]]))
        return torch.cat([row_products(*own) for own in zip(seen.flatten(-self.grid.ndim), blocks, strict=True)], -1)

    def elsewhere(self, maps: Tensor, fields: Sequence[Fields]) -> Tensor:
        """R x with the same rows of the Jacobian at another medium, which are made one frequency at a time."""
        each = zip(self.compressions, fields, self._scales, self._element_gains, strict=True)
        rows = (
            Rows([own], [solved], scale[None], gains[None], self.grid, self._ratio)
            for own, solved, scale, gains in each
        )
        return torch.cat([own(maps) for own in rows], -1)

    def adjoint(self, values: Tensor) -> Tensor:
        """Rᵀ values, of shape (..., C, *grid)."""
        both = matmul(torch.stack([values, values * self._row_densities][: self.channels]), self.values.flatten(1))
        return self._with_density(*both.unflatten(-1, self.grid.shape))

    def runs(self, channels: int = 2) -> Iterator[Tensor]:
        """R itself, in runs of rows (B, C, *grid). They have at least so many channels, if R has."""
        has_density, length = self.channels > 1 and (channels > 1 or self._ratio), self.run_length
        for plain, shares in zip(self.values.split(length), self._row_densities.split(length), strict=True):
            yield self._with_density(plain, plain * self._by_row(shares) if has_density else None)

    def _with_density(self, plain: Tensor, over_squares: Tensor | None = None) -> Tensor:
        """Back-projections (..., C, *grid), from those by the stored rows, and by the same over 4k²."""
        if over_squares is None:
            return plain.unsqueeze(-1 - self.grid.ndim)
        density = curvature(over_squares, self.grid)
        speed = plain.add(density, alpha=self._ratio) if self._ratio else plain
        return torch.stack([speed, density], -1 - self.grid.ndim)

    def turned(self, values: Tensor) -> Tensor:
        """R (j x) from R x."""
        halves = (block.tensor_split(2, -1) for block in values.split(self.sizes, -1))
        return torch.cat([part for real, imaginary in halves for part in (-imaginary, real)], -1)

    def compress(self, data: Tensor) -> Tensor:
        """The values (..., n) of data (..., F, T, R)."""
        return torch.cat([own(part) for own, part in zip(self.compressions, data.unbind(-3), strict=True)], -1)
