"""Levenberg-Marquardt fits of regions to a quadratic misfit, many candidates at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.parallel.sharding import Shards
from fwi_torch.waveform.regions.curvature import Curvature
from fwi_torch.waveform.regions.prior import joint_prior
from fwi_torch.waveform.regions.shapes import Kind, Lesion, Region, constant
from fwi_torch.waveform.regions.spectrum import Spectrum

SETTLED = 0.15  # a fall in cost below which a fit ends; one parameter off by its deviation costs 0.5
DAMPINGS = (1.0, 8.0, 64.0, 1000.0)  # times the last good one; many candidates at a time try the first two
GROWTH = 1.1  # of a lesion in one fit, for which its boundary has points to spare


@dataclass(frozen=True, eq=False)
class Misfit:
    """½ xᵀ Q x - gᵀ x over the coefficients x of a spectrum: the negative log-likelihood, up to a constant.

    Q is the curvature with `scale` on either side. It holds for speckle of the standard deviation `level`.
    """

    spectrum: Spectrum
    curvature: Curvature
    gradient: Tensor
    scale: Tensor | float = 1.0
    level: float = 1.0

    def coefficients(self, regions: Sequence[Region]) -> Tensor:
        return sum((self.spectrum.of(r) for r in regions), torch.zeros_like(self.gradient))

    def times(self, coefficients: Tensor) -> Tensor:
        """Q x, for rows x (..., M)."""
        return self.curvature(coefficients * self.scale).mul_(self.scale)

    def between(self, derivatives: Tensor) -> Tensor:
        """D Q Dᵀ (B, P, P) in float64, for derivatives D (B, P, M) of the coefficients."""
        return self.curvature.between(derivatives * self.scale).double()

    def given(self, regions: Sequence[Region]) -> Misfit:
        """The misfit of whatever is added to these regions."""
        return replace(self, gradient=self.gradient - self.times(self.coefficients(regions))) if regions else self

    def masked(self, mask: Tensor) -> Misfit:
        """The misfit of the coefficients where the mask (M,) is 1, with the others held."""
        return replace(self, gradient=self.gradient * mask, scale=self.scale * mask)

    def without(self, regions: Sequence[Region]) -> Misfit:
        """The inverse of `given`."""
        return replace(self, gradient=self.gradient + self.times(self.coefficients(regions)))

    def at_level(self, level: float) -> Misfit:
        """The misfit if speckle and noise are both stronger or weaker in proportion."""
        factor = self.level / level
        return replace(self, gradient=self.gradient * factor**2, scale=self.scale * factor, level=level)


class _Point(NamedTuple):
    values: Tensor
    cost: Tensor
    coefficients: Tensor
    misfit: Tensor
    descent: Tensor  # of the misfit, over the coefficients
    prior_gradient: Tensor
    prior_curvature: Tensor


class _Layout(NamedTuple):
    """Each region's kind, its count of parameters, and the points on its boundary, which stay through a fit."""

    kinds: Sequence[Kind]
    sizes: list[int]
    samples: list[int]

    @classmethod
    def of(cls, misfit: Misfit, kinds: Sequence[Kind], values: Sequence[Tensor]) -> _Layout:
        samples = [
            kind.samples(part, GROWTH * misfit.spectrum.highest) for kind, part in zip(kinds, values, strict=True)
        ]
        return cls(kinds, [part.shape[1] for part in values], samples)

    def parts(self, values: Tensor) -> Iterator[tuple[Kind, Tensor, int]]:
        return zip(self.kinds, values.split(self.sizes, 1), self.samples, strict=True)


def _evaluate(misfit: Misfit, layout: _Layout, values: Tensor, near: _Point | None = None) -> _Point:
    """Counted from a point `near` it, since the whole misfit's rounding would hide what a small step gains."""
    coefficients = reduce(torch.add, (misfit.spectrum(*part) for part in layout.parts(values)))
    change, descent = (coefficients - near.coefficients, near.descent) if near else (coefficients, misfit.gradient)
    image = misfit.times(change)
    left = (near.misfit if near else 0) + ((0.5 * image - descent) * change).sum(1, dtype=torch.float64)
    cost, gradient, curvature = joint_prior(layout.kinds, layout.sizes, values)
    return _Point(values, left + cost, coefficients, left, descent - image, gradient, curvature)


def _linearise(misfit: Misfit, layout: _Layout, point: _Point) -> tuple[Tensor, Tensor]:
    parts = layout.parts(point.values)
    derivatives = torch.cat([misfit.spectrum.derivatives(kind, part, None, n) for kind, part, n in parts], 1)
    curvature = misfit.between(derivatives) + point.prior_curvature
    for kind, start in zip(layout.kinds, accumulate(layout.sizes, initial=0), strict=False):
        if isinstance(kind, Lesion) and len(kind.mesh) == 3:
            # The data are even in y, so on the array's plane a shift in y has no slope. It borrows that of x.
            curvature[:, start + 5, start + 5] += curvature[:, start + 6, start + 6]
    return curvature, (derivatives @ point.descent[..., None])[..., 0].double() - point.prior_gradient


