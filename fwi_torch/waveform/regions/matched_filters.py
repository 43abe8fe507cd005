"""The search for the one lesion that best explains a misfit, over all sizes, shapes and places."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from fwi_torch.linalg.spectral import resample, smooth
from fwi_torch.parallel.memory import batch_size
from fwi_torch.parallel.sharding import ALONE, Shards
from fwi_torch.waveform.regions.boundary import SPEED_JUMP
from fwi_torch.waveform.regions.fit import fit_amplitudes, refine
from fwi_torch.waveform.regions.lesion import SHEAR, THICKNESS, Lesion
from fwi_torch.waveform.regions.misfit import Misfit
from fwi_torch.waveform.regions.shapes import Region
from fwi_torch.waveform.regions.tracing import traced

ASPECTS = (0.65, 0.82, 1.0, 1.22, 1.5)  # a fifth apart, which a refit bridges
SHEARS = (-0.35, -0.17, 0.0, 0.17, 0.35)  # likewise for tilted lesions
RADIUS_RANGE = (0.07, 0.39)  # of the domain's depth
RADIUS_STEP, DEPTH_STEP, LATERAL_STEP = 0.13, 0.13, 0.26  # wavelengths
# By dimension: the candidates that get an amplitude, then a plain fit, then a full fit. One costs far more in 3D.
FUNNEL = {2: (250, 24, 6), 3: (48, 6, 3)}
PEAKS = 8  # places tried for each template
PROBES = 6  # draws of noise, which gauge how well each ellipse is seen


class LesionSearch:
    """Matched filters for a bank of ellipses propose lesions, and ever more careful fits thin them out.

    Args:
        kind: The lesions' kind.
        wavelength: The shortest in the data, in cells.
        ghost: The shift in depth, in cells, that the gaps between the frequencies leave ambiguous.
        like: Gives the device and the real dtype.
        shards: The ranks, each of which holds a share of the filters.
    """

    def __init__(self, kind: Lesion, wavelength: float, ghost: float, like: Tensor, shards: Shards = ALONE) -> None:
        self.kind, self.wavelength, self.ghost, self._shards = kind, wavelength, ghost, shards
        self.funnel, self.axes = FUNNEL[len(kind.mesh)], tuple(range(-len(kind.mesh), 0))
        self.shape, self.padded, bank = _layout(kind.mesh, wavelength)
        self.bank = like.new_tensor(bank)
        self.steps = like.new_tensor([cells / count for cells, count in zip(kind.mesh, self.shape, strict=True)])
        cells = torch.cartesian_prod(*(torch.arange(count, device=like.device) for count in self.shape))
        self.centres = (cells + 0.5) * self.steps + 0.5

    @cached_property
    def filters(self) -> list[Tensor]:
        """This rank's, in batches."""
        like = self.steps
        orders = [torch.fft.fftfreq(n, 1 / n, dtype=like.dtype, device=like.device) for n in self.padded]
        offsets = torch.cartesian_prod(*(order * step for order, step in zip(orders, self.steps, strict=True)))
        batch = batch_size(2 * len(offsets) * like.itemsize, like.device)
        own = self.bank[self._shards.part(len(self.bank))]
        return [self._filters(templates, offsets) for templates in own.split(batch) if len(templates)]

    def best(self, misfit: Misfit, others: Sequence[Tensor], near: Tensor | None = None) -> tuple[float, Tensor | None]:
        """The best lesion (1, P) clear of the others, and the fall in score. `near` adds its own variants."""
        pools = []
        if len(values := self._shards.common(self._proposals(misfit, others))):
            costs, values = fit_amplitudes(misfit, self.kind, values)
            pools.append(self.kind.with_lobes(self._distinct(misfit, values[costs.argsort()[: self.funnel[1]]])))
        if near is not None:
            pools = [pool[: self.funnel[2] // 3] for pool in pools] + [self._variants(misfit, near)]
        return self._winner(misfit, torch.cat(pools), others, near) if pools else (0.0, None)

    def best_near(self, misfit: Misfit, others: Sequence[Tensor], near: Tensor) -> tuple[float, Tensor | None]:
        """Like `best`, among the variants of one lesion only."""
        return self._winner(misfit, self._variants(misfit, near), others, near)

    def _plain(self, centres: Tensor, templates: Tensor) -> Tensor:
        return self.kind.make(centres, templates[:, 1:], templates[:, 0])

    def _filters(self, templates: Tensor, offsets: Tensor) -> Tensor:
        """The spectra (B, 2, ...) of each template's interior and capsule."""
        lesions = self._plain(templates.new_zeros(len(templates), len(self.shape)), templates)
        depth = self.kind.depth_in(lesions, offsets)
        disc = torch.sigmoid((1 - depth) * templates[:, 1:2] * (1.6 / self.steps[0])).unflatten(1, self.padded)
        return torch.fft.rfftn(torch.stack([disc, disc * (1 - disc)], 1), dim=self.axes)

    def _peaks(self, filters: Tensor, spectrum: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        """Each filter's highest scores and their flat places, (B, PEAKS), given the power spectrum of speckle."""
        energy = (torch.view_as_real(filters).square().sum(-1) * power).sum(self.axes, keepdim=True)
        matched = torch.fft.irfftn(filters * energy.rsqrt() * spectrum, self.padded, self.axes)
        matched = matched[(..., *map(slice, self.shape))].square()
        return (matched[:, 0] + 0.5 * matched[:, 1]).flatten(1).topk(PEAKS)

    def _proposals(self, misfit: Misfit, others: Sequence[Tensor]) -> Tensor:
        noise = torch.randn(PROBES, len(misfit.left), device="cpu", generator=torch.Generator().manual_seed(0))
        images = misfit.images(torch.cat([misfit.left[None], noise.to(misfit.left)]))[:, SPEED_JUMP]
        images = resample(images, self.shape)
        image, probes = images[0], images[1:]
        # A filter's output is judged against what it gives on pure speckle, which fades with depth.
        visibility = smooth(probes.square().mean(0), [2.5] * len(self.shape)).sqrt()
        balance = (visibility + 0.1 * visibility.mean()).rsqrt()
        power = torch.fft.rfftn(probes * balance, self.padded, self.axes).abs().square().mean(0)
        spectrum = torch.fft.rfftn(image * balance, self.padded, self.axes)
        peaks = [self._peaks(filters, spectrum, power) for filters in self.filters]
        none = image.new_empty(0, PEAKS), image.new_empty(0, PEAKS, dtype=torch.long)
        scores, places = (self._shards.gather(torch.cat(own), len(self.bank)) for own in zip(none, *peaks, strict=True))
        values = self._plain(self.centres[places.flatten()], self.bank.repeat_interleave(PEAKS, 0)).double()
        values = values[scores.flatten().argsort(descending=True)]
        values = values[~self._is_misplaced(values, others)][: 8 * self.funnel[0]]
        key = torch.cat([self.kind.centre(values), self.kind.radii(values)], 1) / self.steps.tile(2)
        key = torch.cat([key, 5 * values[:, SHEAR, None]], 1)
        return values[(torch.cdist(key, key) < 1.15).tril(-1).sum(1) < 2][: self.funnel[0]]

    def _variants(self, misfit: Misfit, lesion: Tensor) -> Tensor:
        """The best of the lesions that differ from one by its capsule, or by a range ghost at its top or bottom.

        Half a ghost at both ends turns the sign, which the lowest frequency cannot tell.
        """
        step = self.wavelength / 8
        moves = [(k * step, k * step, 1.0, capsule) for k in range(-2, 3) for capsule in (-0.7, 0.3)]
        ends = ((0, -1), (0, 1), (-1, 0), (1, 0), (0, -2), (0, 2), (-1, 1), (1, -1))
        moves += [(top * self.ghost, bottom * self.ghost, widen, 0.0) for top, bottom in ends for widen in (0, 0.5)]
        halves = (-self.ghost / 2, self.ghost / 2)
        moves += [(top, bottom, 0.5, 0.0) for top, bottom in product(halves, halves)]
        top, bottom, widen, capsule = lesion.new_tensor(moves).T
        values = self.kind.moved(lesion.repeat(len(moves), 1), top, bottom, widen)
        values[:, THICKNESS] = capsule
        values[:, self.kind.plain :] *= (1 + widen[:, None] ** 2) / 2
        costs, values = fit_amplitudes(misfit, self.kind, values)
        return self._distinct(misfit, values[costs.argsort()[: self.funnel[1] * 2 // 3]])[: self.funnel[2] - 1]

    def _distinct(self, misfit: Misfit, values: Tensor) -> Tensor:
        costs, (values,) = refine(misfit, [self.kind], [values], 3, self.kind.plain)
        values = values[costs.argsort()]
        key = torch.cat([self.kind.centre(values), self.kind.radii(values)], 1) / self.wavelength
        return values[~(torch.cdist(key, key) < 0.12).tril(-1).any(1)][: self.funnel[2]]

    def _winner(
        self, misfit: Misfit, values: Tensor, others: Sequence[Tensor], near: Tensor | None
    ) -> tuple[float, Tensor]:
        if len(self.kind.mesh) == 2:
            outlines = traced(misfit, self.kind, values[:1] if near is None else near, self.ghost)
            values = torch.cat([values[: self.funnel[2] - 2], outlines])
        costs, (values,) = refine(misfit, [self.kind], [values], 2)
        leading = torch.where(self._is_misplaced(values, others), 0, costs).argsort()[: self.funnel[2] // 3]
        costs, (values,) = refine(misfit, [self.kind], [values[leading]], 4)
        cost, index = self._shards.agree(torch.where(self._is_misplaced(values, others), 0, costs)).min(0)
        return -float(cost), values[index[None]]

    def _is_misplaced(self, values: Tensor, others: Sequence[Tensor]) -> Tensor:
        """True for a lesion that lies largely outside the domain, or cuts into another."""
        centres, reach = self.kind.centre(values), 0.6 * self.kind.radii(values)
        found = ((centres < reach) | (centres + reach > values.new_tensor(self.kind.mesh))).any(1)
        return found | _cuts_into(self.kind, values, others)


def _layout(mesh: tuple[int, ...], wavelength: float) -> tuple[list[int], list[int], list[list[float]]]:
    """The shape of the places that are tried, that of their FFT, and each template's shear and radii."""
    steps = [DEPTH_STEP] + [LATERAL_STEP] * (len(mesh) - 1)
    # An odd count in elevation puts a point on the array's own plane.
    shape = [math.ceil(cells / (step * wavelength)) | 1 for cells, step in zip(mesh, steps, strict=True)]
    smallest, largest = (share * mesh[0] for share in RADIUS_RANGE)
    sizes = max(8, round((largest - smallest) / (RADIUS_STEP * wavelength)))
    radii = torch.linspace(smallest, largest, sizes, dtype=torch.float32, device="cpu")
    bank = [
        [shear, radius, *[radius * aspect] * (len(mesh) - 1)]
        for radius, aspect, shear in product(radii.tolist(), ASPECTS, SHEARS if len(mesh) == 2 else [0.0])
        if radius * aspect < 1.1 * largest
    ]
    return shape, [next_fast_len(round(1.3 * count), real=True) for count in shape], bank


def filter_bytes(mesh: tuple[int, ...], wavelength: float) -> tuple[int, int]:
    """The number of templates, and the bytes of each one's filters."""
    _, padded, bank = _layout(mesh, wavelength)
    return len(bank), 2 * math.prod(padded) * torch.float32.itemsize


def _cuts_into(kind: Lesion, values: Tensor, others: Sequence[Tensor]) -> Tensor:
    """True for each of the lesions (B, P) that overlaps one of the others by more than a touch."""
    found, outlines = values.new_zeros(len(values), dtype=torch.bool), kind.boundary(values, 16).points()
    for other in others:
        for inner, points in ((other, outlines), (values, kind.boundary(other, 16).points())):
            found |= (kind.depth_in(inner, points) < 0.95).float().mean(1) > 0.15
    return found


def are_near(first: Region, second: Region, reach: float) -> bool:
    """Whether two regions are lesions whose outlines come within `reach` cells of each other."""
    if not (isinstance(first.kind, Lesion) and isinstance(second.kind, Lesion)):
        return False
    own, other = (region.kind.boundary(region.values, 48).points()[0] for region in (first, second))
    inside = first.kind.depth_in(first.values, second.kind.centre(second.values)[:, None]) < 1
    return bool(inside | (torch.cdist(own, other).min() < reach))
