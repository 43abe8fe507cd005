"""Density as an unknown: one ratio by which it follows the speed everywhere, and one more value in each region.

An echo is δc/c + cos²h · δρ/ρ, where h is half the angle between the sent and the received wave. So its change with the
angle tells the two apart, and so does the travel time, which depends on the speed alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.physics.unknowns import SPEED, stacked
from fwi_torch.waveform.model import Model

RATIO_RANGE = (-6.0, 4.0)  # beyond it the speed is too faint to carry the density, and the regions' own take over
MEAN_COSINE, COSINE_SPREAD = 0.7, 0.2  # of cos²h over the echoes that an array hears
TILTED = 0.4  # a step whose `tilt` is larger has spent itself on the ratio
LEAST_RATIO = 0.12  # a smaller one is within the fit's own error, and zero spares the work
REGION_SCALE = 0.2  # typical contrasts, by which a region's density may leave the ratio
LEAST_AMOUNT = 0.15  # of that scale; likewise


def density_echoes(point: Linearisation, maps: Sequence[Tensor]) -> list[Tensor]:
    """The change of the data (F, T, R) for each map of density."""
    jacobian = replace(point.jacobian, density_ratio=0.0) if point.jacobian.density_ratio is None else point.jacobian
    return [jacobian(stacked(density=values)) for values in maps]


def ratio_map(model: Model) -> Tensor:
    """The density that a typical change of the ratio adds."""
    return _typical_change(model.density_ratio) * model.reference[SPEED]


def with_ratio_change(model: Model, amount: float) -> Model:
    """Apply an amount of `ratio_map`."""
    ratio = model.density_ratio + _typical_change(model.density_ratio) * min(max(amount, -1), 1)
    ratio = min(max(ratio, RATIO_RANGE[0]), RATIO_RANGE[1])
    return replace(model, density_ratio=ratio * (abs(ratio) >= LEAST_RATIO))


def loudness(ratio: float) -> float:
    """The RMS of 1 + ratio · cos²h: by how much the density makes a change of speed echo more."""
    return math.hypot(1 + MEAN_COSINE * ratio, COSINE_SPREAD * ratio)


def _typical_change(ratio: float) -> float:
    """In one step. Soft tissues have ratios from about 0.5 to 2, and the larger one is, the less it matters."""
    return max(1, loudness(ratio))


def tilt(old: Model, new: Model) -> float:
    """The change of the ratio, which counts for more where the echoes of speed and density cancel."""
    return abs(new.density_ratio - old.density_ratio) / min(1, loudness(old.density_ratio), loudness(new.density_ratio))


def slant_echoes(point: Linearisation, ratio: float) -> Tensor:
    """The change of the data (F, T, R) for a typical change of the ratio, in an image that stays as loud.

    An image's priors would else raise the ratio for ever, since that lets it be fainter.
    """
    speed = _typical_change(ratio) * point.medium[SPEED]
    return replace(point.jacobian, density_ratio=ratio)(stacked(speed=-_growth(ratio) * speed, density=speed))


def with_slant_change(model: Model, amount: float) -> Model:
    """Apply an amount of `slant_echoes`. From its upper bound the ratio may pass through infinity, where δc turns."""
    new, ratio, sign = with_ratio_change(model, amount), model.density_ratio, 1
    change = _typical_change(ratio) * amount
    speed_left = 1 - _growth(ratio) * change
    if ratio == RATIO_RANGE[1] and speed_left < 0 and ratio + change / speed_left > RATIO_RANGE[0]:
        new, sign = replace(model, density_ratio=ratio + change / speed_left), -1
    factor = loudness(ratio) / loudness(new.density_ratio)
    strength = model.speckle_strength and factor * model.speckle_strength
    image, speckle = sign * factor * model.image, sign * factor * model.speckle
    return replace(new, image=image, speckle=speckle, speckle_strength=strength)


def has_turned(old: Model, new: Model) -> bool:
    """Whether the ratio has passed through infinity. Nothing between two such models is like either."""
    return old.density_ratio == RATIO_RANGE[1] and new.density_ratio < 0


def _growth(ratio: float) -> float:
    """The slope of the loudness's logarithm."""
    return (MEAN_COSINE * (1 + MEAN_COSINE * ratio) + COSINE_SPREAD**2 * ratio) / loudness(ratio) ** 2
