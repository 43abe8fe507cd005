"""Everything that an inversion carries from one step to the next."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from fwi_torch.regions.shapes import Region
from fwi_torch.spectral import resample

TYPICAL_CONTRAST = 0.05  # of the background's speed: the unit of the regions' amplitudes


@dataclass(frozen=True, eq=False)
class State:
    """The medium is reference + image + speckle.

    Maps have the shape (2, *mesh): the real and the imaginary part of the contrast, times -c0/2. To first order,
    channel 0 is then the deviation from the background's speed in m/s.

    Attributes:
        reference: The regions, drawn, and what they leave of the starting map.
        image: What the priors act on.
        speckle: The part of the white, Gaussian texture that the data show.
        noise: Per frequency, as a share of the data's RMS, (F,).
        gains: Per frequency, (F,); zero until the frequency is calibrated.
        element_gains: Per frequency and element, in sending and receiving alike, (F, E).
        position: The next step in the plan.
        steps: Gauss-Newton steps taken.
        density: The speckle's standard deviation times the root of a cell's volume, so the same on every mesh.
        fitted: Whether the reference holds the regions and the starting map, and the image only corrects them.
        regions: The layers and lesions.
        unexplained: The share of the echoes that the regions leave to the speckle.
        spread: The regions' posterior standard deviation in m/s, (*mesh).
        splits: Per prior: ADMM's split variable, its scaled dual, and the prior's memory.
        merits: The latest values of the objective in this stage, for the step control.
        refreshed: The medium at which the hybrid Jacobian's receiver fields were solved.
        imaged: The state that the priors alone reached, while regions are tried.
        best: The best attempt at regions so far.
        confirmed: Whether another attempt has agreed with it.
        learned: What the learned prior's steps hand on.
    """

    reference: Tensor
    image: Tensor
    speckle: Tensor
    noise: Tensor
    gains: Tensor
    element_gains: Tensor
    position: int = 0
    steps: int = 0
    density: float | None = None
    fitted: bool = False
    regions: list[Region] = field(default_factory=list)
    unexplained: float = 1.0
    spread: Tensor | None = None
    splits: list[dict[str, Tensor]] = field(default_factory=list)
    merits: list[float] = field(default_factory=list)
    refreshed: Tensor | None = None
    imaged: State | None = None
    best: State | None = None
    confirmed: bool = False
    learned: dict[str, Tensor] = field(default_factory=dict)

    @property
    def mesh(self) -> tuple[int, ...]:
        return tuple(self.image.shape[1:])

    @property
    def medium(self) -> Tensor:
        return self.reference + self.image + self.speckle

    def on(self, mesh: tuple[int, ...]) -> State:
        """The same medium on another mesh. ADMM starts afresh there."""
        if mesh == self.mesh:
            return self
        reference, image, speckle = resample(torch.stack([self.reference, self.image, self.speckle]), mesh)
        spread = None if self.spread is None else resample(self.spread, mesh)
        return replace(self, reference=reference, image=image, speckle=speckle, spread=spread, splits=[])


@dataclass(frozen=True, eq=False)
class Outcome:
    """A step's new state, the share of each frequency's data (F,) that it leaves unexplained, and its figures.

    `settled` says that more steps of the same kind would change little.
    """

    state: State
    misfits: Tensor
    settled: bool
    scalars: dict[str, float]
