"""The Green's operator of the background, applied with FFTs."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import special
from scipy.fft import next_fast_len
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.spectral import transform
from fwi_torch.parallel.memory import batch_size
from fwi_torch.parallel.sharding import ALONE, Shards


def padded_shape(grid: Grid) -> tuple[int, ...]:
    """FFT sizes with small prime factors on which a convolution over the grid does not wrap round."""
    return tuple(next_fast_len(2 * cells - 1, real=True) for cells in grid.shape)


def truncated_spectrum(radial: np.ndarray, wavenumber: complex, reach: float, ndim: int) -> np.ndarray:
    """The Fourier transform of G cut off at r = `reach`, at radial wavenumbers above zero.

    The cut removes the pole at k0, so the spectrum can be sampled and no cell is singular
    (Vico, Greengard and Ferrando, J. Comput. Phys. 323, 2016).
    """
    # A lossless background leaves 0/0 on the circle; the spectrum is smooth there, so step aside.
    radial = np.where(np.abs(radial - wavenumber) * reach < 1e-7, radial + 2e-7 / reach, radial)
    s, k = radial * reach, wavenumber * reach
    if ndim == 2:
        rim = 0.5j * math.pi * (s * special.j1(s) * special.hankel2(0, k) - k * special.j0(s) * special.hankel2(1, k))
    else:
        rim = np.exp(-1j * k) * (np.cos(s) + 1j * k * np.sin(s) / s)
    return (1 - rim) / (radial**2 - wavenumber**2)


def kernel_spectrum(grid: Grid, wavenumber: complex, shards: Shards = ALONE) -> Tensor:
    """The DFT of k0² G times the cell volume on the padded grid, in complex128. Ranks share the samples in depth."""
    reach = math.hypot(*grid.domain.lengths)
    squares, to_space, to_spectrum = np.zeros(()), [], []
    for axis, (cells, step, padded) in enumerate(zip(grid.shape, grid.spacing, padded_shape(grid), strict=True)):
        # G is even, so half of each axis serves. These samples keep its periodic images out of the domain.
        samples = math.ceil((cells + reach / step) / 2) + 2
        angles = (math.pi * (np.arange(samples) + 0.5) / samples)[slice(None) if axis else shards.part(samples)]
        squares, offsets = squares[..., None] + (angles / step) ** 2, np.arange(cells)
        to_space.append(torch.from_numpy(np.cos(offsets[:, None] * angles) / samples))
        cosines = np.cos(2 * math.pi / padded * np.arange(padded)[:, None] * offsets)
        to_spectrum.append(torch.from_numpy(cosines * np.where(offsets, 2, 1)))
    spectrum = truncated_spectrum(np.sqrt(squares), wavenumber, reach, grid.ndim)
    return transform(shards.sum(transform(torch.from_numpy(wavenumber**2 * spectrum), to_space)), to_spectrum)


class GreenOperator:
    """s ↦ k0² ∫ G(x - x') s(x') dx' for batches of sources of shape (batch, *grid.shape)."""

    def __init__(
        self, grid: Grid, wavenumber: complex, dtype: torch.dtype, device: torch.device, shards: Shards = ALONE
    ) -> None:
        self.shape, self.padded = grid.shape, padded_shape(grid)
        spectrum = kernel_spectrum(grid, wavenumber, shards) / math.prod(self.padded)
        # Each transform moves its axis last, which leaves the axes in this order.
        self.spectrum = spectrum.permute(*reversed(range(grid.ndim))).contiguous().to(device, dtype)
        self.batch = batch_size(self.spectrum.nbytes, device)

    def __call__(self, sources: Tensor) -> Tensor:
        fields = torch.empty_like(sources)
        for start in range(0, len(sources), self.batch):
            fields[start : start + self.batch] = self._convolve(sources[start : start + self.batch])
        return fields

    def _convolve(self, values: Tensor) -> Tensor:
        """Pads and transforms one axis at a time, so that rows of zeros are never transformed."""
        axes = range(len(self.shape))
        for axis in reversed(axes):
            values = torch.fft.fft(values.movedim(axis + 1, -1), n=self.padded[axis])
        values *= self.spectrum
        for axis in axes:
            values = torch.fft.ifft(values, norm="forward")[..., : self.shape[axis]].movedim(-1, axis + 1)
        return values
