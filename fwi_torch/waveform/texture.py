"""Tissue without outlines: Gaussian fields of speed and density, whose variances the data decide.

Speckle, a lesion's mottle and a body wall of thin layers are all such fields. Outside the lesions a variance is any
function of depth that does not rise, since one that could rise would take a lesion's edges for texture.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from fwi_torch.core.grid import Grid
from fwi_torch.core.tensors import making_constants
from fwi_torch.linalg.spectral import smooth, transform

# In (m/s)² over a wavelength's volume: between a gland's and a body wall's, and a gland's own.
FIRST_VARIANCE, FIRST_SPECKLE = 1.0, 0.01
VARIANCE_RANGE = (1e-4, 1e3)  # a zero could never grow again, and more would mimic the waves' nonlinearity
MOST_CHANGE = 30.0  # of a variance in one update
FIELD_COST = 2.0  # degrees of freedom that a field must earn, or its variance falls to nothing
ACROSS = 0.04  # of the width, over which the evidence is pooled: about one resolved spot
NODE_STEP = 1.3  # widths between the Gaussians of a smooth field, whose sum then ripples by under 1%


class Field(NamedTuple):
    """A kind of texture.

    Attributes:
        speed: Its amount of speed.
        density: Its amount of density.
        support: Where it lies: "everywhere" and in "lesions" with one variance, or with one that falls by "depth".
        widths: Over which it is smooth in depth and across, in wavelengths. None makes it white.
    """

    speed: float
    density: float
    support: Literal["everywhere", "depth", "lesions"]
    widths: tuple[float, float] | None = None


SPEED, BOTH, DENSITY = (1.0, 0.0), (0.5, 0.75), (0.0, 1.2)  # the second is as from fat to muscle
FIELDS = {
    "speckle": Field(*SPEED, "everywhere"),
    "speckle of density": Field(*DENSITY, "everywhere"),
    "speed": Field(*SPEED, "depth"),
    "both": Field(*BOTH, "depth"),
    "density": Field(*DENSITY, "depth"),
    "layers": Field(*SPEED, "depth", (0.3, 1.2)),
    "layers of both": Field(*BOTH, "depth", (0.3, 1.2)),
    "layers of density": Field(0.0, 2.0, "depth", (0.15, 3.0)),  # all tissue is denser than the gel
    "lesions' speed": Field(*SPEED, "lesions"),
    "lesions' both": Field(*BOTH, "lesions"),
    "mottle": Field(*SPEED, "lesions", (0.3, 0.3)),
}
# A lesion's own textures would take up the echoes of a misplaced outline, and so hide it from a search.
SEARCHED_FIELDS = {name: field for name, field in FIELDS.items() if field.support != "lesions"}


@dataclass(frozen=True, eq=False)
class Texture:
    """One field on a grid, as independent values on its nodes. A white field's nodes are the cells.

    Attributes:
        field: Which.
        weight: The share of the field that each cell shows, (*grid).
        bases: Of a smooth field, its Gaussians (nodes, cells) along each axis.
        variance: Of the nodes, by depth, (depths, 1, ...).
    """

    field: Field
    weight: Tensor
    bases: list[Tensor]
    variance: Tensor

    @cached_property
    def _deviation(self) -> Tensor:
        """Of the nodes. A white field's holds its weight too."""
        return self.variance.sqrt() * (1 if self.bases else self.weight)

    @cached_property
    def gain(self) -> Tensor:
        """The deviation of the field's speed, or of its density if it has no speed."""
        return (self.field.speed or self.field.density) * self._deviation

    def nodes(self, images: Tensor) -> Tensor:
        """From back-projections (B, C, *grid) to those on the nodes, in units of their standard deviations."""
        return self.projected(images) * self.gain

    def projected(self, images: Tensor) -> Tensor:
        """The same without the `gain`, and so for any variance."""
        speed, density, support, _ = self.field
        own = images[:, int(not speed)]
        if speed and density:
            own = own.add(images[:, 1], alpha=density / speed)
        return transform(own * self.weight if support == "lesions" else own, self.bases) if self.bases else own

    def maps(self, image: Tensor) -> Tensor:
        """The most probable speed and density (2, *grid), given Rᵀ K⁻¹ times the data, (C, *grid)."""
        values = self.nodes(image[None])[0] * self._deviation
        values = self.weight * transform(values, [basis.T for basis in self.bases]) if self.bases else values
        return torch.stack([self.field.speed * values, self.field.density * values])


def updated(textures: Mapping[str, Texture], images: Tensor) -> dict[str, Texture]:
    """After MacKay's update of the variances, from the back-projections of the data and then of draws of them."""
    found = {}
    for widths in dict.fromkeys(texture.field.widths for texture in textures.values()):
        alike = {name: texture for name, texture in textures.items() if texture.field.widths == widths}
        for (name, texture), variance in zip(alike.items(), _variances([*alike.values()], images), strict=True):
            found[name] = replace(texture, variance=variance)
    return {name: found[name] for name in textures}


