"""Conjugate gradients for batches of Hermitian positive definite systems."""

import torch
from torch import Tensor

from fwi_torch.linalg.solution import LinearMap, Solution, dot, norm, ratio


def conjugate_gradients(
    operator: LinearMap,
    rhs: Tensor,
    *,
    tolerance: float,
    max_iterations: int,
    preconditioner: LinearMap | None = None,
) -> Solution:
    """Solve operator(x) = rhs for each entry along the first axis, from zero.

    It stops when every |rhs - operator(x)| / |rhs| is within `tolerance`, or after `max_iterations` operator
    products. Each iterate lowers the energy, so an early stop is still a descent step.
    """
    precondition = preconditioner or (lambda vector: vector)
    scale = norm(rhs)
    value, residual, direction = torch.zeros_like(rhs), rhs, torch.zeros_like(rhs)
    rho = torch.zeros_like(dot(rhs, rhs))
    worst, iterations = float(ratio(norm(residual), scale).max()), 0
    while worst > tolerance and iterations < max_iterations:
        gradient = precondition(residual)
        previous_rho, rho = rho, dot(residual, gradient)
        direction = gradient + ratio(rho, previous_rho) * direction
        image = operator(direction)
        alpha = ratio(rho, dot(direction, image))
        value, residual = value + alpha * direction, residual - alpha * image
        worst, iterations = float(ratio(norm(residual), scale).max()), iterations + 1
    return Solution(value, residual, worst, iterations)
