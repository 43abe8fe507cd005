"""Where the elements are, and how they fire."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fwi_torch.core.medium import check_speed
from fwi_torch.core.tensors import as_number, as_tensor, hold_numbers
from fwi_torch.errors import FwiWarning, InputError

LOWEST_FREQUENCY = 100.0  # Hz; anything below is a frequency in MHz
FURTHEST_FOCUS = 2.0  # m; anything beyond is a focus in mm


def _real_tensor(name: str, values: object) -> Tensor:
    tensor = as_tensor(values)
    if tensor.is_complex():
        raise InputError(f"{name} is complex; give real values")
    if not tensor.isfinite().all():
        raise InputError(f"{name} holds NaN or infinite values; give a number for every entry")
    return tensor.to(torch.float64)


def checked_frequencies(values: object) -> Tensor:
    """A list of frequencies (F,) as float64, once it is sure to be in Hz."""
    frequencies = _real_tensor("frequencies", values)
    if frequencies.ndim != 1 or not len(frequencies):
        raise InputError(f"frequencies has shape {tuple(frequencies.shape)}; give a list in Hz")
    if (lowest := float(frequencies.detach().min())) < LOWEST_FREQUENCY:
        hint = f"; it looks like MHz, so write {lowest * 1e6:g}" if lowest > 0 else ""
        raise InputError(f"frequencies holds {lowest:g}, but must be in Hz{hint}")
    return frequencies


def are_round_and_steep(angles: Tensor) -> bool:
    """A few degrees pass for radians, except that nobody steers by whole quarters of a radian up to one or more."""
    quarters = 4 * angles.detach().abs()
    return bool(quarters.max() >= 4 and (quarters == quarters.round()).all())


@dataclass(frozen=True, eq=False)
class Probe:
    """Elements that face +z: centres (E, 3) as x, y, z, a width along x and a height along y, all in m.

    A size of zero makes a point. The height matters in 3D only.
    """

    positions: Tensor
    width: float = 0.0
    height: float = 0.0

    def __post_init__(self) -> None:
        positions = _real_tensor("element_positions", self.positions)
        if positions.ndim != 2 or positions.shape[1] != 3 or not len(positions):
            raise InputError(f"element_positions has shape {tuple(positions.shape)}; give (elements, 3): x, y, z in m")
        object.__setattr__(self, "positions", positions)
        hold_numbers(self, "width", "height")
        for name in ("width", "height"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"element_{name} is {getattr(self, name):g}; give zero or more, in m")

    @classmethod
    def linear(cls, elements: int, pitch: float, width: float, height: float = 0.0) -> Probe:
        """A linear array along x, centred on the origin."""
        elements, pitch = as_number(elements), as_number(pitch)
        if elements < 1 or not pitch > 0:
            raise InputError(f"elements is {elements} and pitch is {pitch:g}; both must be positive")
        positions = torch.zeros(elements, 3, dtype=torch.float64, device="cpu")
        positions[:, 0] = pitch * (torch.arange(elements, dtype=torch.float64, device="cpu") - (elements - 1) / 2)
        return cls(positions, width, height)

    def __len__(self) -> int:
        return len(self.positions)


@dataclass(frozen=True, eq=False)
class Acquisition:
    """A probe, its frequencies (F,) in Hz, and its transmits: delays (T, E) in s and apodization (T, E)."""

    probe: Probe
    frequencies: Tensor
    delays: Tensor
    apodization: Tensor

    def __post_init__(self) -> None:
        object.__setattr__(self, "frequencies", checked_frequencies(self.frequencies))
        for attribute, name in {"delays": "tx_delays", "apodization": "tx_apodization"}.items():
            object.__setattr__(self, attribute, _real_tensor(name, getattr(self, attribute)))
        if self.delays.ndim != 2 or self.delays.shape[1] != len(self.probe) or not len(self.delays):
            raise InputError(
                f"tx_delays has shape {tuple(self.delays.shape)}; give (transmits, {len(self.probe)}), "
                "one column per row of element_positions"
            )
        if self.apodization.shape != self.delays.shape:
            raise InputError(
                f"tx_apodization has shape {tuple(self.apodization.shape)}; "
                f"give that of tx_delays, {tuple(self.delays.shape)}"
            )

    @classmethod
    def plane_waves(
        cls, probe: Probe, frequencies: Sequence[float] | Tensor, angles: Sequence[float] | Tensor, speed: float
    ) -> Acquisition:
        """Plane waves that pass the origin at time zero. Angles in radians, positive toward +x; speed in m/s."""
        check_speed("speed", speed := as_number(speed))
        steering = _real_tensor("angles", angles).reshape(-1, 1).to(probe.positions.device)
        # Elements in one plane cannot steer past it. Others can send a wave any way.
        steepest, is_flat = float(steering.detach().abs().max()), not probe.positions[:, 2].diff().any()
        if steepest > (math.pi / 2 if is_flat else 2 * math.pi) + 1e-6 or are_round_and_steep(steering):
            message = f"angles reach {steepest:g} radians; they look like degrees, so multiply them by π/180"
            warnings.warn(message, FwiWarning, stacklevel=2)
        delays = (probe.positions[:, 0] * steering.sin() + probe.positions[:, 2] * steering.cos()) / speed
        return cls(probe, _real_tensor("frequencies", frequencies), delays, torch.ones_like(delays))

    @classmethod
    def focused_waves(
        cls,
        probe: Probe,
        frequencies: Sequence[float] | Tensor,
        foci: Sequence[Sequence[float]] | Tensor,
        speed: float,
        aperture: float = math.inf,
    ) -> Acquisition:
        """Waves that converge on points in front of the probe, or diverge from points behind it.

        Each transmit's first element fires at time zero.

        Args:
            probe: The elements.
            frequencies: In Hz.
            foci: One (x, z) per transmit, in m. A z above the elements, usually negative, makes a diverging wave.
            speed: For which the delays are set, in m/s.
            aperture: The width in m, about each focus's x, within which elements fire.
        """
        check_speed("speed", speed := as_number(speed))
        points = _real_tensor("foci", foci).to(probe.positions.device)
        if points.ndim != 2 or points.shape[1] != 2 or not len(points):
            raise InputError(f"foci has shape {tuple(points.shape)}; give (transmits, 2): x and z in m")
        if (furthest := float(points.detach().abs().max())) > FURTHEST_FOCUS:
            raise InputError(f"foci reach {furthest:g} m; they look like mm, so divide by 1000")
        across, ahead = (points[:, None] - probe.positions[:, ::2]).unbind(-1)
        firing = across.abs() <= as_number(aperture) / 2
        if not firing.any(1).all():
            raise InputError(f"an aperture of {aperture:g} m leaves a focus without elements; widen it, or move foci")
        delays = torch.hypot(across, ahead) / speed * torch.where(ahead.mean(1, keepdim=True) > 0, -1, 1)
        delays = (delays - delays.where(firing, math.inf).amin(1, keepdim=True)) * firing
        return cls(probe, _real_tensor("frequencies", frequencies), delays, firing.double())

    @classmethod
    def single_elements(cls, probe: Probe, frequencies: Sequence[float] | Tensor) -> Acquisition:
        """Each element fires alone, at time zero."""
        identity = torch.eye(len(probe), dtype=torch.float64, device=probe.positions.device)
        return cls(probe, _real_tensor("frequencies", frequencies), torch.zeros_like(identity), identity)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of its data: frequencies, transmits, receivers."""
        return len(self.frequencies), len(self.delays), len(self.probe)

    def weights(self) -> Tensor:
        """apodization · exp(-jω delay), of shape (F, T, E) in complex128."""
        frequencies = self.frequencies.to(self.delays.device)
        phases = -2j * math.pi * frequencies[:, None, None] * self.delays
        return self.apodization.to(phases.device) * phases.exp()

    def at(self, indices: Sequence[int]) -> Acquisition:
        """The same transmits at some of the frequencies."""
        return replace(self, frequencies=self.frequencies[list(indices)])
