"""A scenario: a phantom and an acquisition, as `configs/scenario/` describes them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Domain, Grid, Range
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Background, Medium
from fwi_torch.core.tensors import as_tensor
from fwi_torch.core.units import check_units
from fwi_torch.errors import InputError
from fwi_torch.parallel.memory import require_memory
from fwi_torch.phantoms import Phantom, random_phantom
from fwi_torch.phantoms.shapes import Shape
from fwi_torch.phantoms.speckle import SPECKLE_CELL, unit_speckle
from fwi_torch.recording.conversion import to_measurement
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.recording import SILICONE, Lens
from fwi_torch.simulation.echoes import SHORTEST_WAVELENGTH, Record, require_echo_memory, simulate_echoes
from fwi_torch.simulation.settings import checked_lens
from fwi_torch.simulation.spectra import require_simulation_memory, simulate

STARTING_MAP_SPACING = 0.25e-3  # m; ample for a map that is blurred by 1 mm
SURROUNDINGS = 3e-3  # m of tissue that echoes, beside the probe and below the domain
MOST_SAMPLES = 1e9  # of the data; 8 GB
BYTES_PER_SAMPLE = 32  # while a measurement is checked
SKETCH_CELLS = 250_000  # at most, of a starting map that is drawn before the memory is checked
CPU = torch.device("cpu")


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
    angles: Span | tuple[float, ...] | None = None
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
    foci: tuple[tuple[float, float], ...] = ()
    aperture: float | None = None
    lens_thickness: float = 0.0
    lens_speed: float = SILICONE

    def __post_init__(self) -> None:
        check_noise(self.noise, self.seed)
        if self.spacing > min(self.domain.lengths) / 2:
            raise InputError(
                f"spacing is {self.spacing:g} m, over half the domain; it looks like mm, so divide by 1000"
            )
        if self.random is not None and (self.shapes or self.speckle or self.speckle_smoothing or any(self.fade)):
            raise InputError("a random phantom draws its own shapes, speckle and fade; leave those empty and zero")
        if self.echoes and (self.domain.ndim == 3 or any(self.fade) or not (self.speckle or self.random)):
            raise InputError("echoes need a 2D domain, no fade, and speckle above zero")
        if self.echoes and not self.frequencies.first < self.frequencies.last:
            raise InputError("frequencies must span the echoes' band; give a first below the last")
        if self.lens and not self.echoes:
            raise InputError("only echoes pass through a lens; set echoes to true, or lens_thickness to 0")
        self._check_transmits()

    def _check_transmits(self) -> None:
        angles = (self.angles.first, self.angles.last) if isinstance(self.angles, Span) else self.angles
        if angles is not None and not 0 <= max(map(abs, angles), default=-1) <= 90:
            raise InputError("angles are empty or reach beyond 90 degrees; give them from the array's normal")
        if self.foci and angles:
            raise InputError("angles and foci are both given; set angles to null")
        if self.aperture is not None and not self.foci:
            raise InputError("aperture applies to focused and diverging waves; give foci, or drop it")
        if math.prod(self._shape) > MOST_SAMPLES:
            raise InputError(f"data of shape {self._shape} are too large; use fewer frequencies, angles or elements")

    @property
    def lens(self) -> Lens | None:
        return checked_lens(self.lens_thickness, self.lens_speed)

    @property
    def _shape(self) -> tuple[int, int, int]:
        transmits = self.angles.count if isinstance(self.angles, Span) else len(self.angles or self.foci)
        return self.frequencies.count, transmits or self.probe.elements, self.probe.elements

    def acquisition(self) -> Acquisition:
        """Its units are checked, so that a domain in mm is named before anything is drawn on it."""
        require_memory(BYTES_PER_SAMPLE * math.prod(self._shape), CPU, "use fewer frequencies, angles or elements")
        probe, frequencies, speed = Probe.linear(**asdict(self.probe)), self.frequencies.values(), self.background.speed
        if self.foci:
            aperture = math.inf if self.aperture is None else self.aperture
            acquisition = Acquisition.focused_waves(probe, frequencies, self.foci, speed, aperture)
        elif self.angles is None:
            acquisition = Acquisition.single_elements(probe, frequencies)
        else:
            angles = self.angles.values() if isinstance(self.angles, Span) else as_tensor(self.angles)
            acquisition = Acquisition.plane_waves(probe, frequencies, angles.deg2rad(), speed)
        check_units(acquisition, self.background, self.domain)
        return acquisition

    def phantom(self) -> Phantom:
        if self.random is not None:
            phantom = random_phantom(self.seed, self.domain, self.background, **asdict(self.random))
            return replace(phantom, fade=(0.0, 0.0)) if self.echoes else phantom
        return Phantom(
            self.domain, self.background, self.shapes, self.speckle, self.speckle_smoothing, self.fade, self.seed
        )

    def blank_measurement(self) -> Measurement:
        """All-zero data and a sketch of the starting map: enough to check settings and memory before simulating."""
        acquisition = self.acquisition()
        sketchy = (math.prod(self.domain.lengths) / SKETCH_CELLS) ** (1 / self.domain.ndim)
        start = self.phantom().initial_speed(max(self.spacing, STARTING_MAP_SPACING, sketchy))
        data = torch.zeros(acquisition.shape, dtype=torch.complex64)
        return Measurement(data, acquisition, self.background, self.domain, initial_speed=start)

    def require_memory(self, device: torch.device, highest_frequency: float = math.inf) -> None:
        """Refuse a simulation that does not fit, from the shapes alone. Every rank must call it."""
        acquisition, slowest = self.acquisition(), self._slowest()
        if self.echoes:
            grid = Grid.covering(self._echoing().domain, self._scatterers_cell())
            record = Record.reaching(grid.domain.lengths[0], slowest, acquisition, self._band)
            require_echo_memory(grid, acquisition, record, device)
        else:
            wanted = acquisition.at((acquisition.frequencies <= highest_frequency).nonzero()[:, 0].tolist())
            require_simulation_memory(self.domain, wanted, self.background, slowest, device, self.points_per_wavelength)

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
        options: dict[str, Any] = {"noise": self.noise, "seed": self.seed, "device": device, "progress": progress}
        if self.echoes:
            measurement = self._recorded(options)
        else:
            options |= {"points_per_wavelength": self.points_per_wavelength, "highest_frequency": highest_frequency}
            measurement = simulate(truth, self.acquisition(), self.background, **options)
        known = replace(self.phantom(), domain=measurement.domain)
        return replace(measurement, initial_speed=known.initial_speed(max(self.spacing, STARTING_MAP_SPACING)))

    def _recorded(self, options: dict[str, Any]) -> Measurement:
        phantom, cell = self._echoing(), self._scatterers_cell()
        medium = phantom.draw(cell, speckled=False)
        reflectivity = phantom.echogenicity(cell) * unit_speckle(medium.grid, self.speckle_smoothing, self.seed, cell)
        recording = simulate_echoes(medium, reflectivity, self.acquisition(), self._band, lens=self.lens, **options)
        domain = Domain(self.domain.x, (self.domain.z[0], phantom.domain.z[1]))
        return to_measurement(Echoes.of(recording), self.frequencies.values().numpy(), self.background, domain)

    @property
    def _band(self) -> Range:
        return self.frequencies.first, self.frequencies.last

    def _echoing(self) -> Phantom:
        """The phantom from the probe down, with its surroundings."""
        reach = max(self.probe.elements * self.probe.pitch / 2, *map(abs, self.domain.x)) + SURROUNDINGS
        return replace(self.phantom(), domain=Domain((-reach, reach), (0.0, self.domain.z[1] + SURROUNDINGS)))

    def _scatterers_cell(self) -> float:
        """The speckle's own, unless the band needs a finer one."""
        wavelength = self._slowest() / self.frequencies.last
        return SPECKLE_CELL if wavelength > SHORTEST_WAVELENGTH * SPECKLE_CELL else wavelength / 2

    def _slowest(self) -> float:
        phantom = self.phantom()
        walls = (lesion.wall for lesion in phantom.lesions if lesion.wall)
        return min([self.background.speed, *(tissue.speed for tissue in (*phantom.shapes, *walls))])


def check_noise(noise: float, seed: int) -> None:
    if not 0 <= noise <= 1:
        raise InputError(f"noise is {noise:g}; give a share of the signal from 0 to 1, such as 0.02 for 2%")
    if not 0 <= seed < 2**63:
        raise InputError(f"seed is {seed}; give zero or more, below 2**63")
