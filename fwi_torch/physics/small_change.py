"""From a small change of the medium to the contrast that each frequency sees: `local_contrast` to first order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.grid import Grid
from fwi_torch.core.tensors import making_constants
from fwi_torch.linalg.spectral import cosine_basis, mixed, transform
from fwi_torch.physics.density import cosine_tables
from fwi_torch.physics.helmholtz import Helmholtz
from fwi_torch.physics.unknowns import DENSITY, NAMES, completed, contrast_of, log_density_of, stacked


class _Sampling(NamedTuple):
    """Some cells of one grid, which lie in a run of its layers in depth.

    Attributes:
        box: The cosines that the grid shares with the mesh.
        matrices: Their values in those layers, by axis.
        curvature: -q² / 2k0² of each.
        margins: The cells of the layers that lie before and after the wanted ones.
    """

    box: tuple[slice, ...]
    matrices: list[Tensor]
    curvature: Tensor
    margins: tuple[int, int]


class SmallChange:
    """x ↦ m + ∇² ln ρ / 2k0² on this rank's cells of each equation's grid, through the cosines of the mesh.

    `unit` and `density_ratio` are those of `unknowns`, and `like` gives the real dtype and the device.
    """

    def __init__(
        self,
        equations: Sequence[Helmholtz],
        mesh: tuple[int, ...],
        unit: float,
        density_ratio: float | None,
        like: Tensor,
    ) -> None:
        self._unit, self._ratio, self._shards = unit, density_ratio, equations[0].shards
        self._maps = DENSITY if density_ratio is None else len(NAMES)  # how many count
        self.cells = [own.pairing.own_cells for own in equations]
        self._samplings = [
            _sampling(mesh, own.grid, cells.start, cells.stop, own.wavenumber, like.dtype, like.device)
            for own, cells in zip(equations, self.cells, strict=True)
        ]
        self._orders = [max(own.box[axis].stop for own in self._samplings) for axis in range(len(mesh))]
        bases = cosine_tables(Grid(equations[0].grid.domain, mesh), like.dtype, like.device)[0]
        self._bases = [basis[:count] for basis, count in zip(bases, self._orders, strict=True)]

    def __call__(self, change: Tensor) -> tuple[Tensor, ...]:
        """The flat, complex contrasts, of a change (unknowns, *mesh)."""
        cosines = transform(change[: self._maps], self._bases)
        contrast, log_density = contrast_of(cosines, self._unit), log_density_of(cosines, self._unit, self._ratio)
        found = []
        for box, (down, *across), curvature, (before, after) in self._samplings:
            seen = contrast[box] if log_density is None else contrast[box].addcmul(curvature, log_density[box])
            layers = transform(mixed(down, seen), across).flatten()
            found.append(layers[before : len(layers) - after])
        return tuple(found)

    def adjoint(self, gradients: Sequence[Tensor]) -> Tensor:
        """The gradient by the change, from every rank's gradients by its contrasts."""
        by_contrast, by_density = gradients[0].new_zeros(2, *self._orders)
        for (box, (down, *across), curvature, margins), own in zip(self._samplings, gradients, strict=True):
            layers = (pad(own, margins) if any(margins) else own).view(len(down), *map(len, across))
            cosines = mixed(down.T, transform(layers, [matrix.T for matrix in across]))
            by_contrast[box].add_(cosines, alpha=self._unit)
            if self._ratio is not None:
                by_density[box].addcmul_(curvature.conj(), cosines, value=-self._unit / 2)
        speed = by_contrast.real.add(by_density.real, alpha=self._ratio or 0.0)
        medium = stacked(speed=speed, loss=by_contrast.imag, density=by_density.real)
        return completed(transform(self._shards.sum(medium[: self._maps]), [basis.T for basis in self._bases]))


class AtNoChange(torch.autograd.Function):
    """A `SmallChange` at zero, where it is zero. Only its derivatives do any work."""

    @staticmethod
    def forward(origin: Tensor, small: SmallChange) -> tuple[Tensor, ...]:
        return tuple(origin.new_zeros(own.stop - own.start, dtype=origin.dtype.to_complex()) for own in small.cells)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, SmallChange], output: tuple[Tensor, ...]) -> None:
        ctx.small = inputs[1]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, ...]:
        return ctx.small(tangents[0])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return ctx.small.adjoint(gradients), None


@lru_cache(maxsize=64)
@making_constants()
def _sampling(
    mesh: tuple[int, ...],
    grid: Grid,
    start: int,
    stop: int,
    wavenumber: complex,
    dtype: torch.dtype,
    device: torch.device,
) -> _Sampling:
    box = tuple(slice(min(sizes)) for sizes in zip(mesh, grid.shape, strict=True))
    matrices = [
        (cosine_basis(cells, shared.stop).T * math.sqrt(cells / fine)).to(device, dtype)
        for cells, fine, shared in zip(grid.shape, mesh, box, strict=True)
    ]
    layer = grid.size // grid.shape[0]
    matrices[0] = matrices[0][start // layer : math.ceil(stop / layer)]
    curvature = cosine_tables(grid, dtype, device)[1][box] * (-0.5 / wavenumber**2)
    return _Sampling(box, matrices, curvature, (start % layer, -stop % layer))
