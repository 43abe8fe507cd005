"""The fields that the elements radiate into the background: G averaged over each face."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import embedding_bag

from fwi_torch.core.acquisition import Probe
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.parallel.memory import batch_size
from fwi_torch.parallel.sharding import Shards

TABLE_SIZE = 4096  # radii, in equal ratios, between which a field is interpolated
TABLE_REFINEMENT = 4  # lateral table entries per cell; cubic interpolation is then good to 2e-4
RADIAL_REFINEMENT = 16  # the same for the table over the distance from an element's long axis, to 1e-6
CHUNK = 2**18  # distances evaluated at once


def standoff(probe: Probe, domain: Domain) -> float:
    """The distance in m from the nearest element's centre to the domain; zero when one lies inside."""
    columns = ["xyz".index(name) for name in domain.axis_names]
    centres = probe.positions.detach().cpu()[:, columns]
    low, high = torch.tensor(domain.ranges, dtype=torch.float64, device="cpu").T
    return float((centres - centres.clamp(low, high)).norm(dim=1).min())


def shrunk(probe: Probe, factor: float) -> Probe:
    """Smaller by a factor, about the origin."""
    return Probe(probe.positions / factor, probe.width / factor, probe.height / factor)


def element_fields(
    probe: Probe, chosen: slice, grid: Grid, wavenumber: complex, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The incident fields of the chosen elements at the cell centres, of shape (elements, *grid.shape).

    Every rank must call it, even with no element chosen, since they share the work of a linear array's table.
    """
    face, shards = _Face(probe, grid, wavenumber, dtype, device), Shards.current()
    axes = {name: centres.to(device) for name, centres in grid.axes.items()}
    positions = probe.positions.detach().cpu()
    fields = torch.empty(len(positions[chosen]), *grid.shape, dtype=dtype, device=device)
    rows, row_of = positions[:, 1:].unique(dim=0, return_inverse=True)
    step = min(grid.spacing[-1], face.standoff) / TABLE_REFINEMENT
    for row, (y, z) in enumerate(rows.tolist()):
        members = (row_of[chosen] == row).nonzero()[:, 0].tolist()
        across = [axes["z"] - z] + ([axes["y"] - y] if grid.ndim == 3 else [])
        offsets = (axes["x"] - positions[chosen][members, :1].to(device)).abs()
        # The whole row decides, so that an element's field does not depend on which others were chosen.
        whole_row = (grid.axes["x"] - positions[row_of == row, :1]).abs()
        entries = int(whole_row.max() / step) + 5
        if entries < whole_row.numel():
            # Elements in a row differ by a shift, so one table over the lateral offset serves them all.
            lateral = step * torch.arange(-1, entries - 1, dtype=torch.float64, device=device)
            own_depths = across[0][shards.part(grid.shape[0])]
            table = shards.gather(face.field([own_depths, *across[1:]], lateral), grid.shape[0])
            table, batch = table.movedim(-1, 0).contiguous(), batch_size(grid.size * dtype.itemsize, device)
            for start in range(0, len(members), batch):
                part = slice(start, start + batch)
                fields[members[part]] = _interpolate(table, offsets[part, :, None] / step + 1).movedim(1, -1)
        else:
            for member, offset in zip(members, offsets, strict=True):
                fields[member] = face.field(across, offset)
    return fields


def _interpolate(table: Tensor, positions: Tensor, shares: Tensor | float = 1.0) -> Tensor:
    """Cubic Lagrange interpolation along the first axis, at fractional indices (..., n), summed with their `shares`."""
    index = positions.long()
    t = (positions - index).to(table.real.dtype)
    taps = (-t * (t - 1) * (t - 2) / 6, (t**2 - 1) * (t - 2) / 2, -t * (t + 1) * (t - 2) / 2, t * (t**2 - 1) / 6)
    rows = torch.cat([index + shift for shift in range(-1, 3)], -1).flatten(0, -2)
    weights = torch.cat([tap * shares for tap in taps], -1).flatten(0, -2)
    values = embedding_bag(rows, torch.view_as_real(table).flatten(1), mode="sum", per_sample_weights=weights)
    return torch.view_as_complex(values.view(*positions.shape[:-1], *table.shape[1:], 2))


class _Face:
    """Gauss quadrature of G over one element's face."""

    def __init__(self, probe: Probe, grid: Grid, wavenumber: complex, dtype: torch.dtype, device: torch.device) -> None:
        self.wavenumber, self.dtype, self.ndim = wavenumber, dtype, grid.ndim
        self.nearest = min(grid.spacing) / 4  # a cell that holds a source takes the field at this distance
        self.standoff = standoff(probe, grid.domain) + grid.spacing[0] / 2
        self.radial_step = min(*grid.spacing, self.standoff) / RADIAL_REFINEMENT
        self.along = self._nodes(probe.width)
        self.elevation = self._nodes(probe.height if grid.ndim == 3 else 0.0)
        if grid.ndim == 2:
            # G without its oscillation is smooth in log r.
            farthest = float(probe.positions.detach().abs().sum(1).max()) + np.abs(grid.domain.ranges).sum()
            self.log_step = math.log(2 * (farthest + probe.width) / self.nearest) / TABLE_SIZE
            radii = self.nearest * np.exp(self.log_step * np.arange(TABLE_SIZE + 2))
            self.envelope = torch.from_numpy(-0.25j * special.hankel2e(0, wavenumber * radii)).to(device, dtype)

    def _nodes(self, size: float) -> list[tuple[float, float]]:
        """Offsets and weights that resolve both the wavelength and the nearest cell's view of the face."""
        count = math.ceil(size * (0.4 * abs(self.wavenumber) + 1.5 / self.standoff)) + 2 if size else 1
        nodes, weights = np.polynomial.legendre.leggauss(count)
        return list(zip((nodes * size / 2).tolist(), (weights / 2).tolist(), strict=True))

    def field(self, across: list[Tensor], lateral: Tensor) -> Tensor:
        """The field at offsets from the element's centre: `across` is [z] or [z, y], and `lateral` is x."""
        if self.ndim == 3:
            return self._from_strips(across[0], across[1], lateral)
        nodes, shares = lateral.new_tensor(self.along).T
        squares, shares = (lateral - nodes[:, None]) ** 2, shares.to(self.dtype)
        runs = across[0][:, None, None].split(max(1, CHUNK // squares.numel()))
        return torch.cat([(self._green(rows**2 + squares) * shares[:, None]).sum(1) for rows in runs])

    def _from_strips(self, depth: Tensor, elevation: Tensor, lateral: Tensor) -> Tensor:
        """The face is a few strips along y. A strip's field depends on y and on the distance from its axis alone."""
        step, (nodes, shares) = self.radial_step, lateral.new_tensor(self.along).T
        radii = torch.hypot(depth[:, None, None], lateral[:, None] - nodes)
        if not radii.numel() or radii.is_meta:
            return lateral.new_zeros(len(depth), len(elevation), len(lateral), dtype=self.dtype)
        samples = step * torch.arange(-1, int(radii.max() / step) + 4, dtype=lateral.dtype, device=lateral.device)
        table = lateral.new_zeros(len(samples), len(elevation), dtype=self.dtype)
        for y, weight in self.elevation:
            table.add_(self._green(samples[:, None] ** 2 + (elevation - y) ** 2), alpha=weight)
        return _interpolate(table, radii / step + 1, shares.to(table.real)).mT

    def _green(self, squares: Tensor) -> Tensor:
        """G at these squared distances, which it uses up."""
        distance = squares.sqrt_().clamp_min_(self.nearest).to(self.dtype.to_real())
        phase, decay = distance * -self.wavenumber.real, (distance * self.wavenumber.imag).exp_()
        if self.ndim == 3:
            decay /= 4 * math.pi * distance
        wave = torch.complex(decay * phase.cos(), decay * phase.sin())
        if self.ndim == 3:
            return wave
        position = ((distance / self.nearest).log_() / self.log_step).clamp_min_(0)
        index = position.long()
        below = self.envelope[index]
        return wave * (below + (self.envelope[index + 1] - below) * (position - index))
