"""What all kinds of region share: the quadrature of a boundary, and the form of a prior on its parameters.

Lengths are in cells of the mesh, counted so that cell i has its centre at i + 1. Amplitudes are contrasts in units of
the typical one. Parameters have the shape (..., P), in float64, and begin with the amplitudes of speed and density.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fwi_torch.core.tensors import making_constants

SPEED_JUMP, DENSITY_JUMP = range(2)
JUMP_SCALES = (1.0, 0.7)  # prior deviations of the two: soft tissues differ a little less in density than in speed
ABSENT = (0.15, 0.03)  # the scales of the Cauchy priors on a density and on a capsule, which a region may well lack
# Faster tissue is denser as a rule. Opposite jumps hardly echo, so nothing else would bound them: the cost grows
# with the fourth power of their product over this one, which is that of 50 m/s and 5% of density.
OPPOSED = 0.65
INNER = slice(2, -2)  # of `midpoints`


class Boundary(NamedTuple):
    """Quadrature of a region's boundary. In 3D its points come in runs of `samples` that share one y.

    Attributes:
        sides: Curves (..., S, n, 2) or sheets (..., S, m, n, 3), with the outer `midpoints` unless they are closed.
        jumps: Across the sides. They broadcast to (..., 2, S, points of one side), for speed and density.
        closed: Whether the curves are rings.
    """

    sides: Tensor
    jumps: Tensor
    closed: bool = False

    def points(self) -> Tensor:
        """(..., n, ndim)."""
        return self._inner.flatten(-3, -2)

    def jump(self) -> Tensor:
        """The jumps in speed and in density at each point, (..., 2, n)."""
        lead = self.sides.ndim - self.sides.shape[-1]
        count = math.prod(size - 4 * (not self.closed) for size in self.sides.shape[lead:-1])
        return self.jumps.expand(*self.sides.shape[: lead - 1], 2, self.sides.shape[lead - 1], count).flatten(-2)

    def areas(self) -> Tensor:
        """The outward area vectors, (..., n, ndim)."""
        if (sides := self.sides).shape[-1] == 2:
            return area_vectors(sides, self.closed).flatten(-3, -2)
        down, across = (_stencil(count - 4, False, sides.device) for count in sides.shape[-3:-1])
        slopes = torch.einsum("im,...mnc->...inc", down, sides[..., INNER, :]), across @ sides[..., INNER, :, :]
        return torch.linalg.cross(*slopes).flatten(-4, -2)

    @property
    def _inner(self) -> Tensor:
        if self.sides.shape[-1] == 3:
            return self.sides[..., INNER, INNER, :].flatten(-3, -2)
        return self.sides if self.closed else self.sides[..., INNER, :]


class ShapePrior(NamedTuple):
    """A prior at some parameters: its negative logarithm (...), and a quadratic (..., P) that touches it there."""

    cost: Tensor
    offset: Tensor
    precision: Tensor


def heavy_tailed(
    values: Tensor, mean: tuple[float, ...], scale: tuple[float, ...], groups: int, optional: range
) -> ShapePrior:
    """Gaussian in the first parameters, and heavy-tailed in the rest, which are taken `groups` at a time.

    The `optional` amplitudes are heavy-tailed too, since a wrong speed could hide behind Gaussian ones.
    """
    centre, firmness, grouping, powers = _terms(values.shape[-1], mean, scale, groups, optional, values.device)
    offset = values - centre
    squares = offset.square()
    energies = (squares @ grouping).add_(1)
    precision = ((powers / energies) @ grouping.T).add_(firmness)
    jumps = (..., slice(DENSITY_JUMP + 1))
    opposed = (offset[jumps].prod(-1) / -OPPOSED).relu_() ** 4
    precision[jumps].addcdiv_(opposed[..., None], squares[jumps].clamp_min(ABSENT[-1] ** 2), value=4)
    return ShapePrior(opposed.add_(squares @ firmness + energies.log_() @ powers, alpha=0.5), offset, precision)


@lru_cache(maxsize=32)
@making_constants()
def _terms(
    count: int, mean: tuple[float, ...], scale: tuple[float, ...], groups: int, optional: range, device: torch.device
) -> list[Tensor]:
    """The means and precisions (P,), the matrix (P, K) that sums squares into K heavy tails, and their powers (K,)."""
    eye, sparse = np.eye(count), count - len(mean)
    grouped = eye[:, len(mean) :].reshape(count, sparse // groups, groups).sum(2)
    grouping = np.hstack([eye[:, optional] / np.square(ABSENT[: len(optional)]), grouped])
    powers = [2.0] * len(optional) + [groups] * (sparse // groups)
    terms = np.pad(mean, (0, sparse)), np.pad(np.power(scale, -2.0), (0, sparse)), grouping, powers
    return [torch.tensor(own, dtype=torch.float64, device=device) for own in terms]


@lru_cache(maxsize=64)
@making_constants()
def _stencil(count: int, closed: bool, device: torch.device) -> Tensor:
    """Slopes per step: exact ones round a ring of `count` points, or of fourth order at the inner `midpoints`."""
    if closed:
        turns = 2j * math.pi * torch.fft.fftfreq(count, dtype=torch.float64, device="cpu")
        index = torch.arange(count, device="cpu")
        return torch.fft.ifft(turns).real[index[:, None] - index].to(device)
    eye = torch.eye(count + 4, dtype=torch.float64, device="cpu")
    return ((8 * (eye[3:-1] - eye[1:-3]) - (eye[4:] - eye[:-4])) / 12).to(device)


@lru_cache(maxsize=256)
@making_constants()
def constant(values: tuple[Any, ...], device: torch.device) -> Tensor:
    """Numbers in float64 on a device, copied there once."""
    return torch.tensor(values, dtype=torch.float64, device=device)


@lru_cache(maxsize=16)
@making_constants()
def _turning(count: int, closed: bool, device: torch.device) -> Tensor:
    """Takes a curve's points, in one row, to its tangents turned outward."""
    return torch.kron(_stencil(count, closed, device).T.contiguous(), constant(((0, -1), (1, 0)), device))


def area_vectors(curves: Tensor, closed: bool) -> Tensor:
    """The area vectors of curves (..., n, 2)."""
    matrix = _turning(curves.shape[-2] - 4 * (not closed), closed, curves.device)
    return (curves.flatten(-2) @ matrix).unflatten(-1, (-1, 2))


@lru_cache(maxsize=64)
@making_constants()
def midpoints(count: int, device: torch.device) -> Tensor:
    """Midpoints of `count` equal parts of 0 to 1, and two more beyond each end."""
    return (torch.arange(-2, count + 2, dtype=torch.float64, device=device) + 0.5) / count
