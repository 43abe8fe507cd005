"""J's columns for a few thousand spatial modes. They are applied through its rows, which spares their memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from fwi_torch.linalg.spectral import transform
from fwi_torch.waveform.rows import Rows


@dataclass(frozen=True, eq=False)
class Columns:
    """A x = R Φ x, for the coefficients x (..., C · M) of some separable modes Φ in the first C channels of the rows.

    Attributes:
        rows: R.
        matrices: For `transform`, from the rows' grid to a box of modes.
        chosen: The flat places (M,) of the modes in that box.
        channels: C.
    """

    rows: Rows
    matrices: Sequence[Tensor]
    chosen: Tensor
    channels: int

    def __call__(self, coefficients: Tensor) -> Tensor:
        """A x, of shape (..., n)."""
        shape, parts = [len(own) for own in self.matrices], []
        for run in coefficients.reshape(-1, self.channels, len(self.chosen)).split(self.rows.run_length):
            box = run.new_zeros(*run.shape[:2], math.prod(shape)).index_copy_(-1, self.chosen, run)
            parts.append(self.rows(transform(box.unflatten(-1, shape), [own.T for own in self.matrices])))
        return (torch.cat(parts) if len(parts) > 1 else parts[0]).view(*coefficients.shape[:-1], -1)

    def adjoint(self, values: Tensor) -> Tensor:
        """Aᵀ values, of shape (..., C · M)."""
        return self._on_modes(self.rows.adjoint(values))

    def matrix(self) -> Tensor:
        """A itself, (n, C · M)."""
        matrix = self.rows.values.new_empty(len(self.rows), self.channels * len(self.chosen))
        for rows, own in zip(self.rows.runs(self.channels), matrix.split(self.rows.run_length), strict=True):
            own.copy_(self._on_modes(rows))
        return matrix

    def _on_modes(self, maps: Tensor) -> Tensor:
        axes = len(self.matrices)
        box = transform(maps.narrow(-1 - axes, 0, self.channels), self.matrices).flatten(-axes)
        return box.gather(-1, self.chosen.expand(*box.shape[:-1], -1)).flatten(-2)
