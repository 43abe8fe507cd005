"""The margin round the stated domain, and the way of a map from one domain to another."""

from __future__ import annotations

import math
from functools import lru_cache

import torch
from torch import Tensor

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.tensors import making_constants
from fwi_torch.linalg.spectral import cosine_basis, transform
from fwi_torch.physics.elements import standoff
from fwi_torch.waveform.model import Margin

ABOVE = 0.75  # of the gel; the elements' fields are too sharp for any grid in the rest
SIDES, BELOW = 1.0, 0.25  # wavelengths; echoes from beyond are faint


def margin_for(measurement: Measurement, mesh: Grid, wavelength: float) -> Margin:
    """In whole cells of a 2D mesh. It reaches up into the gel, so that it holds the step in density at the skin."""
    above = min(standoff(measurement.acquisition.probe, measurement.domain), wavelength) * ABOVE
    lengths = zip((above, BELOW * wavelength, SIDES * wavelength), (mesh.spacing[0], *mesh.spacing), strict=True)
    return Margin(*(round(length / cell) * cell for length, cell in lengths))


def widened(domain: Domain, margin: Margin) -> Domain:
    (left, right), (top, bottom) = domain.x, domain.z
    return Domain((left - margin.sides, right + margin.sides), (top - margin.above, bottom + margin.below), domain.y)


def at_spacing(domain: Domain, like: Grid) -> Grid:
    """A domain in cells as large as those of another grid."""
    return Grid(domain, tuple(round(length / cell) for length, cell in zip(domain.lengths, like.spacing, strict=True)))


def sampled(maps: Tensor, domain: Domain, onto: Grid, stretch: float = 1.0) -> Tensor:
    """Maps (..., *cells) over a domain, enlarged about the origin by `stretch`, at the centres of other cells.

    It sums their cosine series, so cells that coincide keep their values. Beyond the domain its border goes on.
    """
    source = Grid(domain, tuple(maps.shape[-domain.ndim :]))
    if source == onto and stretch == 1:
        return maps
    return transform(maps, _sampling(source, onto, stretch, maps.dtype, maps.device))


@lru_cache(maxsize=8)
@making_constants()
def _sampling(source: Grid, onto: Grid, stretch: float, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    matrices = []
    for cells, (low, high), centres, step in zip(
        source.shape, source.domain.ranges, onto.axes.values(), onto.spacing, strict=True
    ):
        orders = torch.arange(min(cells, round((high - low) / step)), dtype=torch.float64, device="cpu")
        share = ((centres / stretch - low) / (high - low)).clamp(0, 1)
        cosines = torch.cos(math.pi * share[:, None] * orders) * (orders.clamp_max(1).add(1) / cells).sqrt()
        matrices.append((cosines @ cosine_basis(cells, len(orders))).to(device, dtype))
    return matrices
