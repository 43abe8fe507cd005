"""What an inversion reports: after each step, and at its end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from fwi_torch.grid import Grid


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The maps that an inversion found, on the CPU.

    Attributes:
        grid: The cells of the maps.
        speed: In m/s.
        attenuation: In dB/cm/MHz.
        confidence: From 0, where the prior filled the speed in, to 1, where the data fix it.
        misfit: The RMS over the fitted frequencies of |prediction - data| / |data|.
        frequencies: The fitted frequencies in Hz, of shape (F,).
        gains: The complex gains by which the prediction was multiplied, of shape (F, R). Ones without calibration.
        warnings: Reasons not to trust the maps.
        finished: False when the run was cut short.
    """

    grid: Grid
    speed: Tensor
    attenuation: Tensor
    confidence: Tensor
    misfit: float
    frequencies: Tensor
    gains: Tensor
    warnings: tuple[str, ...] = ()
    finished: bool = True


@dataclass(frozen=True, eq=False)
class StepReport:
    """One Gauss-Newton step, for logs and progress bars.

    Attributes:
        step: The steps taken so far.
        progress: The share of the planned work that is done, from 0 to 1.
        misfits: |prediction - data| / |data| by frequency in Hz.
        scalars: Other figures by name, such as "tv", "admm/primal_residual" and "krylov/iterations".
        current: The maps after this step.
    """

    step: int
    progress: float
    misfits: dict[float, float]
    scalars: dict[str, float]
    current: Reconstruction


Callback = Callable[[StepReport], None]
