"""The reasons not to trust the waveform fit's maps."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fwi_torch.core.measurement import Measurement
from fwi_torch.linalg.spectral import smooth
from fwi_torch.physics.unknowns import SPEED
from fwi_torch.waveform.bands import needed_frequency
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.noise import UNKNOWN_NOISE
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.regions.lesion import Lesion
from fwi_torch.waveform.regions.matched_filters import are_near
from fwi_torch.waveform.regions.moves import patches_of

DIRECT_WAVE_MATCH = 0.9  # a cosine; echoes alone are nearly orthogonal to the direct wave
POOR_FIT, POOR_FIT_LEAST = 3.0, 0.1  # times the noise, and as a share of the data
NOTHING_FITTED = 0.7  # of the data, which is half their power; even if it is noise, the map rests on little
STRIKING = 0.3  # typical contrasts; what is fainter misleads nobody, even if it is wrong
STRONG_TEXTURE = 0.1  # typical contrasts; a gland's speckle shows a tenth of it, and a neck's wall three times as much
BODY_WALL = (
    "thin layers or strong texture span the domain, so the map rests on their statistics: expect errors of about "
    "10 m/s, also in a lesion's contrast; compare it with tomography's if you can"
)
AT_BOUNDS = 0.02  # share of the cells; fewer may be the overshoot of an edge


def warnings_before(measurement: Measurement) -> list[str]:
    """From the measurement alone, whose frequencies ascend."""
    found = []
    lowest, depth = float(measurement.acquisition.frequencies[0]), measurement.domain.lengths[0]
    if lowest > (needed := needed_frequency(measurement)):
        found.append(
            f"the data start at {lowest / 1e6:.3g} MHz, but a domain {depth * 1e3:.3g} mm deep needs "
            f"{needed / 1e6:.2g} MHz or less to fix a lesion's interior: edges will show, but the speeds "
            "between them cannot be trusted"
        )
    if min(_direct_wave_match(measurement, index) for index in (0, -1)) > DIRECT_WAVE_MATCH:
        found.append(
            "the data look like the total field, since they match the direct wave between the elements; "
            "subtract a recording of the background alone, or the result cannot be trusted"
        )
    return found


def _direct_wave_match(measurement: Measurement, index: int) -> float:
    """The cosine between one frequency's data and the wave that runs straight from element to element."""
    probe = measurement.acquisition.probe
    distance = torch.cdist(probe.positions, probe.positions).detach().cpu().numpy()
    if not distance.any():
        return 0.0
    distance = np.maximum(distance, (probe.width or distance[distance > 0].min()) / 5)
    phase = measurement.background.wavenumber(float(measurement.acquisition.frequencies[index])) * distance
    green = special.hankel2(0, phase) if measurement.domain.ndim == 2 else np.exp(-1j * phase) / distance
    direct = measurement.acquisition.weights()[index].detach().cpu().numpy() @ green
    if measurement.mask is not None:
        direct *= measurement.mask[index].cpu().numpy()
    data = measurement.data[index].detach().cpu().numpy().astype(complex)
    return float(abs(np.vdot(direct, data)) / max(np.linalg.norm(direct) * np.linalg.norm(data), 1e-300))


def warnings_after(problem: Problem, model: Model, misfits: Tensor) -> list[str]:
    """From the final model, and its relative misfit per frequency."""
    ghost = problem.range_ghost(len(misfits), problem.grid(model))
    found, misfit = [], float(misfits.square().mean().sqrt())
    known = problem.known_noise
    noise = UNKNOWN_NOISE if known is None else float(known[: len(misfits)].square().mean().sqrt())
    if misfit > max(POOR_FIT * noise, POOR_FIT_LEAST) or (misfit > NOTHING_FITTED and problem.data.any()):
        beside = "and the noise is not known (set method.noise)" if known is None else f"with noise of {noise:.1%}"
        found.append(
            f"the result leaves {misfit:.0%} of the data unexplained, {beside}, so it cannot be trusted; "
            "check the background speed, the domain and the calibration, or raise method.steps"
        )
    medium = model.medium[SPEED]
    low, high = problem.limits
    margin = 1e-4 * (high - low)
    stuck = ((medium < low + margin) | (medium > high - margin)) & (medium.abs() > 0.1 * (high - low))
    if (share := float(stuck.float().mean())) > AT_BOUNDS:
        found.append(f"{share:.0%} of the cells are at the bounds; if such speeds are real, widen method.speed_range")
    found += _about_regions(model, ghost) + [BODY_WALL] * has_body_wall(problem, model)
    if problem.calibration != "none" and not model.regions:
        found.append(
            "no layer or lesion pinned the gain, so the contrast's scale and sign are assumed: read the map as relative"
        )
    return found


def _about_regions(model: Model, ghost: float) -> list[str]:
    """The signs that the search has failed. `ghost` is the ambiguous shift in depth, in cells."""
    striking = [(region, region.kind) for region in model.regions if region.strength > STRIKING]
    lesions = [(region, kind) for region, kind in striking if isinstance(kind, Lesion)]
    if any(kind.foot(own.values) > kind.mesh[0] + 0.5 for own, kind in lesions):
        return [
            "the search found a lesion that reaches below the domain, where no echo checks it, so it and the lesions "
            "beside it may be wrong; deepen z_range"
        ]
    if any(are_near(one, other, kind.capsule) for (one, kind), (other, _) in combinations(lesions, 2)):
        return [
            "the search found lesions that overlap or touch, which is how it patches a misplaced one, so they may be "
            "wrong; compare the map with that of method=tv"
        ]
    faint = [region for region in model.regions if region.strength <= STRIKING]
    is_beside_faint = any(are_near(own, other, ghost) for own, _ in lesions for other in faint)
    if is_beside_faint or any(patches_of(region, model.regions, ghost) for region in model.regions):
        return [
            "the search found a small or faint lesion beside a strong one. It may be a patch for an outline that is "
            "misplaced by a range ghost; compare the map with that of method=tv"
        ]
    return []


def wall_depth(problem: Problem, model: Model) -> int:
    """Down to which cell a search has left strong texture across most of the width, or 0. A lesion is not so wide."""
    if not model.variances:
        return 0
    power = (model.speckle + model.mottle)[SPEED].square()
    power = smooth(power, [cells / 50 for cells in power.shape]).quantile(0.3, dim=-1).view(len(power), -1).amax(1)
    depths = torch.arange(1, len(power) + 1, device=power.device)
    return round(problem.shards.largest(float((depths * (power > (STRONG_TEXTURE * problem.typical) ** 2)).max())))


def has_body_wall(problem: Problem, model: Model) -> bool:
    return wall_depth(problem, model) > 0
