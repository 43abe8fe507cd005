"""What tomography carries from one step to the next, and from one frame of a cine loop to the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.optim.admm_gauss_newton import Split
from fwi_torch.tomography.continuation import Convergence
from fwi_torch.tomography.latest import Latest
from fwi_torch.tomography.model import ScanModel


@dataclass(frozen=True, eq=False)
class State:
    """The fit after some steps.

    Attributes:
        unknowns: The image c₀/2 (1 - c₀²/c²), which is about c - c₀ in m/s, flattened, and then the delay in its
            deviations.
        displacements: Of the tissue between the transmits, as `Motion` takes them.
        convergence: How far the steps have come.
        finished: Whether the attenuation and the warnings of the final map have been found.
        splits: ADMM's variables.
        kept: What later steps use again: the image at 1540 m/s, the weights of the Hessian, its posterior, and the
            unknowns through which the echoes were last focused.
        provisional_warnings: Those of the final map, which further steps would withdraw.
    """

    unknowns: Tensor
    displacements: Tensor
    convergence: Convergence = field(default_factory=Convergence)
    finished: bool = False
    splits: list[Split] = field(default_factory=list)
    kept: dict[str, Tensor] = field(default_factory=dict)
    provisional_warnings: tuple[str, ...] = ()


class Handover(NamedTuple):
    """What a frame of a cine loop leaves to the next. `speed` is the background's, in m/s."""

    model: ScanModel
    grid: Grid
    speed: float
    state: State
    hessian: Latest[Tensor]
