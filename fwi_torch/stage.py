"""An inversion is a short list of stages. Each takes an estimate and returns a better one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.recording.bmode import BMode

S = TypeVar("S")


@dataclass(frozen=True, eq=False)
class Focus:
    """What a map does for the echo image.

    Attributes:
        bmode: The image focused through the map.
        plain_bmode: The image focused at 1540 m/s, as a scanner does it.
        coherence: How well the transmits' images agree through the map, from 0 to 1.
        plain_coherence: The same at 1540 m/s.
        pulse_delay: By how much the echoes come later than the file says, in s. A lens that the file does not
            state makes them early.
        lens_thickness: Of the lens that was modelled, in m.
        motion: The RMS displacement of the tissue between the transmits that was removed, in m.
    """

    bmode: BMode
    plain_bmode: BMode
    coherence: float
    plain_coherence: float
    pulse_delay: float
    lens_thickness: float = 0.0
    motion: float = 0.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """The maps that an inversion has found, on the CPU.

    Attributes:
        grid: The cells of the maps.
        speed: In m/s.
        attenuation: In dB/cm/MHz. It is the background's where `has_attenuation` is false.
        confidence: From 0, where the prior filled the speed in, to 1, where the data fix it.
        misfit: The RMS over the fitted frequencies of |prediction - data| / |data|. For tomography, the RMS of the
            speckle's phases in radians.
        frequencies: The fitted frequencies in Hz, of shape (F,).
        gains: The complex gains by which the prediction was multiplied, of shape (F, R). Ones without calibration.
        warnings: Reasons not to trust the maps.
        finished: False when the run was cut short.
        fit: "waveform" or "tomography".
        focus: From tomography, the echo images.
        speed_errors: Draws (D, *mesh) of the error that the speed may have, in m/s.
        density: From the waveform fit, in kg/m³ for a background of 1000.
        background_speed: That which the waveform fit ended with, in m/s.
        parts: What one stage of the waveform fit hands to the next beside the maps: regions, speckle and noise.
        attenuation_errors: From tomography, draws of the attenuation's error in dB/cm/MHz, if it was estimated.
        notes: What the run found and assumed, such as the lens, the motion and the traces that it left out.
        speed_spread: For the mean of several frames, the standard deviation of their speeds in m/s.
        parameters: Those that a `Generator` has fitted, by their names in its module's `state_dict`.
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
    fit: str = "waveform"
    focus: Focus | None = None
    speed_errors: Tensor | None = None
    density: Tensor | None = None
    background_speed: float | None = None
    parts: object = field(default=None, repr=False)
    attenuation_errors: Tensor | None = None
    notes: tuple[str, ...] = ()
    speed_spread: Tensor | None = None
    parameters: dict[str, Tensor] = field(default_factory=dict, repr=False)

    @property
    def has_attenuation(self) -> bool:
        """Whether `attenuation` was estimated."""
        return self.fit != "tomography" or self.attenuation_errors is not None


class Report(NamedTuple):
    """How one step went. `StepReport` explains the attributes; `progress` is here the stage's own."""

    progress: float
    misfits: dict[float, float]
    scalars: dict[str, float]


class Stage(Protocol[S]):
    """One part of an inversion. Making one checks its settings, and does no long work.

    Its state S is a frozen dataclass of tensors, numbers and text, and of lists and dicts of those. A step depends
    on nothing else that changes, which is what lets a checkpoint resume it exactly. It may have an attribute
    `work`, its share of the progress bar against the others'. A state may list `provisional_warnings`, which the
    next step withdraws.

    A stage that calls the priors has a method `milestone(state)`: the share of their schedule, within this stage, that
    the next step completes. It is 1 for every step that may be the stage's last.
    """

    def memory(self) -> float:
        """The estimated peak on one rank, in bytes."""

    def start(self, estimate: Estimate) -> S:
        """The state from which to improve on an estimate."""

    def step(self, state: S) -> tuple[S, Estimate, Report | None]:
        """Take one step. The estimate's warnings add to the earlier ones. Without a report, no callback sees it."""

    def done(self, state: S) -> bool:
        """Whether no step is left."""


class Position(NamedTuple):
    """The stage at work, the steps of all stages so far, the latest estimate, and the stage's state once it has one.

    `priors` is what the pipeline keeps for a user's priors, as plain data.
    """

    stage: int
    steps: int
    estimate: Estimate
    state: Any = None
    priors: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class StepReport:
    """One Gauss-Newton step, for logs and progress bars.

    Attributes:
        step: The steps taken so far.
        progress: The share of the planned work that is done, from 0 to 1.
        misfits: |prediction - data| / |data| by frequency in Hz. For tomography, its misfit at the band's middle.
        scalars: Other figures by name, such as "tv", "admm/primal_residual" and "krylov/iterations".
        current: The maps after this step.
    """

    step: int
    progress: float
    misfits: dict[float, float]
    scalars: dict[str, float]
    current: Estimate


Callback = Callable[[StepReport], None]
