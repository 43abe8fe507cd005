"""What the stages of the waveform fit know of the medium and the instrument, and hand to one another."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from fwi_torch.linalg.spectral import resample
from fwi_torch.parallel.serialisation import storable
from fwi_torch.waveform.regions.shapes import Region

TYPICAL_CONTRAST = 0.05  # of the background's speed, as between fat and muscle: the unit of the regions' amplitudes


@storable
@dataclass(frozen=True, eq=False)
class Model:
    """The medium is reference + image + speckle. Each stacks the maps of `fwi_torch.physics.unknowns`.

    Attributes:
        reference: The regions, drawn, and what they leave of the starting map.
        image: What the priors act on.
        speckle: The part of the white, Gaussian texture that the data show.
        noise: Per frequency, as a share of the data's RMS, (F,).
        gains: Per frequency, (F,); zero until the frequency is calibrated.
        element_gains: Per frequency and element, in sending and receiving alike, (F, E).
        speckle_strength: Its standard deviation times the root of a cell's volume, so the same on every mesh.
        speckle_variance: Per cell in (m/s)², if a stage has found it to vary.
        fitted: Whether the reference holds the regions and the starting map, and the image only corrects them.
        regions: The layers and lesions.
        spread: The regions' posterior standard deviation in m/s, (*mesh).
        density_ratio: δρ/ρ over δc/c, throughout the medium. Each region may add a density of its own.
        stretch: The background's speed over the stated one. The maps are smaller and slower than the truth by it.
        final: Whether it lies on a domain of its own, so that the later stages must leave it alone.
    """

    reference: Tensor
    image: Tensor
    speckle: Tensor
    noise: Tensor
    gains: Tensor
    element_gains: Tensor
    speckle_strength: float | None = None
    speckle_variance: Tensor | None = None
    fitted: bool = False
    regions: list[Region] = field(default_factory=list)
    spread: Tensor | None = None
    density_ratio: float = 0.0
    stretch: float = 1.0
    final: bool = False

    @property
    def mesh(self) -> tuple[int, ...]:
        return tuple(self.image.shape[1:])

    @property
    def structure(self) -> Tensor:
        return self.reference + self.image

    @property
    def medium(self) -> Tensor:
        return self.structure + self.speckle

    def on(self, mesh: tuple[int, ...]) -> Model:
        """The same medium on another mesh."""
        if mesh == self.mesh:
            return self
        reference, image, speckle = resample(torch.stack([self.reference, self.image, self.speckle]), mesh)
        spread = None if self.spread is None else resample(self.spread, mesh)
        return replace(self, reference=reference, image=image, speckle=speckle, spread=spread, speckle_variance=None)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A Gauss-Newton step's new model, the share of each frequency's data (F,) that it leaves, and its figures.

    `settled` says that more steps of the same kind would change little.
    """

    model: Model
    misfits: Tensor
    settled: bool
    scalars: dict[str, float]
