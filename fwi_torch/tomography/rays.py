"""How a change of the map moves the pairs' phases, by rays as wide as the waves make them."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from fwi_torch.grid import Grid
from fwi_torch.tensors import phasor
from fwi_torch.tomography.pairs import MIDDLE_WIDTH, WINDOW_WIDTHS, Pairs

RECEIVED_STEP = math.radians(4)  # the received rays are this wide, so those between are interpolated
OVERHANG = 0.2  # of the row below a window's centre that its rays cross, on average
BLOCK = 192  # cells, of the Hessian's rows at a time
SAMPLED_BAND = (0.75, 1.0, 1.25)  # of the mean wavenumber


class Rays:
    """φ = -ω / cos h · (t_sent + t_received + delay), for a pair's second view minus its first.

    h is half the angle between a view's two rays, and ω the frequency that reaches the mean |K| at h = 0. Each t is
    the integral of the slowness along a ray. A sent wave's ray spreads as its Fresnel zone does, and a received
    one as the angles that the view passes.
    """

    def __init__(self, pairs: Pairs, grid: Grid, speed: float, like: Tensor) -> None:
        wavenumber, self._rows = sum(pairs.wavenumbers) / 4, len(pairs.z)
        count = math.ceil(float(pairs.received.abs().max()) / RECEIVED_STEP)
        received = RECEIVED_STEP * torch.arange(-count, count + 1, device="cpu").to(pairs.angles)
        shares = (1 - (pairs.received[..., None] - received).abs() / RECEIVED_STEP).relu()
        views = pad(torch.cat([one_hot(pairs.waves, len(pairs.angles)), shares], 2), [0, 1], value=1.0)
        views *= (-wavenumber * speed / (pairs.sent - pairs.middles[:, None]).cos())[..., None]
        self._mixing = (views[:, 1] - views[:, 0]).to(like)  # (N, rays + 1); the last column is the delay's
        self._kernels = _kernels(pairs, received, grid, wavenumber).to(like)

    def __call__(self, slowness: Tensor, delay: Tensor) -> Tensor:
        """The phases (N, z, x) in radians that a map (Z, X) in s/m and a delay in s add."""
        rows, (columns, rays) = self._rows, self._kernels.shape[:2]
        index = torch.arange(rows + 1, device=slowness.device)
        above = pad(slowness, [0, 0, rows - 1, 1])[index[:-1, None] + index].flatten(1)
        times = (self._kernels.flatten(0, 1) @ above.T).view(columns, rays, rows).permute(1, 2, 0)
        return torch.tensordot(self._mixing, torch.cat([times, delay.expand(1, rows, columns)]), 1)

    def hessian(self, weights: Tensor, scales: Tensor, rows: range) -> Tensor:
        """Jᵀ W J of some rows of windows, by the map's cells and then the delay.

        Args:
            weights: W, of shape (N, z, x).
            scales: The slowness (Z, X) and the delay that one unit of each unknown stands for, flattened.
            rows: The windows' rows to sum over.
        """
        cells, width = len(scales) - 1, self._kernels.shape[-1] // (self._rows + 1)
        unit = float(self._mixing.abs().max())  # keeps the squares within single precision
        mixing, hessian = self._mixing / unit, weights.new_zeros(cells + 1, cells + 1)
        products = (mixing[:, :, None] * mixing[:, None]).flatten(1)
        for row in rows:
            by_ray = (weights[:, row].T @ products).unflatten(1, (mixing.shape[1], -1))
            kernels = self._kernels[..., (self._rows - 1 - row) * width :][..., :cells]
            weighted, crossed = by_ray[..., :-1] @ kernels, kernels.shape[-1]
            left, right = kernels.flatten(0, 1).T, weighted[:, :-1].flatten(0, 1)
            for start in range(0, crossed, BLOCK):  # the upper triangle alone
                stop = min(start + BLOCK, crossed)
                hessian[start:stop, start:crossed].addmm_(left[start:stop], right[:, start:])
            hessian[:crossed, -1] += weighted[:, -1].sum(0)
            hessian[-1, -1] += by_ray[:, -1, -1].sum()
        scales = scales * unit
        return (hessian.triu() + hessian.triu(1).T) * scales * scales[:, None]


def _kernels(pairs: Pairs, received: Tensor, grid: Grid, wavenumber: float) -> Tensor:
    """Each ray's length in each cell, in m: (windows in x, rays, cells), with the row below the window last."""
    (dz, dx), columns, rows = grid.spacing, grid.shape[1], len(pairs.z)
    angles = torch.cat([pairs.angles, received])[:, None, None]
    distance = dz * (torch.arange(rows, -1, -1, device="cpu").to(angles) - 0.5).clamp_min(OVERHANG)[:, None]
    size = 2 * columns + 2 * math.ceil(rows * dz / dx)
    q = 2 * math.pi * torch.fft.rfftfreq(size, dx, dtype=angles.dtype, device="cpu")
    slope, secant = angles.tan(), 1 / angles.cos()
    spread = (WINDOW_WIDTHS[1] ** 2 + 1 / 6) * dx**2 + (WINDOW_WIDTHS[0] ** 2 + 1 / 12) * (dz * slope) ** 2
    spectra = secant * torch.exp(-0.5 * q**2 * spread).expand(-1, len(distance), -1)
    sent, fresnel = len(pairs.angles), q**2 * distance * secant**3 / (2 * wavenumber)
    spectra[:sent] *= torch.stack([(fresnel[:sent] / share).cos() for share in SAMPLED_BAND]).mean(0)
    spectra[sent:] *= torch.exp(-((q * distance * MIDDLE_WIDTH * secant[sent:] ** 2) ** 2))
    spectra[:, -2:] *= angles.new_tensor([[1 - OVERHANG], [OVERHANG]])

    margin = (size - columns) // 2
    first = float(pairs.x[0] - grid.axes["x"][0]) + margin * dx
    shapes = (dz * torch.fft.irfft(phasor(q * (distance * slope - first), spectra), size)).float()
    shapes *= shapes.abs() > 1e-6 * dz  # subnormal numbers slow matrix products many times over
    kernels = []
    for shift in ((pairs.x - pairs.x[0]) / dx).round().long().tolist():
        before, inside, after = shapes.roll(shift, -1).split([margin + 1, columns - 2, size - margin - columns + 1], -1)
        # Beyond the grid, the propagator goes on with its outermost columns.
        kernels.append(torch.cat([before.sum(-1, keepdim=True), inside, after.sum(-1, keepdim=True)], -1))
    return torch.stack(kernels).flatten(2)
