"""The Gauss-Newton Hessian Re(JᴴJ) as an explicit matrix over a chosen set of spatial modes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from fwi_torch.physics.jacobian import Fields, Jacobian
from fwi_torch.resources import batch_size
from fwi_torch.sharding import Shards
from fwi_torch.spectral import resampling_matrix, transform

ROWS_PER_UPDATE = 512  # complex rows of J per matrix product
PANEL = 768  # columns per block; only the lower triangle of blocks is formed
NEARLY_FULL = 0.9  # a mask this full is ignored, which overstates the curvature a little and so is safe


@dataclass(frozen=True, eq=False)
class Modes:
    """Some coefficients of maps (2, *mesh) in a separable orthonormal basis.

    Attributes:
        basis: One matrix (modes, cells) per axis of the mesh.
        indices: Sorted flat indices into the coefficients, which have the maps' shape.
    """

    basis: Sequence[Tensor]
    indices: Tensor

    def __len__(self) -> int:
        return len(self.indices)


def hessian(jacobian: Jacobian, modes: Modes, negligible: float = 0.0) -> Tensor:
    """Re(JᴴJ) over the modes, of shape (M, M) on every rank. Only its lower triangle is meaningful.

    Rows of J whose squared norm is below `negligible` are left out.
    """
    channel, *position = torch.unravel_index(modes.indices, (2, *jacobian.mesh))
    real_modes = int((channel == 0).sum())
    # Each axis is transformed only to the modes that some chosen coefficient uses.
    used = [axis.unique(return_inverse=True) for axis in position]
    columns = torch.zeros_like(channel)
    for orders, inverse in used:
        columns = columns * len(orders) + inverse
    matrix = jacobian.scale.real.new_zeros(len(modes), len(modes))
    for fields, weights, scale in zip(jacobian.fields, jacobian.weights, jacobian.scale, strict=True):
        grid = fields.helmholtz.grid
        to_modes = [
            basis[orders] @ resampling_matrix(basis.shape[1], cells, matrix.dtype, matrix.device).T
            for basis, (orders, _), cells in zip(modes.basis, used, grid.shape, strict=True)
        ]
        scale = (scale * jacobian.unit * fields.helmholtz.weight).abs()
        floor = negligible * modes.basis[0].new_tensor(jacobian.mesh).prod() / grid.size
        for left, right, pairs in _row_blocks(fields, weights, scale, floor):
            real, imaginary = _rows(left, right, pairs, to_modes, columns)
            rows = torch.cat([real, imaginary])
            # A change of attenuation is j times a change of speed.
            rows[:, real_modes:] = torch.cat([-imaginary[:, real_modes:], real[:, real_modes:]])
            for start in range(0, len(modes), PANEL):
                matrix[start:, start : start + PANEL].addmm_(rows[:, start:].T, rows[:, start : start + PANEL])
    return jacobian.fields[0].helmholtz.shards.sum(matrix)


def _rows(
    left: Tensor, right: Tensor, pairs: tuple[Tensor, ...], to_modes: Sequence[Tensor], columns: Tensor
) -> Tensor:
    """Real and imaginary parts of the modes of gain · left[i] · right[j], of shape (2, pairs, M)."""
    batch = batch_size(left[0].nbytes, left.device)
    parts = []
    for i, j, gain in zip(*(values.split(batch) for values in pairs), strict=True):
        products = torch.view_as_real(left[i].mul_(right[j])).movedim(-1, 0).contiguous()
        parts.append(transform(products, to_modes).flatten(2).index_select(2, columns).mul_(gain[:, None]))
    return torch.cat(parts, dim=1)


def _row_blocks(
    fields: Fields, weights: Tensor, scale: Tensor, floor: Tensor
) -> Iterator[tuple[Tensor, Tensor, tuple[Tensor, ...]]]:
    """This rank's share of a set of rows gain · left[i] · right[j] whose Gram matrix is that of one frequency."""
    helmholtz, shards = fields.helmholtz, fields.helmholtz.shards
    sources = shards.gather(fields.sources, helmholtz.elements).flatten(1)
    if fields.receivers is fields.sources and (scale > 0).float().mean() > NEARLY_FULL:
        left, gains = _reciprocal_rows(sources, weights * scale.amax(1, keepdim=True))
        right = left
    else:
        left, gains = weights @ sources, scale
        right = shards.gather(fields.receivers, helmholtz.elements).flatten(1)
    energy = gains**2 * (left.abs().square() @ right.abs().square().T)
    i, j = shards.agree(energy).gt(floor).nonzero().T
    own = shards.part(len(i))
    left, right = (values.unflatten(1, helmholtz.grid.shape) for values in (left, right))
    for start in range(own.start, own.stop, ROWS_PER_UPDATE):
        part = slice(start, min(start + ROWS_PER_UPDATE, own.stop))
        yield left, right, (i[part], j[part], gains[i[part], j[part]])


def _reciprocal_rows(fields: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Mixtures B of the fields, and gains g, with |W P diag(a) Pᵀ|² = Σ_{i ≤ j} g_ij² |B_i diag(a) B_jᵀ|².

    The fields span few dimensions at low frequencies, and reciprocity makes (i, j) and (j, i) one row.
    """
    wide = torch.complex128
    strengths, mixtures = torch.linalg.eigh((fields @ fields.mH).to(wide))
    mixtures = mixtures[:, strengths > strengths[-1] * 10 * torch.finfo(fields.dtype).eps]
    sent = weights.to(wide) @ mixtures
    powers, rotation = torch.linalg.eigh(sent.mH @ sent)
    powers = powers.clamp_min(0)
    squares = (powers[:, None] + powers).triu() - powers.diag()
    # Every rank must use the same mixtures, or their shares of the rows would not add up.
    mixing = Shards.current().agree((mixtures @ rotation).mH.to(fields.dtype))
    return mixing @ fields, squares.sqrt().to(fields.real.dtype)
