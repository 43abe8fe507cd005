"""How a map adds up along the paths of the views, by rays as wide as the waves make them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.grid import Grid
from fwi_torch.core.tensors import phasor
from fwi_torch.linalg.products import ONEDNN, matmul
from fwi_torch.linalg.spectral import along, cosine_basis
from fwi_torch.tomography.views import View, Windows

RECEIVED_STEP = math.radians(4)  # the received rays are this wide, so those between are interpolated
OVERHANG = 0.2  # of the row below a window's centre that its rays cross, on average
SEEN_MODES = 0.6  # of the lateral cosines
BLOCK = 192 if ONEDNN else 96  # of the Hessian's rows at a time; small ones follow its triangle, but are more shapes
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
        index = torch.arange(self._rows + 1, device=like.device)
        rows = index[:-1, None] + index - (self._rows - 1)
        self._above = (rows.flatten()[:, None] == index[:-1]).to(like)  # picks the rows that each window's rays cross

    def __call__(self, values: Tensor, offset: Tensor) -> Tensor:
        """The sums (..., M, T, z, x) for maps (..., Z, X) per m, and offsets (...)."""
        above = (self._above @ values).reshape(*values.shape[:-2], self._rows, -1)
        sums = (above @ self._kernels.flatten(0, 1).T).unflatten(-1, self._kernels.shape[:2])
        sums = torch.cat([sums, offset[..., None, None, None].expand(*sums.shape[:-1], 1)], -1)
        return torch.einsum("mtr,...zxr->...mtzx", self.mixing, sums)

    def adjoint(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """The transpose of `__call__`, for one map."""
        by_ray = torch.einsum("mtr,mtzx->zxr", self.mixing, sums)
        above = by_ray[..., :-1].flatten(1) @ self._kernels.flatten(0, 1)
        return self._above.T @ above.view(len(self._above), -1), by_ray[..., -1].sum()

    def hessian(self, weights: Tensor, rows: range, averaging: Sequence[Tensor] | None = None) -> Tensor:
        """Jᵀ W J, by the map's cells and then the offset.

        The windows blur the finest lateral cosines of a map away, so it is summed over the others alone. The outermost
        columns stand for all that lies beyond them, and are kept as they are.

        Args:
            weights: W, of shape (z, x, M, T, T).
            rows: The windows' rows to sum over.
            averaging: For `transform`, from the cells of the wanted map to those of the grid, if they differ.
        """
        columns = self._kernels.shape[-1] // (self._rows + 1)
        inner, side = cosine_basis(columns - 2, math.ceil(SEEN_MODES * (columns - 2))), cosine_basis(1)
        basis = torch.block_diag(side, inner, side).to(weights)
        blurred, width = (self._kernels.unflatten(2, (-1, columns)) @ basis.T).flatten(2), len(basis)
        modes = self._rows * width
        block = BLOCK if weights.device.type == "cpu" else modes + width
        # Zeros fill each row's kernels up to whole blocks, since oneDNN compiles anew for every shape.
        blurred, most = pad(blurred, [0, block]), block * math.ceil((modes + width) / block)
        by_mode = blurred.flatten(0, 1).T.contiguous()
        hessian, cross, own = weights.new_zeros(most, most), weights.new_zeros(most), weights.new_zeros(1)
        for row in rows:
            by_ray = self.mixing.flatten(0, 1).T @ (weights[row] @ self.mixing).flatten(1, 2)
            first, crossed = (self._rows - 1 - row) * width, block * math.ceil((row + 2) * width / block)
            left = by_mode[first : first + crossed]
            right = (by_ray[:, :-1, :-1] @ blurred[..., first : first + crossed]).flatten(0, 1)
            for start in range(0, crossed, block):  # the lower triangle alone
                hessian[start:crossed, start : start + block] += matmul(left[start:], right[:, start : start + block])
            cross[:crossed].addmv_(left, by_ray[:, -1, :-1].flatten())
            own += by_ray[:, -1, -1].sum()
        hessian = hessian[:modes, :modes]
        to_cells = {-1: basis.T} if averaging is None else {-1: (basis @ averaging[1]).T, -2: averaging[0].T}
        square = (hessian.tril() + hessian.tril(-1).T).view(self._rows, width, self._rows, width)
        cross = cross[:modes].view(self._rows, width)
        for axis, matrix in to_cells.items():
            square, cross = along(axis, matrix, along(axis - 2, matrix, square)), along(axis, matrix, cross)
        border = torch.cat([cross.flatten(), own])
        whole = border.new_empty(len(border), len(border))
        whole[:-1, :-1], whole[-1], whole[:, -1] = square.view(cross.numel(), -1), border, border
        return whole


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
