"""The Green's operator of the background, applied with FFTs or, on short axes, with matrices."""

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
from fwi_torch.physics.green_matrices import MatrixConvolution, operations

VECTOR = 16  # FFTs are up to half again as fast at multiples of this length
FFT_COST = {2: 1300, 3: 5000}  # by dimension: the operations of matrix products that take as long as a cell's FFTs
WIDE_BATCH = 8  # cache-sized batches that go together where the sources are a matrix's rows


def fft_length(least: int) -> int:
    """A length from `least` up at which FFTs are fast."""
    multiple = VECTOR if least > 2 * VECTOR else 4
    return multiple * next_fast_len(math.ceil(least / multiple), real=True)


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


def kernel(grid: Grid, wavenumber: complex, shards: Shards = ALONE) -> Tensor:
    """k0² G times the cell volume at the offsets from zero up, in complex128. Ranks share the samples in depth."""
    reach = math.hypot(*grid.domain.lengths)
    squares, to_space = np.zeros(()), []
    for axis, (cells, step) in enumerate(zip(grid.shape, grid.spacing, strict=True)):
        # G is even, so half of each axis serves. These samples keep its periodic images out of the domain.
        samples = math.ceil((cells + reach / step) / 2) + 2
        angles = (math.pi * (np.arange(samples) + 0.5) / samples)[slice(None) if axis else shards.part(samples)]
        squares = squares[..., None] + (angles / step) ** 2
        to_space.append(torch.from_numpy(np.cos(np.arange(cells)[:, None] * angles) / samples))
    spectrum = truncated_spectrum(np.sqrt(squares), wavenumber, reach, grid.ndim)
    return shards.sum(transform(torch.from_numpy(wavenumber**2 * spectrum), to_space))


class GreenOperator:
    """s ↦ k0² ∫ G(x - x') s(x') dx' for sources of shape (..., *grid.shape).

    Attributes:
        by_matrices: Whether it does without FFTs. It then takes wide batches.
        batch: How many sources it takes at a time.
    """

    def __init__(
        self, grid: Grid, wavenumber: complex, dtype: torch.dtype, device: torch.device, shards: Shards = ALONE
    ) -> None:
        self._shape, self.by_matrices = grid.shape, operations(grid.shape) < FFT_COST[grid.ndim]
        kind = MatrixConvolution if self.by_matrices else FourierConvolution
        self._convolve = kind(kernel(grid, wavenumber, shards), dtype, device)
        size = grid.size * dtype.itemsize
        self.batch = batch_size(size // WIDE_BATCH if self.by_matrices else size * 2**grid.ndim, device)

    def __call__(self, sources: Tensor) -> Tensor:
        flat = sources.reshape(-1, *self._shape)
        if 0 < len(flat) <= self.batch:
            return self._convolve(flat).contiguous().view(sources.shape)
        fields = torch.empty_like(flat, memory_format=torch.contiguous_format)
        for start in range(0, len(flat), self.batch):
            fields[start : start + self.batch] = self._convolve(flat[start : start + self.batch])
        return fields.view(sources.shape)

    def rest(self) -> None:
        """Free what only a run of calls needs."""
        if isinstance(self._convolve, MatrixConvolution):
            self._convolve.rest()


class FourierConvolution:
    """Takes batches (batch, *shape), for an even `kernel` of that shape which holds the offsets from zero up."""

    def __init__(self, kernel: Tensor, dtype: torch.dtype, device: torch.device) -> None:
        # The two longest offsets may wrap onto each other, since the kernel is the same at both.
        self._shape, self._padded = kernel.shape, [fft_length(max(2 * cells - 2, 1)) for cells in kernel.shape]
        to_spectrum = []
        for cells, padded in zip(self._shape, self._padded, strict=True):
            offsets = np.arange(cells)
            cosines = np.cos(2 * math.pi / padded * np.arange(padded)[:, None] * offsets)
            to_spectrum.append(torch.from_numpy(cosines * np.where(2 * offsets % padded, 2, 1) / padded))
        # Each transform moves its axis last, which leaves the axes in this order.
        spectrum = transform(kernel, to_spectrum).permute(*reversed(range(kernel.ndim)))
        self._spectrum = spectrum.contiguous().to(device, dtype)

    def __call__(self, values: Tensor) -> Tensor:
        """Pads and transforms one axis at a time, so that rows of zeros are never transformed."""
        axes = range(len(self._shape))
        for axis in reversed(axes):
            values = torch.fft.fft(values.movedim(axis + 1, -1), n=self._padded[axis])
        values *= self._spectrum
        for axis in axes:
            values = torch.fft.ifft(values, norm="forward")[..., : self._shape[axis]].movedim(-1, axis + 1)
        return values
