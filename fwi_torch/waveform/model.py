"""What the stages of the waveform fit know of the medium and the instrument, and hand to one another."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from fwi_torch.linalg.spectral import resample
from fwi_torch.parallel.serialisation import storable
from fwi_torch.waveform.regions.shapes import Region

TYPICAL_CONTRAST = 0.05  # of the background's speed, as between fat and muscle: the unit of the regions' amplitudes
PLAIN = 0.1  # of their echoes: lesions that leave less to the textures have no better rival
MAPS = ("reference", "image", "speckle", "mottle")


@storable
class Margin(NamedTuple):
    """By how much, in m, the mesh reaches past the stated domain: tissue goes on, and the skin must lie inside."""

    above: float = 0.0
    below: float = 0.0
    sides: float = 0.0


@storable
@dataclass(frozen=True, eq=False)
class Model:
    """The medium is reference + image + texture. Each stacks the maps of `fwi_torch.physics.unknowns`.

    Attributes:
        reference: The regions, drawn, and what they leave of the starting map.
        image: What the priors act on.
        speckle: The part of the white textures that the data show.
        mottle: The same of the smooth textures.
        noise: Per frequency, as a share of the data's RMS, (F,).
        gains: Per frequency, (F,); zero until the frequency is calibrated.
        element_gains: Per frequency and element, in sending and receiving alike, (F, E).
        start: The starting map in m/s, on any grid over the stated domain, or None for the background.
        speckle_strength: Its standard deviation times the root of a cell's volume, so the same on every mesh.
        speckle_variance: Per cell in (m/s)², if a stage has found it to vary.
        variances: Each texture's, by depth, once a search has estimated them.
        fitted: Whether the reference holds the regions and the starting map, and the image only corrects them.
        regions: The layers and lesions.
        unexplained: The share of the lesions' echoes that the search has left to the textures.
        spread: The regions' posterior standard deviation in m/s, (*mesh).
        density_ratio: δρ/ρ over δc/c, for a medium that is an image. Regions and textures have their own densities.
        speed_ratio: The background's speed over the stated one. The maps are smaller and slower than the truth by it.
        margin: Where the mesh ends.
    """

    reference: Tensor
    image: Tensor
    speckle: Tensor
    mottle: Tensor
    noise: Tensor
    gains: Tensor
    element_gains: Tensor
    start: Tensor | None = None
    speckle_strength: float | None = None
    speckle_variance: Tensor | None = None
    variances: dict[str, Tensor] = field(default_factory=dict)
    fitted: bool = False
    regions: list[Region] = field(default_factory=list)
    unexplained: float = 1.0
    spread: Tensor | None = None
    density_ratio: float = 0.0
    speed_ratio: float = 1.0
    margin: Margin = field(default_factory=Margin)

    @property
    def mesh(self) -> tuple[int, ...]:
        return tuple(self.image.shape[1:])

    @property
    def is_plain(self) -> bool:
        """Whether the lesions explain nearly all of their echoes."""
        return self.unexplained < PLAIN

    @property
    def structure(self) -> Tensor:
        return self.reference + self.image

    @property
    def medium(self) -> Tensor:
        return self.structure + self.mottle + self.speckle

    def on(self, mesh: tuple[int, ...]) -> Model:
        """The same medium on another mesh."""
        if mesh == self.mesh:
            return self
        maps = {name: resample(getattr(self, name), mesh) for name in MAPS}
        spread = None if self.spread is None else resample(self.spread, mesh)
        variance = self.speckle_variance
        if variance is not None:
            variance = resample(variance.log(), mesh).exp() * (math.prod(mesh) / variance.numel())
        return replace(self, **maps, spread=spread, speckle_variance=variance)  # type: ignore[arg-type]


@storable
@dataclass(frozen=True, eq=False)
class Outcome:
    """What a Gauss-Newton step has led to.

    Attributes:
        model: The new model.
        misfits: The share of each frequency's data that is left unexplained, (F,).
        settled: Whether more steps of the same kind would change little.
        scalars: Figures for the logs.
        score: That of `score.py`, if the step computed it.
    """

    model: Model
    misfits: Tensor
    settled: bool
    scalars: dict[str, float]
    score: float = math.inf
