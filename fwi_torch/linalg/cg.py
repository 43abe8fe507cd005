"""Conjugate gradients that recycle their search space, for a run of right-hand sides under one operator."""

import math

import torch
from torch import Tensor

from fwi_torch.linalg.solution import LinearMap, Solution, ratio
from fwi_torch.parallel.sharding import Shards

LOOK_INTERVAL = 5  # products between two looks at the residual; each look stalls a GPU
LEAST_NEW = 100  # rounding errors, by which a direction must leave those searched


class ConjugateGradients:
    """Solves operator(x) = rhs for a real, symmetric, positive definite operator.

    Every direction is kept, so each solve starts from the best answer in all that earlier solves have searched.

    Args:
        operator: Maps a tensor shaped like `like` to another.
        preconditioner: Approximates its inverse.
        capacity: The operator products of all the solves together. Each stores two vectors.
        like: Gives the shape, dtype and device.
        batched: Whether the first axis holds separate systems, each with directions of its own.
        endless: Whether to go on past the capacity. The newest direction then takes the last one's place, which is
            deflated CG, and with a capacity of one plain CG.
    """

    def __init__(
        self,
        operator: LinearMap,
        preconditioner: LinearMap,
        capacity: int,
        like: Tensor,
        batched: bool = False,
        endless: bool = False,
    ) -> None:
        self._operator, self._preconditioner, self._shape, self._used = operator, preconditioner, like.shape, 0
        self._capacity, self._endless, batch = capacity, endless, like.shape[:batched]
        size = math.prod(like.shape[batched:])
        self._flat = (*batch, 1, size) if batched else (size,)
        self._directions, self._images = like.new_empty(2, *batch, capacity, size)

    @property
    def directions(self) -> Tensor:
        """Those searched so far by a single system, (count, *shape), orthonormal in the operator's inner product."""
        return self._directions[: self._used].unflatten(1, self._shape)

    def solve(self, rhs: Tensor, tolerance: float, max_iterations: int) -> Solution:
        """Stop at the first look that finds |rhs - operator(x)| / |rhs| within `tolerance`. Any stop is a descent step.

        Between two looks every shape is fixed, and no value reaches the host.
        """
        # A direction that is about to be dropped must not bend the first new one.
        count = first = min(self._used, self._capacity - self._endless)
        last = first + max_iterations if self._endless else min(first + max_iterations, self._capacity)
        residual, (directions, images) = rhs.reshape(self._flat), self._first(first)
        scale, amounts = _length(residual), residual @ directions.mT
        value, residual = amounts @ directions, residual - amounts @ images
        least = scale * max(tolerance / 2, torch.finfo(rhs.dtype).eps) if self._endless else scale
        while True:
            if self._endless:  # rounding leaves a little along the kept directions, which no new one could remove
                amounts = residual @ directions.mT
                value, residual = value + amounts @ directions, residual - amounts @ images
            # The operator may be a collective, so all ranks must stop together.
            shares = ratio(_length(residual), scale)
            worst = Shards.current().largest(float(shares if shares.numel() == 1 else shares.max()))
            if not worst > tolerance or count == last:
                return Solution(value.view_as(rhs), residual.view_as(rhs), worst, count - first)
            start, count = count, min(count + LOOK_INTERVAL, last)
            self._used = min(count, self._capacity)
            directions, images = self._first(self._used)
            directions[..., start:, :], images[..., start:, :] = 0, 0
            for row in (min(row, self._capacity - 1) for row in range(start, count)):
                # Past its tolerance a system of a batch would soon search mere rounding, and spoil its directions.
                unsolved = residual * (_length(residual) > least) if self._endless else residual
                direction, image = self._conjugate(unsolved, directions, images)
                directions[..., row : row + 1, :], images[..., row : row + 1, :] = direction, image
                amount = _dot(direction, residual)
                value, residual = value.addcmul(amount, direction), residual.addcmul(amount, image, value=-1)

    def _first(self, count: int) -> tuple[Tensor, Tensor]:
        return self._directions[..., :count, :], self._images[..., :count, :]

    def _conjugate(self, residual: Tensor, directions: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
        """The next direction and its image, both flat. They are zero once rounding is all that is left of it."""
        direction = wanted = self._preconditioner(residual.view(self._shape)).reshape(self._flat)
        for _ in range(2):  # once is not enough in single precision
            direction = direction - (images @ direction if images.ndim == 2 else direction @ images.mT) @ directions
        image = self._operator(direction.view(self._shape)).reshape(self._flat)
        is_new = _length(direction) > LEAST_NEW * torch.finfo(direction.dtype).eps * _length(wanted)
        if self._endless:  # where the operator is ill-conditioned, only the image shows what is left of the others
            overlaps = image @ directions.mT
            direction, image = direction - overlaps @ directions, image - overlaps @ images
            is_new &= _dot(direction, image) > _dot(overlaps, overlaps)
        length = ratio(is_new.to(direction), _dot(direction, image).clamp_min(0).sqrt())
        return direction * length, image * length


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.vecdot(left, right)[..., None]


def _length(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=-1, keepdim=True)
