"""The sine coefficients of a region, and their derivatives, by integrals over its boundary.

By the divergence theorem no region is ever drawn on the mesh, so its edges have no staircase and cost little.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import torch
from torch import Tensor

from fwi_torch.regions.shapes import Boundary, Kind, Region
from fwi_torch.spectral import dst_wavenumbers, idst, used_orders
from fwi_torch.tensors import making_constants

NUDGE = 1e-6  # for differences of a boundary's points, which are in float64
SCRATCH = 2**24  # values in the tables of one run of boundary points


@lru_cache(maxsize=16)
@making_constants()
def _nudges(parameters: int, count: int | None, device: torch.device) -> Tensor:
    """No nudge, and then one for each of the first `count` parameters."""
    steps = NUDGE * torch.eye(parameters, dtype=torch.float64, device=device)[:count]
    return torch.cat([torch.zeros_like(steps[:1]), steps])


class Spectrum:
    """Chosen coefficients of maps on a mesh, in the basis of `spectral.dst_basis`."""

    def __init__(self, mesh: Sequence[int], indices: Tensor, dtype: torch.dtype) -> None:
        self.mesh, self.indices, self.dtype = tuple(mesh), indices, dtype
        used, self.columns = used_orders(indices, mesh)
        self.wavenumbers = [(orders + 1).to(dtype) * (math.pi / (n + 1)) for orders, n in zip(used, mesh, strict=True)]
        self.highest = float(dst_wavenumbers(mesh, self.wavenumbers[0])[:, indices].norm(dim=0).max())
        self._primitive = -1 / self.wavenumbers[0][:, None]
        self._edges = torch.tensor([[0] * len(mesh), [cells + 1 for cells in mesh]], dtype=dtype, device=indices.device)
        self._known: dict[tuple[Kind, int], tuple[Tensor, Tensor]] = {}
        self.norm = math.prod(math.sqrt(2 / (cells + 1)) for cells in mesh)

    def __call__(self, kind: Kind, values: Tensor, samples: int | None = None) -> Tensor:
        """The coefficients (B, M) of regions with parameters (B, P). Without `samples` the host reads their size."""
        boundary = kind.boundary(values, samples or kind.samples(values, self.highest))
        flux = (boundary.jump * boundary.areas[..., 0]).to(self.dtype)
        return self._integrate(boundary.points, flux[:, None], None)[:, 0]

    def of(self, region: Region) -> Tensor:
        """The coefficients (M,) of a region, which are remembered. Its values must never change in place."""
        if (key := (region.kind, id(region.values))) not in self._known:
            self._known[key] = region.values, self(region.kind, region.values)[0]  # the values keep their id taken
        return self._known[key][1]

    def derivatives(self, kind: Kind, values: Tensor, count: int | None = None, samples: int | None = None) -> Tensor:
        """The derivatives (B, count, M) of the coefficients by the first `count` parameters, or by all."""
        samples = samples or kind.samples(values, self.highest)
        both = kind.boundary(values[:, None] + _nudges(values.shape[-1], count, values.device), samples)
        boundary, nudged = Boundary(*(part[:, 0] for part in both)), Boundary(*(part[:, 1:] for part in both))
        swept = ((nudged.points - boundary.points[:, None]) * boundary.areas[:, None]).sum(-1)
        moved = (swept * boundary.jump[:, None] / NUDGE).to(self.dtype)
        raised = ((nudged.jump - boundary.jump[:, None]) * boundary.areas[:, None, :, 0] / NUDGE).to(self.dtype)
        return self._integrate(boundary.points, raised, moved)

    def image(self, coefficients: Tensor) -> Tensor:
        """The maps (..., *mesh) that have these coefficients (..., M) and no others."""
        everything = coefficients.new_zeros(*coefficients.shape[:-1], math.prod(self.mesh))
        return idst(everything.index_copy_(-1, self.indices, coefficients), self.mesh)

    def _integrate(self, points: Tensor, raised: Tensor, moved: Tensor | None) -> Tensor:
        """Σ over the points (B, n, ndim) of raised · a sine's primitive in depth + moved · the sine, as (B, P, M)."""
        counts = [len(wavenumbers) for wavenumbers in self.wavenumbers]
        batch, parameters, _ = raised.shape
        run = max(1, SCRATCH // (batch * (parameters * counts[0] + math.prod(counts[1:]))))
        total = raised.new_zeros(batch, parameters * counts[0], math.prod(counts[1:]))
        for start in range(0, points.shape[1], run):
            part = slice(start, start + run)
            # Clamping cuts a region off at the mesh's edge, where every sine vanishes.
            z, *others = points[:, part].to(self.dtype).clamp(*self._edges).unbind(-1)
            phases = z[:, None, None] * self.wavenumbers[0][:, None]
            depth = raised[:, :, None, part] * (phases.cos() * self._primitive)
            if moved is not None:
                depth.addcmul_(moved[:, :, None, part], phases.sin())
            sines = [(axis[..., None] * k).sin_() for axis, k in zip(others, self.wavenumbers[1:], strict=True)]
            lateral = sines[0] if len(sines) == 1 else (sines[0][..., None] * sines[1][..., None, :]).flatten(-2)
            total.baddbmm_(depth.flatten(1, 2), lateral)
        return total.reshape(batch, parameters, -1).index_select(-1, self.columns).mul_(self.norm)
