"""Reasons not to trust a result: those known before a run, and those that it reveals."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import torch
from scipy import special

from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.schedule import Action, Step, needed_frequency
from fwi_torch.inversion.state import TYPICAL_CONTRAST, State
from fwi_torch.measurement import Measurement
from fwi_torch.regions.search import cuts_into
from fwi_torch.regions.shapes import Lesion, Region

DIRECT_WAVE_MATCH = 0.9
POOR_FIT, POOR_FIT_LEAST = 3.0, 0.1  # times the noise, and as a share of the data
AT_BOUNDS = 0.02  # share of the cells
STRIKING = 0.3  # typical contrasts; what is fainter misleads nobody, even if it is wrong


def doubts_before(measurement: Measurement) -> list[str]:
    """From the measurement alone, whose frequencies ascend."""
    found = []
    lowest, depth = float(measurement.acquisition.frequencies[0]), measurement.domain.lengths[0]
    if lowest > (needed := needed_frequency(measurement)):
        found.append(
            f"the data start at {lowest / 1e6:.3g} MHz, but a domain {depth * 1e3:.3g} mm deep needs "
            f"{needed / 1e6:.2g} MHz or less to fix a lesion's interior: edges will show, but the speeds "
            "between them cannot be trusted"
        )
    if min(_direct_wave_match(measurement.at([index])) for index in (0, -1)) > DIRECT_WAVE_MATCH:
        found.append(
            "the data look like the total field, since they match the direct wave between the elements; "
            "subtract a recording of the background alone, or the result cannot be trusted"
        )
    return found


def _direct_wave_match(measurement: Measurement) -> float:
    """The cosine between one frequency's data and the wave that runs straight from element to element."""
    probe = measurement.acquisition.probe
    distance = torch.cdist(probe.positions, probe.positions).detach().cpu().numpy()
    if not distance.any():
        return 0.0
    distance = np.maximum(distance, (probe.width or distance[distance > 0].min()) / 5)
    phase = measurement.background.wavenumber(float(measurement.acquisition.frequencies[0])) * distance
    green = special.hankel2(0, phase) if measurement.domain.ndim == 2 else np.exp(-1j * phase) / distance
    direct = measurement.acquisition.at([0]).weights()[0].detach().cpu().numpy() @ green
    if measurement.mask is not None:
        direct *= measurement.mask[0].cpu().numpy()
    data = measurement.data[0].detach().cpu().numpy().astype(complex)
    return float(abs(np.vdot(direct, data)) / max(np.linalg.norm(direct) * np.linalg.norm(data), 1e-300))


def doubts_after(problem: Problem, plan: Sequence[Step], state: State, misfits: torch.Tensor) -> list[str]:
    """From the final state, and its relative misfit per frequency."""
    # The detail step stops short of the noise on purpose, so its frequencies say nothing against the result.
    misfits = misfits[: max(step.band.count for step in plan if step.action is not Action.DETAIL)]
    found, misfit = [], float(misfits.square().mean().sqrt())
    if problem.known_noise is not None:
        noise = float(problem.known_noise[: len(misfits)].square().mean().sqrt())
        if misfit > max(POOR_FIT * noise, POOR_FIT_LEAST):
            found.append(
                f"the result leaves {misfit:.0%} of the data unexplained, with noise of {noise:.1%}, so it cannot be "
                "trusted; check the background speed, the domain and the calibration, or raise method.steps"
            )
    if any(step.action is Action.ADOPT for step in plan):
        found += _doubts_about_regions(problem, state)
    medium = state.medium[0]
    low, high = problem.limits
    margin = 1e-4 * (high - low)
    stuck = ((medium < low + margin) | (medium > high - margin)) & (medium.abs() > 0.1 * (high - low))
    if (share := float(stuck.float().mean())) > AT_BOUNDS:
        found.append(f"{share:.0%} of the cells are at the bounds; if such speeds are real, widen method.speed_range")
    if problem.calibration != "none" and not state.regions:
        found.append(
            "no layer or lesion pinned the gain, so the contrast's scale and sign are assumed: read the map as relative"
        )
    return found


def _doubts_about_regions(problem: Problem, state: State) -> list[str]:
    """The signs that the search for layers and lesions has failed."""
    if not state.fitted and has_striking_image(problem, state):
        return [
            "no layers and lesions explain the data, so the prior alone drew the map: the speeds between its edges "
            "may be far off; compare it with another prior's"
        ]
    # The learned steps let such a lesion fade, but they do not mend the search that placed it.
    if reaches_below(state.regions) or state.learned.get("reached_below"):
        return [
            "the search found a lesion that reaches below the domain, where no echo checks it, so it and the lesions "
            "beside it may be wrong; deepen z_range"
        ]
    if overlap(state.regions) or state.learned.get("overlapped"):
        return [
            "the search found lesions that overlap, which is how it patches a misplaced one, so they may be wrong; "
            "compare the map with that of method.region_attempts=0"
        ]
    return []


def has_striking_image(problem: Problem, state: State) -> bool:
    """Whether the priors have drawn anything that could mislead."""
    return bool(state.image[0].abs().max() > STRIKING * TYPICAL_CONTRAST * problem.speed)


def reaches_below(regions: Sequence[Region], least: float = STRIKING) -> bool:
    """Whether a lesion whose interior or wall exceeds `least` typical contrasts passes the domain's bottom."""
    return any(
        kind.centre(values)[0, 0] + kind.radii(values)[0, 0] > kind.mesh[0] + 0.5
        for kind, values in _lesions_above(regions, least)
    )


def overlap(regions: Sequence[Region]) -> bool:
    """Whether two striking lesions cut into each other. The search places none so, but a fit can move them there."""
    pairs = combinations(_lesions_above(regions, STRIKING), 2)
    return any(cuts_into(kind, values, [other]).item() for (kind, values), (_, other) in pairs)


def _lesions_above(regions: Sequence[Region], least: float) -> list[tuple[Lesion, torch.Tensor]]:
    return [(k, values) for k, values, *_ in regions if isinstance(k, Lesion) and values[0, :2].abs().max() > least]
