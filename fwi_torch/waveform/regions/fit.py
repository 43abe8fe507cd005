"""Levenberg-Marquardt fits of regions to a quadratic misfit, many candidates at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.parallel.sharding import Shards
from fwi_torch.waveform.regions.boundary import DENSITY_JUMP, constant
from fwi_torch.waveform.regions.lesion import THICKNESS, Lesion
from fwi_torch.waveform.regions.misfit import Misfit
from fwi_torch.waveform.regions.prior import joint_prior
from fwi_torch.waveform.regions.shapes import Kind, Region

SETTLED = 0.15  # a fall in cost below which a fit ends; one parameter off by its deviation costs 0.5
DAMPINGS = (1.0, 8.0, 64.0, 1000.0)  # times the last good one; many candidates at a time try the first two
GROWTH = 1.1  # of a lesion in one fit, for which its boundary has points to spare


class _Point(NamedTuple):
    values: Tensor
    cost: Tensor
    left: Tensor
    prior_gradient: Tensor
    prior_curvature: Tensor


class _Layout(NamedTuple):
    """Each region's kind, its count of parameters, and the points on its boundary, which stay through a fit.

    Only the first `free` parameters of all are fitted.
    """

    kinds: Sequence[Kind]
    sizes: list[int]
    samples: list[int]
    free: int | None = None

    @classmethod
    def of(cls, misfit: Misfit, kinds: Sequence[Kind], values: Sequence[Tensor]) -> _Layout:
        samples = [
            kind.samples(part, GROWTH * misfit.spectrum.highest) for kind, part in zip(kinds, values, strict=True)
        ]
        return cls(kinds, [part.shape[1] for part in values], samples)

    def parts(self, values: Tensor) -> Iterator[tuple[Kind, Tensor, int]]:
        return zip(self.kinds, values.split(self.sizes, 1), self.samples, strict=True)


def _evaluate(misfit: Misfit, layout: _Layout, values: Tensor) -> _Point:
    """The cost is the change of the score, against leaving these regions out."""
    white = misfit.white(reduce(torch.add, (misfit.spectrum(*part) for part in layout.parts(values))))
    cost, gradient, curvature = joint_prior(layout.kinds, layout.sizes, values)
    left = misfit.left - white
    gain = left.double().square().sum(1) - misfit.power
    return _Point(values, cost.add(gain, alpha=0.5), left, gradient, curvature)


def _linearise(misfit: Misfit, layout: _Layout, point: _Point) -> tuple[Tensor, Tensor]:
    """The Gauss-Newton curvature (B, P, P) and the negative gradient (B, P)."""
    parts = layout.parts(point.values)
    slopes = misfit.white(
        torch.cat([misfit.spectrum.derivatives(kind, part, layout.free, n) for kind, part, n in parts], 1)
    )
    curvature = slopes.bmm(slopes.mT) + point.prior_curvature[:, : layout.free, : layout.free]
    for kind, start in zip(layout.kinds, accumulate(layout.sizes, initial=0), strict=False):
        for flat, lender, share in kind.even_parameters:
            curvature[:, start + flat, start + flat] += share * curvature[:, start + lender, start + lender]
    return curvature, slopes.bmm(point.left[..., None])[..., 0] - point.prior_gradient[:, : layout.free]


def refine(
    misfit: Misfit, kinds: Sequence[Kind], values: Sequence[Tensor], steps: int, free: int | None = None
) -> tuple[Tensor, list[Tensor]]:
    """Fit B candidates, each the sum of one region per kind with parameters (B, P). Returns costs and parameters.

    Of single regions, `free` may limit the fit to so many parameters.
    """
    joined = Shards.current().common(torch.cat(list(values), 1))
    layout = _Layout.of(misfit, kinds, joined.split([part.shape[1] for part in values], 1))._replace(free=free)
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
        curvature, downhill = _linearise(misfit, layout, point)
        # Several dampings are tried at once, so that a step has a fixed shape.
        dampings, before = damping[:, None] * factors, point.cost
        diagonal = curvature.diagonal(dim1=1, dim2=2).abs()
        damped = curvature[:, None] + torch.diag_embed(dampings[..., None] * diagonal[:, None])
        change = torch.linalg.solve_ex(damped, downhill[:, None, :, None]).result[..., 0].nan_to_num(0, 0, 0)
        change = pad(change.flatten(0, 1), (0, values.shape[1] - change.shape[-1]))
        trial = _evaluate(misfit, layout, point.values[copies] + change)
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


def fit_amplitudes(misfit: Misfit, kind: Lesion, values: Tensor) -> tuple[Tensor, Tensor]:
    """Solve for the parameters in which lesions are linear. Returns costs and parameters."""
    values = Shards.current().common(values)
    return _shared_out(partial(_amplitudes, misfit, kind, kind.samples(values, misfit.spectrum.highest)), values)


def _amplitudes(misfit: Misfit, kind: Lesion, samples: int, values: Tensor) -> tuple[Tensor, Tensor]:
    slopes = misfit.white(misfit.spectrum.derivatives(kind, values, THICKNESS, samples))
    values = torch.cat([torch.zeros_like(values[:, :THICKNESS]), values[:, THICKNESS:]], 1)
    values[:, DENSITY_JUMP:THICKNESS] = 1  # the prior is heavy-tailed there, and its tail leaves the data free
    prior = kind.prior(values)
    curvature = slopes.bmm(slopes.mT) + torch.diag_embed(prior.precision[:, :THICKNESS])
    matched = (slopes @ misfit.left).double()
    values[:, :THICKNESS] = torch.linalg.solve_ex(curvature, matched).result
    left = misfit.left - (values[:, None, :THICKNESS].to(slopes) @ slopes)[:, 0]
    return kind.prior(values).cost + 0.5 * (left.square().sum(1) - misfit.left.square().sum()), values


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
