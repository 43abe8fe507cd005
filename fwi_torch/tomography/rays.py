"""How a map adds up along the paths of the views, by rays as wide as the waves make them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.grid import Grid
from fwi_torch.core.tensors import phasor
from fwi_torch.tomography.views import View, Windows

RECEIVED_STEP = math.radians(4)  # the received rays are this wide, so those between are interpolated
OVERHANG = 0.2  # of the row below a window's centre that its rays cross, on average
BLOCK = 192  # cells, of the Hessian's rows at a time
SAMPLED_BAND = (0.75, 1.0, 1.25)  # of the mean wavenumber


class Rays:
    """p = ∫ m ds along a view's sent ray, plus the same along its received one, plus an offset.

    A sent wave's ray spreads as its Fresnel zone does, and a received one as the angles that the view passes. For the
    slowness p is a time, and the offset the pulse's delay.

    Args:
        angles: Of the waves, in radians, (T,).
        views: The M mid-angles.
        width: The deviation of their Gaussians, in radians.
        windows: Where the rays end, one at the foot of each of the grid's rows.
        grid: Of the maps.
        like: Gives the device and the precision.

    Attributes:
        mixing: (M, T, rays + 1): the rays that each view is made of. The last column is the offset's.
    """

    def __init__(
        self, angles: Tensor, views: Sequence[View], width: float, windows: Windows, grid: Grid, like: Tensor
    ) -> None:
        self._rows, held = len(windows.z), angles.new_zeros(len(views), len(angles))
        for row, view in zip(held, views, strict=True):
            row[view.waves.cpu()] = 1
        heard = held * (2 * angles.new_tensor([view.middle for view in views])[:, None] - angles)
        count = math.ceil(float(heard.abs().max()) / RECEIVED_STEP)
        received = RECEIVED_STEP * torch.arange(-count, count + 1, device="cpu").to(angles)
        shares = (1 - (heard[..., None] - received).abs() / RECEIVED_STEP).relu()
        sent = torch.eye(len(angles), device="cpu").to(angles).expand(len(views), -1, -1)
        self.mixing = (pad(torch.cat([sent, shares], 2), [0, 1], value=1.0) * held[..., None]).to(like)
        wavenumber = sum(view.wavenumber for view in views) / (2 * len(views))
        self._kernels = _kernels(angles, received, width, windows, grid, wavenumber).to(like)

    def __call__(self, values: Tensor, offset: Tensor) -> Tensor:
        """The sums (M, T, z, x) for a map (Z, X) per m, and an offset (1,)."""
        rows, (columns, rays) = self._rows, self._kernels.shape[:2]
        index = torch.arange(rows + 1, device=values.device)
        above = pad(values, [0, 0, rows - 1, 1])[index[:-1, None] + index].flatten(1)
        sums = (self._kernels.flatten(0, 1) @ above.T).view(columns, rays, rows).permute(1, 2, 0)
        return torch.tensordot(self.mixing, torch.cat([sums, offset.expand(1, rows, columns)]), 1)

    def hessian(self, weights: Callable[[int], Tensor], scales: Tensor, rows: range) -> Tensor:
        """Jᵀ W J of some rows of windows, by the map's cells and then the offset.

        Args:
            weights: Gives a row's W, of shape (x, M, T, T).
            scales: The value (Z, X) and the offset that one unit of each unknown stands for, flattened.
            rows: The windows' rows to sum over.
        """
        cells, width = len(scales) - 1, self._kernels.shape[-1] // (self._rows + 1)
        hessian = scales.new_zeros(cells + 1, cells + 1)
        for row in rows:
            by_ray = self.mixing.flatten(0, 1).T @ (weights(row) @ self.mixing).flatten(1, 2)
            kernels = self._kernels[..., (self._rows - 1 - row) * width :][..., :cells]
            weighted, crossed = by_ray[..., :-1] @ kernels, kernels.shape[-1]
            left, right = kernels.flatten(0, 1).T, weighted[:, :-1].flatten(0, 1)
            for start in range(0, crossed, BLOCK):  # the upper triangle alone
                stop = min(start + BLOCK, crossed)
                hessian[start:stop, start:crossed].addmm_(left[start:stop], right[:, start:])
            hessian[:crossed, -1] += weighted[:, -1].sum(0)
            hessian[-1, -1] += by_ray[:, -1, -1].sum()
        return (hessian.triu() + hessian.triu(1).T) * scales * scales[:, None]


def _kernels(sent: Tensor, received: Tensor, width: float, windows: Windows, grid: Grid, wavenumber: float) -> Tensor:
    """Each ray's length in each cell, in m: (windows in x, rays, cells), with the row below the window last."""
    (dz, dx), columns, rows = grid.spacing, grid.shape[1], len(windows.z)
    angles = torch.cat([sent, received])[:, None, None]
    distance = dz * (torch.arange(rows, -1, -1, device="cpu").to(angles) - 0.5).clamp_min(OVERHANG)[:, None]
    size = 2 * columns + 2 * math.ceil(rows * dz / dx)
    q = 2 * math.pi * torch.fft.rfftfreq(size, dx, dtype=angles.dtype, device="cpu")
    slope, secant = angles.tan(), 1 / angles.cos()
    spread = windows.widths[1] ** 2 + dx**2 / 6 + (windows.widths[0] ** 2 + dz**2 / 12) * slope**2
    spectra = secant * torch.exp(-0.5 * q**2 * spread).expand(-1, len(distance), -1)
    count, fresnel = len(sent), q**2 * distance * secant**3 / (2 * wavenumber)
    spectra[:count] *= torch.stack([(fresnel[:count] / share).cos() for share in SAMPLED_BAND]).mean(0)
    spectra[count:] *= torch.exp(-((q * distance * width * secant[count:] ** 2) ** 2))
    spectra[:, -2:] *= angles.new_tensor([[1 - OVERHANG], [OVERHANG]])

    margin = (size - columns) // 2
    first = float(windows.x[0] - grid.axes["x"][0]) + margin * dx
    shapes = (dz * torch.fft.irfft(phasor(q * (distance * slope - first), spectra), size)).float()
    shapes *= shapes.abs() > 1e-6 * dz  # subnormal numbers slow matrix products many times over
    kernels = []
    for shift in ((windows.x - windows.x[0]) / dx).round().long().tolist():
        before, inside, after = shapes.roll(shift, -1).split([margin + 1, columns - 2, size - margin - columns + 1], -1)
        # Beyond the grid, the propagator goes on with its outermost columns.
        kernels.append(torch.cat([before.sum(-1, keepdim=True), inside, after.sum(-1, keepdim=True)], -1))
    return torch.stack(kernels).flatten(2)
