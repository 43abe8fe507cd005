"""The Gauss-Newton Hessian Re(JᴴJ) as an explicit matrix over a chosen set of spatial modes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fwi_torch.linalg.products import add_gram, panels
from fwi_torch.linalg.spectral import sine_matrices, transform, used_orders
from fwi_torch.parallel.memory import batch_size
from fwi_torch.parallel.sharding import Shards
from fwi_torch.physics.density import cosine_tables
from fwi_torch.physics.jacobian import Fields, Jacobian

ROWS_PER_UPDATE = 512  # complex rows of J per matrix product


def hessian(jacobian: Jacobian, modes: Tensor, negligible: Tensor | float = 0.0) -> Tensor:
    """The lower triangle of Re(JᴴJ) for the real part of the contrast, of shape (M, M).

    Each rank holds the whole sum only in the panels that `cholesky` takes from it.

    Args:
        jacobian: J.
        modes: Flat indices (M,) into the mesh's DST coefficients.
        negligible: Rows of J whose squared norm is below it are left out.
    """
    mesh, shards = jacobian.mesh, jacobian.shards
    used, columns = used_orders(modes, mesh)
    matrix = jacobian.scale.real.new_zeros(len(modes), len(modes))
    for fields, (left, right, pairs) in zip(jacobian.fields, _factored_rows(jacobian, negligible), strict=True):
        grid, tie = fields.helmholtz.grid, None
        to_modes = sine_matrices(mesh, used, grid.shape, matrix)
        if jacobian.density_ratio:  # a change of speed brings a density, which echoes more the finer it is
            bases, squares = cosine_tables(grid, matrix.dtype, matrix.device)
            tie = bases, 1 + jacobian.density_ratio * squares / (4 * fields.helmholtz.wavenumber**2)
            to_modes = [to_mode @ basis.T for to_mode, basis in zip(to_modes, bases, strict=True)]
        for start in range(0, len(pairs[0]), ROWS_PER_UPDATE):
            block = tuple(values[start : start + ROWS_PER_UPDATE] for values in pairs)
            add_gram(matrix, _rows(left, right, block, tie, to_modes, columns).flatten(0, 1).T.contiguous())
    shards.sum_in_turn(panels(matrix))
    return matrix


def _factored_rows(jacobian: Jacobian, negligible: Tensor | float) -> list[tuple[Tensor, Tensor, tuple[Tensor, ...]]]:
    """`_own_rows` of every frequency. They come first, so that no rank waits for another between the long products."""
    scales, found = jacobian.scale.abs(), []
    # Even one masked sample rules reciprocity out, since the speckle's weights magnify any error in the Hessian.
    products = scales[:, :, :1] * (scales[:, :1] / scales[:, :1, :1])
    separable = jacobian.shards.agree(((products - scales).abs() < 1e-5 * scales).flatten(1).all(1)).tolist()
    for fields, weights, scale, splits in zip(jacobian.fields, jacobian.weights, scales, separable, strict=True):
        floor = negligible * (math.prod(jacobian.mesh) / fields.helmholtz.grid.size)
        found.append(_own_rows(fields, weights, scale * abs(jacobian.unit * fields.helmholtz.weight), floor, splits))
    return found


def _rows(
    left: Tensor,
    right: Tensor,
    pairs: tuple[Tensor, ...],
    tie: tuple[list[Tensor], Tensor] | None,
    to_modes: Sequence[Tensor],
    columns: Tensor,
) -> Tensor:
    """Real and imaginary parts of the modes of gain · left[i] · right[j], of shape (2, pairs, M).

    `tie` holds cosine bases, and the factor of each cosine.
    """
    batch = batch_size(left[0].nbytes, left.device)
    parts = []
    for i, j, gain in zip(*(values.split(batch) for values in pairs), strict=True):
        products = left[i].mul_(right[j])
        products = products if tie is None else transform(products, tie[0]).mul_(tie[1])
        products = torch.view_as_real(products).movedim(-1, 0).contiguous()
        parts.append(transform(products, to_modes).flatten(2).index_select(2, columns).mul_(gain[:, None]))
    return torch.cat(parts, dim=1)


def _own_rows(
    fields: Fields, weights: Tensor, scale: Tensor, floor: Tensor | float, separable: bool
) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
    """This rank's share of a set of rows gain · left[i] · right[j] whose Gram matrix is that of one frequency.

    `separable` says that the scale is a factor per transmit times one per receiver.
    """
    pairing, shards, (sources, receivers) = fields.helmholtz.pairing, fields.helmholtz.shards, fields.slabs
    is_reciprocal, sources = receivers is sources, pairing.unmixed(sources)
    if is_reciprocal and separable:
        per_transmit, per_receiver = scale[:, :1], scale[0] / scale[0, 0]
        # A receiver's factor goes into its field, and so must come out of its transmit weights.
        sources = sources * per_receiver[:, None]
        mixing, gains = reciprocal_mixing(shards.sum(sources @ sources.mH), weights * per_transmit / per_receiver)
        left = right = mixing @ sources
    else:
        left, right, gains = weights @ sources, sources if is_reciprocal else pairing.unmixed(receivers), scale
    # The floor is part of the sum, so that every rank keeps the same rows.
    excess = shards.sum(gains**2 * (left.abs().square() @ right.abs().square().T) - floor / shards.size)
    i, j = excess.gt(0).nonzero()[shards.rank :: shards.size].T
    left, right = [pairing.whole(left)] * 2 if left is right else map(pairing.whole, (left, right))
    return left, right, (i, j, gains[i, j])


def reciprocal_mixing(gram: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """A mixing M of the fields P, and gains g, with |W P diag(a) Pᵀ|² = Σ_{i ≤ j} g_ij² |(M P)_i diag(a) (M P)_jᵀ|².

    `gram` is P Pᴴ. The fields span few dimensions at low frequencies, and reciprocity makes (i, j) and (j, i) one row.
    """
    wide = torch.complex128
    strengths, mixtures = torch.linalg.eigh(gram.to(wide))
    strengths = Shards.current().agree(strengths)  # else rounding could give the ranks different counts
    mixtures = mixtures[:, strengths > strengths[-1] * 10 * torch.finfo(gram.dtype).eps]
    sent = weights.to(wide) @ mixtures
    powers, rotation = torch.linalg.eigh(sent.mH @ sent)
    powers = powers * (powers > powers[-1:] * 10 * torch.finfo(wide).eps)  # no transmit reaches the others
    squares = (powers[:, None] + powers).triu() - powers.diag()
    # Every rank must use the same mixtures, or their shares of the rows would not add up.
    mixing = Shards.current().agree((mixtures @ rotation).mH.to(gram.dtype))
    return mixing, squares.sqrt().to(gram.real.dtype)
