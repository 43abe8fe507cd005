"""BiCGStab (van der Vorst, 1992) for batches of general complex systems."""

import math

import torch
from torch import Tensor

from fwi_torch.linalg.solution import LinearMap, Solution, dot, norm, ratio

SMALLEST_COSINE = 0.7  # Sleijpen and van der Vorst's safeguard against a stagnating minimisation
MOST_UNFINISHED = 0.85  # of a batch; leaving out fewer entries would not repay picking the others


def bicgstab(
    operator: LinearMap,
    rhs: Tensor,
    *,
    tolerance: float,
    max_iterations: int,
    guess: Tensor | None = None,
    preconditioner: LinearMap | None = None,
    interval: int = 1,
    narrows: bool = False,
) -> Solution:
    """Solve operator(x) = rhs for each entry along the first axis, preconditioned from the right.

    An entry stays as it is once |rhs - operator(x)| / |rhs| is within `tolerance`, so it does not depend on the rest
    of its batch. After `max_iterations` operator products all stop, and the caller judges the residual. Memory is a
    fixed number of vectors, and the only value that reaches the host is the residual, after every `interval` products.
    Without a guess the first look is after two.

    With `narrows`, both maps must treat all entries alike, and get the unfinished ones alone. Finding those is one more
    read before every product.
    """
    precondition = preconditioner or (lambda vector: vector)
    # Unit right-hand sides keep the inner products clear of underflow in single precision.
    scale = _lengths(rhs)
    inverse_scale = ratio(torch.ones_like(scale), scale)
    residual = rhs * inverse_scale
    if guess is None:
        value = torch.zeros_like(residual)
    else:
        value = guess * inverse_scale
        residual -= operator(value)
    shadow = direction = residual.clone()
    rho = dot(shadow, residual)
    lengths = norm(residual).reshape_as(scale)
    worst, iterations = 1.0 if guess is None else float(lengths.max()), 0

    def unfinished() -> bool:
        return tolerance < worst < math.inf and iterations < max_iterations

    def counted() -> tuple[float, int]:
        is_early = guess is None and not iterations  # one product hardly ever does
        looks = ((iterations + 1) % interval == 0 and not is_early) or iterations + 1 == max_iterations
        return float(lengths.max()) if looks else worst, iterations + 1

    def searched(vector: Tensor, is_unfinished: Tensor) -> tuple[Tensor, Tensor]:
        rows = is_unfinished.flatten().nonzero()[:, 0] if narrows else None
        if rows is None or len(rows) > MOST_UNFINISHED * len(vector):
            step = precondition(vector)
            return step, operator(step)
        if not len(rows):  # an FFT takes no empty batch
            return vector, torch.zeros_like(vector)
        step = precondition(vector[rows])
        image = _placed(operator(step), rows, vector)
        return (_placed(step, rows, vector) if preconditioner else vector), image

    while unfinished():
        step, image = searched(direction, is_unfinished := lengths > tolerance)
        alpha = ratio(rho, dot(shadow, image)) * is_unfinished
        value.addcmul_(alpha, step)
        residual.addcmul_(-alpha, image)
        lengths = norm(residual).reshape_as(scale)
        worst, iterations = counted()
        if not unfinished():
            break
        step, correction = searched(residual, is_unfinished := lengths > tolerance)
        omega = _stabiliser(correction, residual, lengths) * is_unfinished
        value.addcmul_(omega, step)
        residual.addcmul_(-omega, correction)
        lengths = norm(residual).reshape_as(scale)
        worst, iterations = counted()
        previous_rho, rho = rho, dot(shadow, residual)
        direction = direction.addcmul(-omega, image).mul_(ratio(rho, previous_rho) * ratio(alpha, omega))
        direction.add_(residual)
    return Solution(value.mul_(scale), residual.mul_(scale), worst, iterations)


def _placed(values: Tensor, rows: Tensor, like: Tensor) -> Tensor:
    return torch.zeros_like(like).index_copy_(0, rows, values)


def _lengths(values: Tensor) -> Tensor:
    """`norm`, shaped to broadcast, for values whose squares may underflow or overflow."""
    parts = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    peaks = parts.flatten(1).abs().amax(1, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny)
    return (peaks[:, 0] * norm(parts.flatten(1) / peaks)).reshape(-1, *[1] * (values.ndim - 1))


def _stabiliser(correction: Tensor, residual: Tensor, lengths: Tensor) -> Tensor:
    overlap = dot(correction, residual)
    correction_lengths = norm(correction).reshape_as(overlap)
    cosine = ratio(overlap.abs(), lengths * correction_lengths).clamp_min(SMALLEST_COSINE)
    return overlap.sgn() * cosine * ratio(lengths, correction_lengths)
