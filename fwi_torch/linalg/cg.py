"""Conjugate gradients that recycle their search space, for a run of right-hand sides under one operator."""

import torch
from torch import Tensor

from fwi_torch.linalg.solution import LinearMap, Solution, ratio
from fwi_torch.sharding import Shards


class ConjugateGradients:
    """Solves operator(x) = rhs for a real, symmetric, positive definite operator.

    Every direction is kept, so each solve starts from the best answer in all that earlier solves have searched.

    Args:
        operator: Maps a tensor shaped like `like` to another.
        preconditioner: Approximates its inverse.
        capacity: The operator products of all the solves together. Each stores two vectors.
        like: Gives the shape, dtype and device.
    """

    def __init__(self, operator: LinearMap, preconditioner: LinearMap, capacity: int, like: Tensor) -> None:
        self._operator, self._preconditioner, self._shape, self._used = operator, preconditioner, like.shape, 0
        self._directions, self._images = like.new_empty(2, capacity, like.numel())

    @property
    def directions(self) -> Tensor:
        """Those searched so far, (count, *shape), orthonormal in the operator's inner product."""
        return self._directions[: self._used].unflatten(1, self._shape)

    def solve(self, rhs: Tensor, tolerance: float, max_iterations: int) -> Solution:
        """Stop once |rhs - operator(x)| / |rhs| is within `tolerance`. An early stop is still a descent step."""
        scale, first = rhs.norm(), self._used
        amounts = self._directions[:first] @ rhs.flatten()
        value, residual = amounts @ self._directions[:first], rhs.flatten() - amounts @ self._images[:first]
        last = min(first + max_iterations, len(self._directions))
        # The operator may be a collective, so all ranks must stop together.
        while (
            worst := Shards.current().largest(float(ratio(residual.norm(), scale)))
        ) > tolerance and self._used < last:
            directions, images = self._directions[: self._used], self._images[: self._used]
            direction = self._preconditioner(residual.view_as(rhs)).flatten()
            for _ in range(2):  # once is not enough in single precision
                direction = direction - (images @ direction) @ directions
            image = self._operator(direction.view_as(rhs)).flatten()
            length = ratio(scale.new_ones(()), torch.dot(direction, image).clamp_min(0).sqrt())
            direction, image = direction * length, image * length
            self._directions[self._used], self._images[self._used] = direction, image
            self._used += 1
            amount = torch.dot(direction, residual)
            value, residual = value + amount * direction, residual - amount * image
        return Solution(value.view_as(rhs), residual.view_as(rhs), worst, self._used - first)