def refine(misfit: Misfit, kinds: Sequence[Kind], values: Sequence[Tensor], steps: int) -> tuple[Tensor, list[Tensor]]:
    """Fit B candidates, each the sum of one region per kind with parameters (B, P). Returns costs and parameters."""
    joined = Shards.current().common(torch.cat(list(values), 1))
    layout = _Layout.of(misfit, kinds, joined.split([part.shape[1] for part in values], 1))
    costs, found = _shared_out(partial(_descend, misfit, layout, steps, len(joined) == 1), joined)
    return costs, list(found.split(layout.sizes, 1))


def _shared_out(fit: Callable[[Tensor], tuple[Tensor, Tensor]], values: Tensor) -> tuple[Tensor, Tensor]:
    """Each rank fits its share of the candidates. All get the same costs and parameters, and so make the same moves."""
    shards = Shards.current()
    if shards.size == 1:
        return fit(values)
    own = values[shards.part(len(values))]
    costs, own = fit(own) if len(own) else (own[:, 0], own)
    both = shards.gather(torch.cat([costs[:, None], own], 1), len(values))
    return both[:, 0], both[:, 1:]


def _descend(misfit: Misfit, layout: _Layout, steps: int, alone: bool, values: Tensor) -> tuple[Tensor, Tensor]:
    """Only a candidate that is `alone` may end early, so that none depends on which others a rank holds."""
    point = _evaluate(misfit, layout, values)
    damping = torch.full_like(point.cost, 1e-2)
    factors = constant(DAMPINGS[: None if alone else 2], damping.device)
    copies = torch.arange(len(damping) * len(factors), device=damping.device) // len(factors)
    firsts = copies[:: len(factors)] * len(factors)
    for _ in range(steps):
        curvature, descent = _linearise(misfit, layout, point)
        # Several dampings are tried at once, so that a step has a fixed shape.
        dampings, before = damping[:, None] * factors, point.cost
        diagonal = curvature.diagonal(dim1=1, dim2=2).abs()
        damped = curvature[:, None] + torch.diag_embed(dampings[..., None] * diagonal[:, None])
        change = torch.linalg.solve_ex(damped, descent[:, None, :, None]).result[..., 0].nan_to_num(0, 0, 0)
        near = _Point._make([*(part[copies] for part in point[:5]), *point[5:]])  # the prior's are not needed
        trial = _evaluate(misfit, layout, near.values + change.flatten(0, 1), near)
        least, index = trial.cost.nan_to_num(math.inf).view_as(dampings).min(1)
        better, chosen = least < before, firsts + index
        point = _Point(
            *(
                new[chosen].where(better.view(-1, *[1] * (old.ndim - 1)), old)
                for new, old in zip(trial, point, strict=True)
            )
        )
        damping = torch.where(better, dampings.flatten()[chosen] / 4, 8 * dampings[:, -1])
        if alone and float(before - point.cost) < SETTLED:
            break
    return point.cost, point.values


def refit(misfit: Misfit, regions: Sequence[Region], steps: int = 10) -> list[Region]:
    """The regions, fitted together."""
    if not regions:
        return []
    _, values = refine(misfit, [region.kind for region in regions], [region.values for region in regions], steps)
    return [region._replace(values=part) for region, part in zip(regions, values, strict=True)]


def fit_amplitudes(misfit: Misfit, kind: Kind, values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Solve for the first `count` parameters, in which the regions are linear. Returns costs and parameters."""
    values = Shards.current().common(values)
    return _shared_out(partial(_amplitudes, misfit, kind, count, kind.samples(values, misfit.spectrum.highest)), values)


def _amplitudes(misfit: Misfit, kind: Kind, count: int, samples: int, values: Tensor) -> tuple[Tensor, Tensor]:
    derivatives = misfit.spectrum.derivatives(kind, values, count, samples)
    values = torch.cat([torch.zeros_like(values[:, :count]), values[:, count:]], 1)
    prior = kind.prior(values)
    curvature = misfit.between(derivatives) + torch.diag_embed(prior.precision[:, :count])
    descent = (derivatives @ misfit.gradient).double()
    values[:, :count] = torch.linalg.solve_ex(curvature, descent).result
    return 0.5 * (prior.cost - (values[:, :count] * descent).sum(1)), values


def plausible(misfit: Misfit, regions: Sequence[Region], count: int) -> list[Tensor]:
    """`count` draws of every region's parameters from the Gaussian that approximates their posterior."""
    layout = _Layout.of(misfit, [region.kind for region in regions], [region.values for region in regions])
    point = _evaluate(misfit, layout, torch.cat([region.values for region in regions], 1))
    curvature = _linearise(misfit, layout, point)[0][0]
    scale = curvature.diagonal().abs().rsqrt()
    strengths, directions = torch.linalg.eigh(curvature * scale * scale[:, None])
    root = (directions * strengths.clamp_min(1e-6).rsqrt()) @ directions.T
    noise = torch.randn(count, len(scale), dtype=scale.dtype, device="cpu", generator=torch.Generator().manual_seed(0))
    return list((point.values + noise.to(scale.device) @ root * scale).split(layout.sizes, 1))
