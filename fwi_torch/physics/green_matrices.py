"""A convolution with an even kernel by matrix products, which beat FFTs on short axes.

An even kernel keeps a map's parity about the centre of each axis. So a map is folded into its 2^ndim even and odd
parts, which are half as long. All axes but the shortest are then expanded in cosines or sines, in which the kernel is
diagonal. Along the shortest it is applied as it is, so that axis needs no padding.
"""

from __future__ import annotations

import itertools
import math
from functools import cached_property, reduce

import torch
from torch import Tensor

from fwi_torch.core.tensors import making_constants
from fwi_torch.linalg.spectral import along, transform
from fwi_torch.parallel.memory import batch_size


def operations(shape: tuple[int, ...]) -> int:
    """Floating-point operations per cell and source."""
    *expanded, shortest = sorted(shape, reverse=True)
    return sum(8 * 2**rank * cells for rank, cells in enumerate(expanded)) + 4 * 2 ** len(expanded) * shortest


class MatrixConvolution:
    """Takes batches (batch, *shape), for a `kernel` of that shape which holds the offsets from zero up."""

    def __init__(self, kernel: Tensor, dtype: torch.dtype, device: torch.device) -> None:
        order = sorted(range(kernel.ndim), key=lambda axis: -kernel.shape[axis])
        cells = torch.arange(kernel.numel(), device="cpu").view(kernel.shape).permute(order)
        kernel, real = kernel.permute(order), dtype.to_real()
        *self._sizes, shortest = kernel.shape

        # Each corner's cells, counted from the border toward the centre. A middle cell belongs to both of its sides.
        inward = tuple(slice((size + 1) // 2) for size in cells.shape)
        sides = itertools.product((False, True), repeat=cells.ndim)
        corners = torch.stack([cells.flip([axis for axis, far in enumerate(side) if far])[inward] for side in sides])
        self._corners = corners.flatten(1)[:, None].to(device)
        self._places = corners.flatten().argsort(stable=True)[_first_of_each(corners)].to(device)
        self._signs = reduce(torch.kron, [torch.tensor([[1, 1], [1, -1]], dtype=real, device=device)] * cells.ndim)

        # Per axis and parity: to the waves and back.
        self._waves = [
            [((wave * _shares(size)).to(device, real), wave.T.to(device, real)) for wave in _waves(size)]
            for size in self._sizes
        ]
        amounts = transform(kernel.movedim(-1, 0).contiguous(), [_cosine_series(size) for size in self._sizes])
        self._amounts, self._half = amounts.flatten(1).T.to(device, dtype) / 2, (shortest + 1) // 2

    @cached_property
    @making_constants()
    def _blocks(self) -> tuple[Tensor, Tensor]:
        """Along the shortest axis, for its even and its odd part: the kernel from a cell and from its mirror image."""
        amounts, half = self._amounts, self._half
        near = torch.cat([amounts[:, 1:half].flip(1), amounts[:, :half]], 1).unfold(1, half, 1).flip(1)
        mirrored = amounts.flip(1)[:, : 2 * half - 1].unfold(1, half, 1)
        blocks = near + mirrored, near.sub_(mirrored)
        if amounts.shape[1] % 2:  # the middle cell is its own mirror image
            for own in blocks:
                own[..., -1] /= 2
        return blocks

    def rest(self) -> None:
        """Free the blocks until the next call, if they are large. In 3D they take as much as twenty fields."""
        if batch_size(self._amounts.nbytes * self._half, self._amounts.device) == 1:
            vars(self).pop("_blocks", None)

    def __call__(self, sources: Tensor) -> Tensor:
        batch, corners = len(sources), len(self._signs)
        values = sources.resolve_conj().flatten(1).expand(corners, -1, -1)
        values = self._signs @ torch.view_as_real(values.gather(2, self._corners.expand(-1, batch, -1))).flatten(1)
        for parts, blocks in zip(values.view(corners // 2, 2, -1).unbind(1), self._blocks, strict=True):
            # All parts and sources are the rows of one product with a block, so a narrow batch is fast too.
            self._sum_up(self._expanded(parts, batch).bmm(blocks.mT), parts)
        values = torch.view_as_complex((self._signs @ values).view(-1, batch, self._half, 2))
        return values.transpose(0, 1).flatten(1).gather(1, self._places.expand(batch, -1)).view(sources.shape)

    def _expanded(self, parts: Tensor, batch: int) -> Tensor:
        """From flat parts, each laid out as (batch, *halves), to their waves: (waves, parts · batch, shortest half)."""
        rows = parts.new_empty(len(parts), batch * math.prod(self._sizes[:-1]), self._sizes[-1], 2 * self._half)
        for part, waves, own in zip(parts, itertools.product(*self._waves), rows, strict=True):
            values = part.view(batch, *(there.shape[1] for there, _ in waves), -1)
            for axis, (there, _) in enumerate(waves[:-1], 1 - values.ndim):
                values = along(axis, there, values)
            torch.bmm(waves[-1][0].expand(len(own), -1, -1), values.flatten(0, -3), out=own)
        return torch.view_as_complex(rows.view(len(parts) * batch, -1, self._half, 2)).transpose(0, 1)

    def _sum_up(self, rows: Tensor, parts: Tensor) -> None:
        """The way back, into `parts`. The batch's axis then stands just before the shortest."""
        by_part = torch.view_as_real(rows).view(*self._sizes, len(parts), -1).unbind(-2)
        for part, waves, values in zip(parts, itertools.product(*self._waves), by_part, strict=True):
            for axis in range(-2, -values.ndim, -1):
                values = along(axis, waves[axis + 1][1], values)
            torch.mm(back := waves[0][1], values.flatten(1), out=part.view(len(back), -1))


def _first_of_each(values: Tensor) -> Tensor:
    """Where each of 0, 1, 2, ... first stands among the sorted values."""
    counts = values.flatten().bincount()
    return counts.cumsum(0) - counts


def _angles(size: int) -> Tensor:
    return math.pi / size * (torch.arange(size, dtype=torch.float64, device="cpu")[:, None] + 0.5)


def _cosine_series(size: int) -> Tensor:
    """From a kernel's values at the offsets n to its amounts of cos(angle · n)."""
    offsets = torch.arange(size, device="cpu")
    return (_angles(size) * offsets).cos() * (1 + (offsets > 0)) / size


def _waves(size: int) -> tuple[Tensor, Tensor]:
    """The cosines and the sines about the centre on one side of it, each of shape (size, half of it)."""
    phases = _angles(size) * (torch.arange((size + 1) // 2, dtype=torch.float64, device="cpu") - (size - 1) / 2)
    return phases.cos(), phases.sin()


def _shares(size: int) -> Tensor:
    """Of each cell in the sum over both sides, which counts a middle cell twice."""
    return 1 - (2 * torch.arange((size + 1) // 2, device="cpu") == size - 1).double() / 2