def _variances(alike: Sequence[Texture], images: Tensor) -> Tensor:
    """The new ones (fields, depths, 1, ...) of textures that have the same nodes."""
    from scipy.optimize import isotonic_regression  # it loads slowly, and tomography has no use for it

    powers = torch.stack([texture.nodes(images) for texture in alike], 1).square_()
    old = torch.stack([texture.variance for texture in alike])
    across = [cells * ACROSS for cells in powers.shape[3:]]
    both = smooth(torch.stack([powers[0], powers[1:].mean(0)]), [0.7, *across]).double().flatten(3)
    # Rows that no datum sees stay.
    found, expected = both + (1e-3 * both[1].mean((1, 2), keepdim=True) + torch.finfo(powers.dtype).tiny)
    freedom = expected.sum((1, 2))[:, None]
    overall = found.sum((1, 2))[:, None] / freedom
    changes = torch.stack([_median(found / expected, expected), overall.expand(old.shape[:2])])
    variances = old.flatten(1) * (changes * freedom / (freedom + FIELD_COST)).clamp(1 / MOST_CHANGE, MOST_CHANGE)
    by_depth, even, weights = torch.cat([variances, expected.sum(2)[None]]).cpu().numpy()
    for index, texture in enumerate(alike):
        if texture.field.support == "depth":
            even[index] = isotonic_regression(by_depth[index], weights=weights[index], increasing=False).x
    return torch.from_numpy(even.clip(*VARIANCE_RANGE)).to(old).view_as(old)


def textures_on(
    fields: Mapping[str, Field],
    grid: Grid,
    wavelength: float,
    lesions: Tensor | None,
    variances: Mapping[str, Tensor],
    like: Tensor,
) -> dict[str, Texture]:
    """Those that apply, measured in a wavelength in m. `lesions` is 1 inside them, on the grid."""
    cells, found = [wavelength / step for step in grid.spacing], {}
    for name, field in fields.items():
        in_lesions = field.support == "lesions"
        if in_lesions and lesions is None:
            continue
        weight, bases = lesions if lesions is not None and in_lesions else like.new_ones(grid.shape), []
        if field.widths:
            widths = zip(grid.shape, [field.widths[0], *[field.widths[1]] * (grid.ndim - 1)], cells, strict=True)
            bases = [_gaussians(count, width * length, like.dtype, like.device) for count, width, length in widths]
        else:
            if in_lesions:  # it reaches past the outline, whose errors are speckle too
                weight = (2.5 * smooth(weight, [length / 4 for length in cells]) - 0.1).clamp(0, 1)
            weight = weight * math.sqrt(math.prod(cells))
        variance = variances.get(
            name, like.new_tensor([FIRST_SPECKLE if in_lesions and not field.widths else FIRST_VARIANCE])
        )
        variance = interpolate(variance[None, None], len(bases[0]) if bases else grid.shape[0], mode="linear")
        found[name] = Texture(field, weight, bases, variance.view(-1, *[1] * (grid.ndim - 1)))
    return found


def white_covariance(textures: Iterable[Texture]) -> Tensor:
    """That of speed and density in each cell, (2, 2, *grid), summed over the white fields."""
    white = [texture for texture in textures if not texture.bases]
    amounts = white[0].weight.new_tensor([texture.field[:2] for texture in white])
    powers = torch.stack([texture.variance * texture.weight.square() for texture in white])
    return torch.einsum("fa,fb,f...->ab...", amounts, amounts, powers)


def smooth_ones(textures: Mapping[str, Texture]) -> dict[str, Texture]:
    """Those that are not white, and whose variance has not fallen to nothing."""
    names = [name for name, texture in textures.items() if texture.bases]
    peaks = torch.stack([textures[name].variance.max() for name in names]).tolist() if names else []
    return {name: textures[name] for name, peak in zip(names, peaks, strict=True) if peak > 2 * VARIANCE_RANGE[0]}


def _median(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted median of each row. It passes over a lesion's edge, which is not half as wide as the domain."""
    values, order = values.sort(-1)
    below = weights.gather(-1, order).cumsum(-1)
    return values.gather(-1, (below < below[..., -1:] / 2).sum(-1, keepdim=True))[..., 0]


@lru_cache(maxsize=32)
@making_constants()
def _gaussians(cells: int, width: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(nodes, cells). Those at the border are centred on it, so that a layer runs on past the domain."""
    nodes = torch.linspace(0, cells - 1, math.ceil(cells / (NODE_STEP * width)) + 1, device="cpu")
    exponent = 0.5 * ((nodes[:, None] - torch.arange(cells, device="cpu")) / width) ** 2
    return (torch.exp(-exponent) * (exponent < 12)).to(device, dtype)  # subnormal numbers would slow the products
