"""The sine coefficients of a region, and their derivatives, by integrals over its boundary.

By the divergence theorem no region is ever drawn on the mesh, so its edges have no staircase and cost little.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fwi_torch.regions.shapes import Boundary, Kind
from fwi_torch.spectral import from_sines, sine_wavenumbers, used_orders

NUDGE = 1e-6  # for differences of a boundary's points, which are in float64


class Spectrum:
    """Chosen coefficients of maps on a mesh, in the basis of `spectral.sine_basis`."""

    def __init__(self, mesh: Sequence[int], indices: Tensor, dtype: torch.dtype) -> None:
        self.mesh, self.indices, self.dtype = tuple(mesh), indices, dtype
        used, self.columns = used_orders(indices, mesh)
        self.wavenumbers = [(orders + 1).to(dtype) * (math.pi / (n + 1)) for orders, n in zip(used, mesh, strict=True)]
        self.highest = float(sine_wavenumbers(mesh, self.wavenumbers[0])[:, indices].norm(dim=0).max())
        self.norm = math.prod(math.sqrt(2 / (cells + 1)) for cells in mesh)

    def __call__(self, kind: Kind, values: Tensor) -> Tensor:
        """The coefficients (B, M) of regions with parameters (B, P)."""
        boundary = kind.boundary(values, kind.samples(values, self.highest))
        _, primitive, lateral = self._sines(boundary)
        flux = (boundary.jump * boundary.areas[..., 0]).to(self.dtype)
        return self._integrate(flux[:, None, None] * primitive[:, None], lateral)[:, 0]

    def derivatives(self, kind: Kind, values: Tensor, count: int | None = None) -> Tensor:
        """The derivatives (B, count, M) of the coefficients by the first `count` parameters, or by all."""
        samples = kind.samples(values, self.highest)
        nudges = NUDGE * torch.eye(values.shape[-1], dtype=values.dtype, device=values.device)[:count]
        boundary, nudged = kind.boundary(values, samples), kind.boundary(values[:, None] + nudges, samples)
        swept = ((nudged.points - boundary.points[:, None]) * boundary.areas[:, None]).sum(-1)
        moved = (swept * boundary.jump[:, None] / NUDGE).to(self.dtype)
        raised = ((nudged.jump - boundary.jump[:, None]) * boundary.areas[:, None, :, 0] / NUDGE).to(self.dtype)
        sine, primitive, lateral = self._sines(boundary)
        return self._integrate(
            (moved[:, :, None] * sine[:, None]).addcmul_(raised[:, :, None], primitive[:, None]), lateral
        )

    def image(self, coefficients: Tensor) -> Tensor:
        """The maps (..., *mesh) that have these coefficients (..., M) and no others."""
        everything = coefficients.new_zeros(*coefficients.shape[:-1], math.prod(self.mesh))
        return from_sines(everything.index_copy_(-1, self.indices, coefficients), self.mesh)

    def _sines(self, boundary: Boundary) -> tuple[Tensor, Tensor, Tensor]:
        """On the boundary: the sines in depth and their primitives (B, modes, n), and the others (B, n, modes)."""
        # Clamping cuts a region off at the mesh's edge, where every sine vanishes.
        phases = [
            coordinate.clamp(0, cells + 1).to(self.dtype)[..., None] * wavenumbers
            for coordinate, cells, wavenumbers in zip(
                boundary.points.unbind(-1), self.mesh, self.wavenumbers, strict=True
            )
        ]
        lateral = phases[-1].sin()
        if len(phases) == 3:
            lateral = (phases[1].sin()[..., None] * lateral[..., None, :]).flatten(-2)
        return phases[0].sin().mT.contiguous(), (phases[0].cos() / -self.wavenumbers[0]).mT.contiguous(), lateral

    def _integrate(self, depth: Tensor, lateral: Tensor) -> Tensor:
        coefficients = (depth.flatten(1, 2) @ lateral).reshape(*depth.shape[:2], -1)
        return coefficients.index_select(-1, self.columns).mul_(self.norm)
