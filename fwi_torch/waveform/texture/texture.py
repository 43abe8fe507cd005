"""Tissue without outlines: Gaussian fields of speed and density, whose strengths the data decide.

A wall of thin layers is texture that is strong near the skin. So outside the lesions a field's variance is any
function of depth that does not rise. One that could rise would take a lesion's edges for texture.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from fwi_torch.linalg.spectral import smooth, transform

FIRST_VARIANCE = 3.0  # (m/s)² over a square wavelength: between a gland's and a wall's
VARIANCE_RANGE = (1e-4, 1e3)  # a zero could never grow again, and more would mimic the waves' nonlinearity
MOST_CHANGE = 10.0  # of a variance in one update
PULL = 1e-3  # of the mean evidence per row; rows that no datum sees keep their variance
ACROSS = 0.04  # of the width, over which the evidence is pooled: about one resolved spot
NODE_STEP = 1.3  # widths between the Gaussians of a smooth field, whose sum then ripples by under 1%


class Field(NamedTuple):
    """Its amounts of speed and of density, and the widths in wavelengths over which it is smooth."""

    speed: float
    density: float
    widths: tuple[float, float] | None = None
    in_lesions: bool = False


FIELDS = {
    "speed": Field(1.0, 0.0),
    "both": Field(0.5, 0.75),  # as from fat to muscle. Mixtures of the three give any other ratio above zero.
    "density": Field(0.0, 1.2),
    "layers": Field(1.0, 0.0, (0.3, 1.2)),
    "layers of both": Field(0.5, 0.75, (0.3, 1.2)),
    "layers of density": Field(0.0, 2.0, (0.15, 3.0)),  # all tissue is denser than the gel
    "lesions' speckle": Field(1.0, 0.0, None, True),
    "mottle": Field(1.0, 0.0, (0.3, 0.3), True),
}
UNLAYERED = {name: field for name, field in FIELDS.items() if field.in_lesions or not field.widths}


class Texture:
    """One field, as independent values on its nodes.

    Args:
        field: Which.
        rows: The data's rows for a speed and for a density in each cell, (n, 2, z, x).
        wavelength: In cells, along each axis.
        lesions: 1 inside them, (z, x).
        variance: By depth, at any number of rows.

    Attributes:
        columns: The data for a value of one on each node, (n, depths, across).
    """

    def __init__(
        self, field: Field, rows: Tensor, wavelength: tuple[float, ...], lesions: Tensor, variance: Tensor | None
    ) -> None:
        self._field, self._bases = field, []
        columns = torch.add(field.speed * rows[:, 0], rows[:, 1], alpha=field.density)
        self._weight = lesions if field.in_lesions else torch.ones_like(lesions)
        if field.widths is None:
            self._weight = self._weight * math.sqrt(math.prod(wavelength))
        else:
            axes = zip(lesions.shape, field.widths, wavelength, strict=True)
            self._bases = [_gaussians(cells, width * length).to(rows) for cells, width, length in axes]
        columns *= self._weight
        self.columns = transform(columns, self._bases) if self._bases else columns
        variance = rows.new_tensor([FIRST_VARIANCE]) if variance is None else variance
        self.variance = interpolate(variance[None, None], self.columns.shape[1], mode="linear")[0, 0]

    def scaled(self) -> Tensor:
        """The columns (n, nodes) times the nodes' standard deviations."""
        scaled = (self.columns * self.variance.sqrt()[:, None]).flatten(1)
        return scaled[:, self._weight.flatten() > 0] if self._field.in_lesions and not self._bases else scaled

    def maps(self, weights: Tensor) -> Tensor:
        """The most probable speed and density (2, z, x), given K⁻¹ times the data, (n,)."""
        values = torch.tensordot(weights, self.columns, 1) * self.variance[:, None]
        values = self._weight * (transform(values, [basis.T for basis in self._bases]) if self._bases else values)
        return torch.stack([self._field.speed * values, self._field.density * values])

    def estimated(self, weights: Tensor) -> Tensor:
        """MacKay's update of the variance. `weights` (1 + draws, n) are K⁻¹ times the data, and times draws of them."""
        from scipy.optimize import isotonic_regression  # slow to load, and most runs meet no wall

        powers = torch.tensordot(weights, self.columns, 1).square() * self.variance[:, None]
        across = powers.shape[-1] * (1.0 if self._field.in_lesions else ACROSS)
        found, expected = smooth(torch.stack([powers[0], powers[1:].mean(0)]), [0.7, across]).double()
        pull = PULL * expected.mean() + torch.finfo(powers.dtype).tiny
        change = _median((found + pull) / (expected + pull), expected + pull).clamp(1 / MOST_CHANGE, MOST_CHANGE)
        wanted, evidence = self.variance * change, (expected + pull).sum(1)
        if self._field.in_lesions:
            variance = (wanted @ evidence / evidence.sum()).expand_as(wanted)
        else:
            falling = isotonic_regression(wanted.cpu().numpy(), weights=evidence.cpu().numpy(), increasing=False)
            variance = torch.tensor(falling.x.tolist(), device="cpu")
        return variance.to(self.variance).clamp(*VARIANCE_RANGE)


def density_share(variances: Mapping[str, Tensor]) -> float:
    """From 0 for a wall of one density to 1 for a wall of one speed. Without fields of density it is 0."""
    white = {name: field for name, field in FIELDS.items() if name in variances and not field.widths}
    powers = {field: float(variances[name].mean()) for name, field in white.items() if not field.in_lesions}
    speed = sum(power * field.speed**2 for field, power in powers.items())
    density = sum(power * field.density**2 for field, power in powers.items())
    return math.sqrt(density / (speed + density)) if powers else 0.0


def _median(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted median of each row. It passes over a lesion's edge, which is not half as wide as the domain."""
    values, order = values.sort(1)
    below = weights.gather(1, order).cumsum(1)
    return values.gather(1, (below < below[:, -1:] / 2).sum(1, keepdim=True))[:, 0]


def _gaussians(cells: int, width: float) -> Tensor:
    """(nodes, cells). Those at the border are centred on it, so that a layer runs on past the domain."""
    nodes = torch.linspace(0, cells - 1, math.ceil(cells / (NODE_STEP * width)) + 1, device="cpu")
    exponent = 0.5 * ((nodes[:, None] - torch.arange(cells, device="cpu")) / width) ** 2
    return torch.exp(-exponent) * (exponent < 12)  # subnormal numbers would slow the products
