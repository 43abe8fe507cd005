"""Damping for a denoiser under which ADMM diverges.

Where the data are blind, ADMM applies the denoiser to its own output a thousand times. A trained network that
amplifies some smooth pattern by 1%, or adds a small bias, then carries the image away, and a smaller `blend` only
delays that. Under a non-expansive map ADMM's moves shrink, so moves that keep up reveal it before the misfit does.
The remedy is that of the proximal point method,

    z = (1 - ε) D(v) + ε z₀,    with z₀ the output at the start of the Gauss-Newton step,

which contracts as long as D amplifies by less than 1 / (1 - ε), and which has D's own fixed points.
"""

from __future__ import annotations

import math

from torch import Tensor

from fwi_torch.priors.base import PriorContext

WINDOW = 5  # iterations over which a move is measured; each look stalls a GPU
REACH = 2.0  # times the image's norm: moves that at their present decay would add up to more are running away
NEGLIGIBLE = 1e-3  # of the image's norm; rounding and inexact solves may keep up a smaller move
STRIKES = 6  # windows in a row; they outlast the interval at which a reweighted TV beside it renews the moves
FIRST_PULL, MOST_PULL = 0.1, 0.5  # ε, which doubles whenever the iteration runs away again
NOISY_PULL = 0.03  # ε while noise is added to the input, whose moves would hide a drift


def damped(values: Tensor, cleaned: Tensor, context: PriorContext, noisy: bool) -> Tensor:
    """A denoiser's output `cleaned` for the input `values`. It stays as it is until the iteration has run away.

    A `noisy` iteration cannot be watched, so it is always damped a little.
    """
    memory = context.memory
    if context.iteration == 0 or "anchor" not in memory:
        memory.update(anchor=cleaned, mark=values.clone(), watch=values.new_tensor([math.inf, 0]))
    elif context.iteration % WINDOW == 0 and not noisy:
        move, size = float((values - memory["mark"]).norm()), float(cleaned.norm())
        before, strikes = memory["watch"].tolist()
        runs_away = move > NEGLIGIBLE * size and move**2 > REACH * size * (before - move)
        strikes = (strikes + 1) * runs_away
        if strikes == STRIKES:
            memory["pull"] = (2 * memory.get("pull", values.new_zeros(()))).clamp(FIRST_PULL, MOST_PULL)
            move, strikes = math.inf, 0  # the pull itself moves the image at first
        memory.update(mark=values.clone(), watch=values.new_tensor([move, strikes]))
    if is_damped(memory):
        return cleaned.lerp(memory["anchor"], memory["pull"])
    return cleaned.lerp(memory["anchor"], NOISY_PULL) if noisy else cleaned


def is_damped(memory: dict[str, Tensor]) -> bool:
    """Whether the denoiser with this memory has run away."""
    return "pull" in memory
