"""J as an explicit real matrix R, with one row for each value that the data independently hold.

Reciprocity and the few dimensions that the fields span make these far fewer than the samples. Each frequency's rows
stay on its own grid, so no mode is cut off: a smooth change, which the data hardly see, would else seem visible.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.products import row_products
from fwi_torch.linalg.spectral import resample, resampling_matrix, transform
from fwi_torch.physics.density import cosine_tables
from fwi_torch.physics.hessian import reciprocal_mixing
from fwi_torch.physics.jacobian import Fields, Jacobian

RUN = 256  # rows at a time


class _Block(NamedTuple):
    """One frequency's rows gain · B_i B_j, for mixtures B of the elements' fields, and their way from the data."""

    mixing: Tensor
    pairs: tuple[Tensor, Tensor]
    gains: Tensor
    phases: Tensor
    transmits: Tensor
    receivers: Tensor

    def rows(self, fields: Fields) -> Tensor:
        """The real parts and then the imaginary parts, (2 * pairs, *grid)."""
        mixed = self.mixing @ _all_sources(fields)
        rows = self.gains.new_empty(2, len(self.gains), mixed.shape[1])
        for start in range(0, len(self.gains), RUN):
            part = slice(start, start + RUN)
            products = mixed[self.pairs[0][part]].mul_(mixed[self.pairs[1][part]])
            torch.mul(torch.view_as_real(products).movedim(-1, 0), self.gains[part, None], out=rows[:, part])
        return rows.reshape(-1, *fields.helmholtz.grid.shape)

    def compress(self, data: Tensor) -> Tensor:
        mixed = self.transmits @ (self.phases * data) @ self.receivers
        i, j = self.pairs
        values = (mixed[..., i, j] + (i != j) * mixed[..., j, i]) / self.gains
        return torch.cat([values.real, values.imag], -1)


def _all_sources(fields: Fields) -> Tensor:
    return fields.helmholtz.shards.gather(fields.sources, fields.helmholtz.elements).flatten(1)


def _block(fields: Fields, weights: Tensor, scale: Tensor, floor: float) -> _Block:
    per_transmit, per_receiver = scale.abs()[:, :1], (scale[0] / scale[0, 0]).abs()
    sources, sent = _all_sources(fields) * per_receiver[:, None], weights * per_transmit / per_receiver
    mixing, gains = reciprocal_mixing(sources @ sources.mH, sent)
    power = (mixing @ sources).abs().square()
    i, j = fields.helmholtz.shards.agree(gains**2 * (power @ power.T)).gt(floor).nonzero().T
    return _Block(mixing * per_receiver, (i, j), gains[i, j], scale.sgn().conj(), mixing @ sent.mH, mixing.T)


class Rows:
    """R x = compress(J x), on every rank. White noise in the data stays white.

    Args:
        jacobian: J, without a mask and not hybrid.
        negligible: Rows whose squared norm on the mesh is below it are left out.

    Attributes:
        shape: The finest of the frequencies' grids.
        sizes: How many rows each frequency has.
    """

    def __init__(self, jacobian: Jacobian, negligible: float) -> None:
        cells, self._blocks = torch.Size(jacobian.mesh).numel(), []
        for fields, weights, scale in zip(jacobian.fields, jacobian.weights, jacobian.scale, strict=True):
            floor = negligible * cells / fields.helmholtz.grid.size
            self._blocks.append(_block(fields, weights, scale * jacobian.unit * fields.helmholtz.weight, floor))
        self._rows = [block.rows(fields) for block, fields in zip(self._blocks, jacobian.fields, strict=True)]
        self.sizes = [len(rows) for rows in self._rows]
        self._wavenumbers = [abs(fields.helmholtz.wavenumber) for fields in jacobian.fields]
        self.shape = tuple(max((rows.shape[1:] for rows in self._rows), key=torch.Size.numel))

    def __call__(self, maps: Tensor, elsewhere: Jacobian | None = None) -> Tensor:
        """R x (B, n) for real maps (B, *mesh); or the same rows of the Jacobian at another medium."""
        blocks = self._rows if elsewhere is None else map(_Block.rows, self._blocks, elsewhere.fields)
        return torch.cat([_times(rows, maps) for rows in blocks], 1)

    def with_density(self, grid: Grid) -> Tensor:
        """The rows for a speed and for a density in each cell of another grid, (n, 2, *grid.shape)."""
        like = self._rows[0].dtype, self._rows[0].device
        (bases, squares), parts = cosine_tables(grid, *like), []
        for rows, wavenumber in zip(self._rows, self._wavenumbers, strict=True):
            axes = zip(bases, grid.shape, rows.shape[1:], strict=True)
            cosines = transform(rows, [basis @ resampling_matrix(cells, own, *like).T for basis, cells, own in axes])
            both = torch.stack([cosines, cosines * (squares / (4 * wavenumber**2))], 1)
            parts.append(transform(both, [basis.T for basis in bases]))
        return torch.cat(parts)

    def turned(self, values: Tensor) -> Tensor:
        """R (j x) from R x."""
        halves = (block.tensor_split(2, -1) for block in values.split(self.sizes, -1))
        return torch.cat([part for real, imaginary in halves for part in (-imaginary, real)], -1)

    def compress(self, data: Tensor) -> Tensor:
        """The values (..., n) of data (..., F, T, R)."""
        return torch.cat([block.compress(part) for block, part in zip(self._blocks, data.unbind(-3), strict=True)], -1)

    def adjoint(self, values: Tensor) -> Tensor:
        """Rᵀ values, on the grid of `shape`."""
        parts = zip(values.split(self.sizes), self._rows, strict=True)
        return torch.stack([self._spread(torch.tensordot(part, rows, 1)) for part, rows in parts]).sum(0)

    def covariance(self, variance: Tensor) -> Tensor:
        """The lower triangle of R diag(variance) Rᵀ, for a variance per cell on the grid of `shape`."""
        matrix, done = variance.new_zeros(sum(self.sizes), sum(self.sizes)), 0
        for index, rows in enumerate(self._rows):
            for start in range(0, len(rows), RUN):
                weighted = self._spread(rows[start : start + RUN]) * variance
                earlier = [*self._rows[:index], rows[: start + RUN]]
                products = torch.cat([_times(other, weighted) for other in earlier], 1)
                matrix[done : done + len(products), : products.shape[1]] = products
                done += len(products)
        return matrix

    def _spread(self, rows: Tensor) -> Tensor:
        """The transpose of resampling from the finest grid."""
        own = rows.shape[-len(self.shape) :]
        return resample(rows, self.shape) * (own.numel() / torch.Size(self.shape).numel())


def _times(rows: Tensor, maps: Tensor) -> Tensor:
    return row_products(resample(maps, rows.shape[1:]).flatten(1), rows.flatten(1))
