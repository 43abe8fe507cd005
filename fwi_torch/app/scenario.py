"""A scenario: a phantom and an acquisition, as `configs/scenario/` describes them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Domain
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Background, Medium
from fwi_torch.errors import InputError
from fwi_torch.phantoms import Phantom, random_phantom
from fwi_torch.phantoms.shapes import Shape
from fwi_torch.phantoms.speckle import SPECKLE_CELL
from fwi_torch.recording.conversion import to_measurement
from fwi_torch.recording.echoes import Echoes
from fwi_torch.simulation.echoes import simulate_echoes
from fwi_torch.simulation.spectra import simulate

STARTING_MAP_SPACING = 0.25e-3  # m; ample for a map that is blurred by 1 mm
SURROUNDINGS = 3e-3  # m of tissue that echoes, beside the probe and below the domain
MOST_SAMPLES = 1e9  # of the data; 8 GB


@dataclass(frozen=True)
class LinearArray:
    """The arguments of `Probe.linear`."""

    elements: int
    pitch: float
    width: float
    height: float = 0.0


@dataclass(frozen=True)
class Span:
    """Evenly spaced values, with both ends."""

    first: float
    last: float
    count: int

    def __post_init__(self) -> None:
        if self.count < 1:
            raise InputError(f"count is {self.count}; give 1 or more")

    def values(self) -> Tensor:
        return torch.linspace(self.first, self.last, self.count, dtype=torch.float64)


@dataclass(frozen=True)
class RandomFeatures:
    """The keyword arguments of `random_phantom`."""

    lesions: int | None = None
    layered: bool | None = None
    blobs: int | None = None
    ragged: bool = False
    mottled: bool = False
    density: bool = False
    wall: bool = False


@dataclass(frozen=True)
class Scenario:
    """The `scenario.*` keys, which `docs/configs.md` explains."""

    probe: LinearArray
    frequencies: Span
    domain: Domain
    background: Background
    angles: Span | None = None
    noise: float = 0.0
    seed: int = 0
    spacing: float = 0.0625e-3
    points_per_wavelength: float = 5.5
    shapes: tuple[Shape, ...] = ()
    speckle: float = 0.0
    speckle_smoothing: float = 0.0
    fade: tuple[float, float] = (0.0, 0.0)
    random: RandomFeatures | None = None
    echoes: bool = False

    def __post_init__(self) -> None:
        check_noise(self.noise, self.seed)
        if self.spacing > min(self.domain.lengths) / 2:
            raise InputError(
                f"spacing is {self.spacing:g} m, over half the domain; it looks like mm, so divide by 1000"
            )
        if self.angles is not None and max(abs(self.angles.first), abs(self.angles.last)) > 90:
            raise InputError("angles reach beyond 90 degrees; give them from the array's normal")
        if self.random is not None and (self.shapes or self.speckle or self.speckle_smoothing or any(self.fade)):
            raise InputError("a random phantom draws its own shapes, speckle and fade; leave those empty and zero")
        if self.echoes and (self.domain.ndim == 3 or self.random or any(self.fade) or not self.speckle):
            raise InputError("echoes need a 2D domain, shapes that are not random, no fade, and speckle above zero")
        if self.echoes and not self.frequencies.first < self.frequencies.last:
            raise InputError("frequencies must span the echoes' band; give a first below the last")
        shape = (self.frequencies.count, self.angles.count if self.angles else self.probe.elements, self.probe.elements)
        if math.prod(shape) > MOST_SAMPLES:
            raise InputError(f"data of shape {shape} are too large; use fewer frequencies, angles or elements")

    def phantom(self) -> Phantom:
        if self.random is not None:
            return random_phantom(self.seed, self.domain, self.background, **asdict(self.random))
        return Phantom(
            self.domain, self.background, self.shapes, self.speckle, self.speckle_smoothing, self.fade, self.seed
        )

    def truth(self) -> Medium:
        """The maps to score against. Speckle is no part of them where it is only the source of the echoes."""
        return self.phantom().draw(self.spacing, speckled=not self.echoes)

    def simulated(
        self,
        truth: Medium,
        device: torch.device,
        progress: Callable[[float], None],
        highest_frequency: float = math.inf,
    ) -> Measurement:
        """Every rank must call it. Without echoes, frequencies above the highest are left out."""
        blank = self.blank_measurement()
        options: dict[str, Any] = {"noise": self.noise, "seed": self.seed, "device": device, "progress": progress}
        if not self.echoes:
            options |= {"points_per_wavelength": self.points_per_wavelength, "highest_frequency": highest_frequency}
            simulated = simulate(truth, blank.acquisition, self.background, **options)
            return replace(simulated, domain=blank.domain, initial_speed=blank.initial_speed)
        reach = max(self.probe.elements * self.probe.pitch / 2, *map(abs, self.domain.x)) + SURROUNDINGS
        phantom = replace(self.phantom(), domain=Domain((-reach, reach), (0.0, self.domain.z[1] + SURROUNDINGS)))
        smooth, speckled = (phantom.draw(SPECKLE_CELL, speckled=speckled) for speckled in (False, True))
        band = self.frequencies.first, self.frequencies.last
        recording = simulate_echoes(smooth, speckled.speed - smooth.speed, blank.acquisition, band, **options)
        domain = Domain(self.domain.x, (self.domain.z[0], phantom.domain.z[1]))
        measurement = to_measurement(Echoes.of(recording), self.frequencies.values().numpy(), self.background, domain)
        return replace(measurement, initial_speed=blank.initial_speed)

    def blank_measurement(self) -> Measurement:
        """The measurement with all-zero data: enough to check units, settings and memory before simulating."""
        probe, frequencies = Probe.linear(**asdict(self.probe)), self.frequencies.values()
        if self.angles is None:
            acquisition = Acquisition.single_elements(probe, frequencies)
        else:
            angles = self.angles.values().deg2rad()
            acquisition = Acquisition.plane_waves(probe, frequencies, angles, self.background.speed)
        data = torch.zeros(acquisition.shape, dtype=torch.complex64)
        # Built once without the starting map, so that a domain in mm is named before anything is drawn on it.
        Measurement(data, acquisition, self.background, self.domain)
        initial_speed = self.phantom().initial_speed(max(self.spacing, STARTING_MAP_SPACING))
        return Measurement(data, acquisition, self.background, self.domain, initial_speed=initial_speed)


def check_noise(noise: float, seed: int) -> None:
    if not 0 <= noise <= 1:
        raise InputError(f"noise is {noise:g}; give a share of the signal from 0 to 1, such as 0.02 for 2%")
    if not 0 <= seed < 2**63:
        raise InputError(f"seed is {seed}; give zero or more, below 2**63")
