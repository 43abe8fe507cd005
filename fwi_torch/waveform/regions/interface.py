"""An interface between layers: what its parameters mean, where it lies, and which values are likely."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fwi_torch.linalg.spectral import resample
from fwi_torch.parallel.serialisation import storable
from fwi_torch.waveform.regions.boundary import (
    DENSITY_JUMP,
    INNER,
    JUMP_SCALES,
    Boundary,
    ShapePrior,
    heavy_tailed,
    midpoints,
)

THICKNESS, FADE, INSET, DEPTH, WAVE = range(2, 7)  # places among the parameters
WAVES = 20  # cosines along an interface
FLAT_WAVE = 2e-4  # of the domain's width; the scale of the heavy-tailed prior on each cosine
EDGE_SCALE = 0.04  # of the domain's width, for the fading of a layer's ends


@storable
@dataclass(frozen=True)
class Interface:
    """A smooth boundary across the whole domain, such as the top or the bottom of a layer.

    Below it speed and density change by the amplitudes. The change is taken back along a ramp over the whole depth,
    which has no echo; the ramps of a stack of layers cancel.

    Parameters: the amplitudes; the jump's thickness; the width over which its ends fade, and how far inside the mesh
    they end; the mean depth; and the cosines of its depth along x.

    A thick jump is a squared sine, taken in `steps` equal parts.
    """

    mesh: tuple[int, ...]
    steps: int = 2

    def cosines(self, position: Tensor) -> Tensor:
        """The depth that each wave parameter adds at positions from 0 to 1 across the domain, (WAVES, n)."""
        orders = torch.arange(1, WAVES + 1, dtype=position.dtype, device=position.device)
        return FLAT_WAVE * self.mesh[-1] * torch.cos(math.pi * orders[:, None] * position)

    @property
    def even_parameters(self) -> list[tuple[int, int, float]]:
        """As for a lesion. A thin jump's echo changes with the square of its thickness."""
        return [(THICKNESS, DEPTH, 0.02)]

    def strength(self, values: Tensor) -> Tensor:
        """The larger of its amplitudes, in magnitude."""
        return values[..., :THICKNESS].abs().amax(-1)

    def make(self, depths: Tensor) -> Tensor:
        """Parameters, without amplitude, of the interfaces through a depth per column (..., columns)."""
        depths = resample(depths, [max(depths.shape[-1], 2 * WAVES)])
        cosines = self.cosines(midpoints(depths.shape[-1], depths.device)[INNER].to(depths))
        waves = depths @ cosines.T / cosines.square().sum(1)
        edge = EDGE_SCALE * self.mesh[-1]
        first = depths.new_tensor([0, 0, edge / 8, edge, edge / 2])
        return torch.cat([first.expand(*depths.shape[:-1], DEPTH), depths.mean(-1, keepdim=True), waves], -1)

    def halved(self, values: Tensor) -> tuple[Interface, Tensor]:
        """The same interfaces on cells half as wide."""
        values = values.clone()
        values[:, THICKNESS:WAVE] *= 2
        values[:, DEPTH] -= 0.5
        return Interface(tuple(2 * cells for cells in self.mesh), 2 * self.steps), values

    def samples(self, values: Tensor, wavenumber: float) -> int:
        return math.ceil(0.5 * wavenumber * self.mesh[-1]) + 2 * WAVES

    def boundary(self, values: Tensor, samples: int) -> Boundary:
        width = self.mesh[-1]
        position = 1 - midpoints(samples, values.device)  # leftward, so that the outward normal points up
        depth = values[..., DEPTH, None] + values[..., WAVE:] @ self.cosines(position)
        from_end = width * torch.minimum(position, 1 - position)[INNER] - values[..., INSET, None]
        fade = torch.sin(math.pi / 2 * (from_end / values[..., FADE, None].abs().clamp_min(1e-3)).clamp(0, 1)) ** 2
        coordinates = [0.5 + width * position]
        if len(self.mesh) == 3:
            rows = math.ceil(samples * self.mesh[1] / width)
            coordinates.insert(0, 0.5 + self.mesh[1] * midpoints(rows, values.device)[:, None])
            fade = fade.tile(rows)
        offsets = (2 * midpoints(self.steps, values.device)[INNER] - 1).asin()
        sides = (
            depth[..., None, :]
            + (offsets / offsets.std(correction=0) / 2)[:, None] * values[..., THICKNESS, None, None]
        )
        sides = sides if len(self.mesh) == 2 else sides[..., None, :]
        sides = torch.stack(torch.broadcast_tensors(sides, *coordinates), -1)
        return Boundary(sides, values[..., :THICKNESS, None, None] / self.steps * fade[..., None, None, :])

    def prior(self, values: Tensor) -> ShapePrior:
        edge = EDGE_SCALE * self.mesh[-1]
        mean = 0, 0, edge / 16, edge / 2, edge / 2, self.mesh[0] / 2
        scale = *JUMP_SCALES, edge / 8, edge, edge, self.mesh[0]
        return heavy_tailed(values, mean, scale, 1, range(DENSITY_JUMP, THICKNESS))
