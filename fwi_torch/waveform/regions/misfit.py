"""The score's data term as a function of the regions alone, under the linearised waves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fwi_torch.linalg.cholesky import Factor
from fwi_torch.waveform.columns import Columns
from fwi_torch.waveform.regions.shapes import Region
from fwi_torch.waveform.regions.spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class Misfit:
    """½ |left - L⁻¹ A x|² over the DST coefficients x (C, M) of whatever regions are added.

    Attributes:
        spectrum: Gives the coefficients of a region.
        columns: A, which gives the data's n values.
        factor: L, of the data's covariance under noise and texture.
        left: The white residual (n,) before anything is added.
        mask: The share (M,) of each coefficient that counts. None counts all.
    """

    spectrum: Spectrum
    columns: Columns
    factor: Factor
    left: Tensor
    mask: Tensor | None = None

    @cached_property
    def power(self) -> Tensor:
        """|left|² in float64, since a region's gain is a small difference from it."""
        return self.left.double().square().sum()

    def white(self, coefficients: Tensor) -> Tensor:
        """L⁻¹ A x, of shape (..., n), for coefficients (..., C, M)."""
        return self.factor.white(self.columns(self._masked(coefficients).flatten(-2)))

    def images(self, white: Tensor) -> Tensor:
        """The back-projections (..., C, *mesh) of white values (..., n): the transpose of `white`, as maps."""
        coefficients = self.columns.adjoint(self.factor.weights(white)).unflatten(-1, (self.spectrum.channels, -1))
        return self.spectrum.image(self._masked(coefficients))

    def given(self, regions: Sequence[Region]) -> Misfit:
        """The misfit of whatever is added to these regions."""
        return replace(self, left=self.left - self._echo(regions))

    def without(self, regions: Sequence[Region]) -> Misfit:
        """The inverse of `given`."""
        return replace(self, left=self.left + self._echo(regions))

    def _masked(self, coefficients: Tensor) -> Tensor:
        return coefficients if self.mask is None else coefficients * self.mask

    def _echo(self, regions: Sequence[Region]) -> Tensor | float:
        return self.white(torch.stack([self.spectrum.of(region) for region in regions]).sum(0)) if regions else 0.0
