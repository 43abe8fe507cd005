"""The DST coefficients of a region, and their derivatives, by integrals over its boundary.

By the divergence theorem no region is ever drawn on the mesh, so its edges have no staircase and cost little.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from fwi_torch.core.tensors import making_constants
from fwi_torch.linalg.spectral import dst_wavenumbers, idst, used_orders
from fwi_torch.parallel.memory import batch_size
from fwi_torch.waveform.regions.boundary import Boundary
from fwi_torch.waveform.regions.shapes import Kind, Region

NUDGE = 1e-6  # for differences of a boundary's points, which are in float64
CACHED_BATCHES = 2  # of the usual size, in one table over boundary points


@lru_cache(maxsize=16)
@making_constants()
def _nudges(parameters: int, count: int | None, device: torch.device) -> Tensor:
    """No nudge, and then one for each of the first `count` parameters."""
    steps = NUDGE * torch.eye(parameters, dtype=torch.float64, device=device)[:count]
    return torch.cat([torch.zeros_like(steps[:1]), steps])


class Spectrum:
    """Chosen coefficients of maps on a mesh, in the basis of `spectral.dst_basis`.

    The first of the C `channels` is the speed, and a second is the density.
    """

    def __init__(self, mesh: Sequence[int], indices: Tensor, dtype: torch.dtype, channels: int = 2) -> None:
        self.mesh, self.indices, self.dtype, self.channels = tuple(mesh), indices, dtype, channels
        self.orders, self.columns = used_orders(indices, mesh)
        self.wavenumbers = [(own + 1).to(dtype) * (math.pi / (n + 1)) for own, n in zip(self.orders, mesh, strict=True)]
        self.highest = math.sqrt(dst_wavenumbers(mesh, self.wavenumbers[0]).square().sum(0)[indices].max())
        self._primitive = -1 / self.wavenumbers[0][:, None]
        self._edges = torch.tensor([[0] * len(mesh), [cells + 1 for cells in mesh]], dtype=dtype, device=indices.device)
        self._known: dict[tuple[Kind, int], tuple[Tensor, Tensor]] = {}
        self.norm = math.prod(math.sqrt(2 / (cells + 1)) for cells in mesh)

    def __call__(self, kind: Kind, values: Tensor, samples: int | None = None) -> Tensor:
        """The coefficients (B, C, M) of regions with parameters (B, P). Without `samples` the host reads their size."""
        samples = samples or kind.samples(values, self.highest)
        boundary = kind.boundary(values, samples)
        flux = (boundary.jump()[:, : self.channels] * boundary.areas()[:, None, :, 0]).to(self.dtype)
        return self._integrate(boundary.points(), samples, flux, None)

    def of(self, region: Region) -> Tensor:
        """The coefficients (C, M) of a region, which are remembered. Its values must never change in place."""
        if (key := (region.kind, id(region.values))) not in self._known:
            self._known[key] = region.values, self(region.kind, region.values)[0]  # the values keep their id taken
        return self._known[key][1]

    def derivatives(self, kind: Kind, values: Tensor, count: int | None = None, samples: int | None = None) -> Tensor:
        """The derivatives (B, count, C, M) of the coefficients by the first `count` parameters, or by all."""
        samples = samples or kind.samples(values, self.highest)
        both = kind.boundary(values[:, None] + _nudges(values.shape[-1], count, values.device), samples)
        points, jump = both.points(), both.jump()[:, :, : self.channels]
        areas = Boundary(both.sides[:, :1], both.jumps, both.closed).areas() / NUDGE
        moved = (((points[:, 1:] - points[:, :1]) * areas).sum(-1)[:, :, None] * jump[:, :1]).to(self.dtype)
        raised = ((jump[:, 1:] - jump[:, :1]) * areas[:, :, None, :, 0]).to(self.dtype)
        return self._integrate(points[:, 0], samples, raised.flatten(1, 2), moved.flatten(1, 2)).unflatten(
            1, (-1, self.channels)
        )

    def image(self, coefficients: Tensor) -> Tensor:
        """The maps (..., *mesh) that have these coefficients (..., M) and no others."""
        everything = coefficients.new_zeros(*coefficients.shape[:-1], math.prod(self.mesh))
        return idst(everything.index_copy_(-1, self.indices, coefficients), self.mesh)

    def _integrate(self, points: Tensor, samples: int, raised: Tensor, moved: Tensor | None) -> Tensor:
        """Σ over the points (B, n, ndim) of raised · a sine's primitive in depth + moved · the sine, as (B, P, M)."""
        # Clamping cuts a region off at the mesh's edge, where every sine vanishes.
        points = points.to(self.dtype).clamp(*self._edges)
        weights = [raised] if moved is None else [raised, moved]
        if len(self.mesh) == 2:
            boxes = self._in_planes(points, weights)
        else:  # each run of points lies in a plane, so the sines in y can wait until that is summed
            runs = points.unflatten(1, (-1, samples))
            weights = [part.unflatten(2, (-1, samples)).transpose(1, 2).flatten(0, 1) for part in weights]
            planes = self._in_planes(runs.flatten(0, 1), weights)
            across = (runs[:, None, :, 0, 1] * self.wavenumbers[1][:, None]).sin_()
            boxes = across.bmm(planes.view(*runs.shape[:2], -1)).unflatten(2, planes.shape[1:]).transpose(1, 2)
        boxes = boxes.reshape(*raised.shape[:2], -1)
        return boxes.gather(-1, self.columns.expand(*boxes.shape[:2], -1)).mul_(self.norm)

    def _in_planes(self, points: Tensor, weights: list[Tensor]) -> Tensor:
        """`_integrate` in z and x alone, over every order in use: (B, P · orders in z, orders in x)."""
        down, along = self.wavenumbers[0][:, None], self.wavenumbers[-1]
        batch = batch_size(weights[0][0].nbytes * len(down) // CACHED_BATCHES, points.device)
        parts = []
        for own, raised, *moved in zip(*(values.split(batch) for values in (points, *weights)), strict=True):
            phases = own[:, None, None, :, 0] * down
            depth = raised[:, :, None] * (phases.cos() * self._primitive)
            if moved:
                depth.addcmul_(moved[0][:, :, None], phases.sin())
            parts.append(depth.flatten(1, 2).bmm((own[..., -1:] * along).sin_()))
        return torch.cat(parts) if len(parts) > 1 else parts[0]
