"""Density as an unknown: one ratio by which it follows the speed everywhere, and one more value in each region.

An echo is δc/c + cos²h · δρ/ρ, where h is half the angle between the sent and the received wave. So its change with the
angle tells the two apart, and so does the travel time, which depends on the speed alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from fwi_torch.fitting.model import Model
from fwi_torch.optim.linearisation import Linearisation
from fwi_torch.unknowns import SPEED, stacked

RATIO_SCALE = 1.0  # of the ratio's change in one step; soft tissues have ratios from about 0.5 to 2
RATIO_RANGE = (-2.5, 4.0)  # beyond it the speed is too faint to carry the density, and the regions' own take over
LEAST_RATIO = 0.12  # a smaller one is within the fit's own error, and zero spares the work
REGION_SCALE = 0.2  # typical contrasts, by which a region's density may leave the ratio
LEAST_AMOUNT = 0.15  # of that scale; likewise


def density_echoes(point: Linearisation, maps: Sequence[Tensor]) -> list[Tensor]:
    """The change of the data (F, T, R) for each map of density."""
    jacobian = replace(point.jacobian, density_ratio=0.0) if point.jacobian.density_ratio is None else point.jacobian
    return [jacobian(stacked(density=values)) for values in maps]


def ratio_map(model: Model) -> Tensor:
    """The density that a typical change of the ratio adds."""
    return RATIO_SCALE * model.reference[SPEED]


def with_ratio_change(model: Model, amount: float) -> Model:
    """Apply an amount of `ratio_map`."""
    ratio = min(max(model.density_ratio + RATIO_SCALE * min(max(amount, -1), 1), RATIO_RANGE[0]), RATIO_RANGE[1])
    return replace(model, density_ratio=ratio * (abs(ratio) >= LEAST_RATIO))
