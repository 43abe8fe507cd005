"""Conjugate gradients that recycle their search space, for a run of right-hand sides under one operator."""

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
    """

    def __init__(self, operator: LinearMap, preconditioner: LinearMap, capacity: int, like: Tensor) -> None:
        self._operator, self._preconditioner, self._shape, self._used = operator, preconditioner, like.shape, 0
        self._directions, self._images = like.new_empty(2, capacity, like.numel())

    @property
    def directions(self) -> Tensor:
        """Those searched so far, (count, *shape), orthonormal in the operator's inner product."""
        return self._directions[: self._used].unflatten(1, self._shape)

    def solve(self, rhs: Tensor, tolerance: float, max_iterations: int) -> Solution:
        """Stop at the first look that finds |rhs - operator(x)| / |rhs| within `tolerance`. Any stop is a descent step.

        Between two looks every shape is fixed, and no value reaches the host.
        """
        scale, first = rhs.norm(), self._used
        amounts = self._directions[:first] @ rhs.flatten()
        value, residual = amounts @ self._directions[:first], rhs.flatten() - amounts @ self._images[:first]
        last = min(first + max_iterations, len(self._directions))
        while True:
            # The operator may be a collective, so all ranks must stop together.
            worst = Shards.current().largest(float(ratio(residual.norm(), scale)))
            if not worst > tolerance or self._used == last:
                return Solution(value.view_as(rhs), residual.view_as(rhs), worst, self._used - first)
            start, self._used = self._used, min(self._used + LOOK_INTERVAL, last)
            directions, images = self._directions[: self._used], self._images[: self._used]
            directions[start:], images[start:] = 0, 0
            for row in range(start, self._used):
                directions[row], images[row] = direction, image = self._conjugate(residual, directions, images)
                amount = torch.dot(direction, residual)
                value, residual = value + amount * direction, residual - amount * image

    def _conjugate(self, residual: Tensor, directions: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
        """The next direction and its image, both flat. They are zero once rounding is all that is left of it."""
        direction = wanted = self._preconditioner(residual.view(self._shape)).flatten()
        for _ in range(2):  # once is not enough in single precision
            direction = direction - (images @ direction) @ directions
        image = self._operator(direction.view(self._shape)).flatten()
        is_new = direction.norm() > LEAST_NEW * torch.finfo(direction.dtype).eps * wanted.norm()
        length = ratio(is_new.to(direction), torch.dot(direction, image).clamp_min(0).sqrt())
        return direction * length, image * length
