"""Gains that the data do not state: one per frequency for the pulse, and optionally one per element.

In weak scattering a gain and the contrast trade against each other exactly. Two things pin them. The phase is the
one that makes edges sharp. The magnitude and the sign are those for which a lesion delays and bends the waves
that cross it as the data show, which only fitted regions resolve. Until then the contrast is assumed typical.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from fwi_torch.inversion.problem import Linearisation, Problem
from fwi_torch.inversion.state import TYPICAL_CONTRAST, State

CALIBRATIONS = ("none", "source", "elements")
GAIN_SCALE = 0.3  # of the change in a gain's logarithm in one step
ASSUMED_PEAK = 0.6  # typical contrasts
ASSUMED_TEXTURE = 0.1  # typical contrasts per cell, before there is any image
STRONGEST = 0.01  # the share of the cells that counts as the image's peak


def gain_nuisances(problem: Problem, point: Linearisation, magnitudes: bool) -> list[Tensor]:
    """How the data change with the phase of each frequency's gain, then with each magnitude if asked."""
    if problem.calibration == "none":
        return []
    alone = torch.eye(len(point.prediction), device=problem.device)[:, :, None, None] * point.prediction * GAIN_SCALE
    return [*(1j * alone), *(alone if magnitudes else ())]


def with_gain_changes(state: State, amounts: Tensor, count: int) -> State:
    """Apply the amounts of `gain_nuisances` to the lowest `count` gains."""
    phases, magnitudes = torch.cat([amounts, amounts.new_zeros(count)])[: 2 * count].mul(GAIN_SCALE).chunk(2)
    change = torch.complex((1 + magnitudes).clamp(0.3, 3), phases.clamp(-2, 2))
    return replace(state, gains=torch.cat([state.gains[:count] * change, state.gains[count:]]))


def with_new_gains(problem: Problem, state: State, count: int) -> State:
    """Give a gain to each of the lowest `count` frequencies that has none."""
    fresh = (state.gains[:count] == 0).nonzero()[:, 0].tolist()
    if not fresh:
        return state
    gains = state.gains.clone()
    for index in fresh:
        data, mask = problem.data[index], problem.mask[index]
        if state.steps and (structure := state.reference + state.image).any():
            prediction = mask * (problem.weights[index] @ problem.fields(index, structure).response)
            gains[index] = (prediction.conj() * data).sum().sgn() * mask.sum().sqrt() / prediction.norm()
        else:
            texture = ASSUMED_TEXTURE * TYPICAL_CONTRAST * problem.speed
            gains[index] = (mask.sum() / problem.unit_sensitivity(index, state.mesh)[1].sum()).sqrt() / texture
    return replace(state, gains=gains.where(gains.isfinite(), 1.0))


def with_assumed_scale(problem: Problem, state: State) -> State:
    """Trade gain for contrast until the image's peak is the assumed one."""
    start = problem.start(state.mesh)
    found = (state.medium - start)[0].abs().flatten()
    peak = float(found.topk(max(1, round(STRONGEST * len(found)))).values.mean())
    if not peak:
        return state
    factor = ASSUMED_PEAK * TYPICAL_CONTRAST * problem.speed / peak
    return replace(
        state,
        image=start + (state.image - start) * factor,
        speckle=state.speckle * factor,
        gains=state.gains / factor,
        density=state.density and state.density * factor,
        splits=[],
    )


def with_element_gains(problem: Problem, state: State, count: int) -> State:
    """Move each element's gain toward the one that best explains what it received.

    The speckle is left out of the prediction, since it would have absorbed the error already.
    """
    point = problem.linearise(state, state.reference + state.image, count)
    power = point.prediction.abs().square().sum(1)
    change = (point.prediction.conj() * point.residual).sum(1) / (power + 1 / GAIN_SCALE**2)
    change -= change.mean(1, keepdim=True)  # what all elements share belongs to the source
    gains = state.element_gains[:count] * (1 + change)
    return replace(state, element_gains=torch.cat([gains, state.element_gains[count:]]))
