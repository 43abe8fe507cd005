"""Speed and attenuation, and their relation to the contrast that the wave equation sees."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.core.tensors import as_tensor, hold_numbers, making_constants, unwrapped
from fwi_torch.core.torch_private import is_wrapped
from fwi_torch.errors import FwiWarning, InputError

NEPER_PER_M_HZ = math.log(10) / 20 * 1e2 / 1e6  # one dB/cm/MHz
BACKGROUND_DENSITY = 1000.0  # kg/m³, to which phantoms and results refer
SLOWEST_SPEED = 50.0  # m/s; anything below is a speed in km/s or mm/µs
FASTEST_SPEED = 1e10  # m/s; far above that of light, even in a guide
NO_WAVES = (3e4, 5e6)  # m/s; faster than sound in any solid, and slower than microwaves in any dielectric
MOST_ATTENUATION = 25.0  # dB/cm/MHz; skull has 20, and soft tissue in dB/m/MHz has 30 or more


def _slowness(speed, attenuation):  # type: ignore[no-untyped-def]  # floats or tensors
    return 1 / speed - 1j * attenuation * (NEPER_PER_M_HZ / (2 * math.pi))


def _at_least_single(values: object) -> Tensor:
    """Half precision has steps of 1 m/s or more."""
    tensor = as_tensor(values)
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def _largest(values: Tensor) -> float:
    with making_constants():
        return float(unwrapped(values).detach().real.max())


def check_speed(name: str, slowest: float) -> None:
    """Refuse a speed that cannot be in m/s."""
    if not SLOWEST_SPEED <= slowest < FASTEST_SPEED:
        hint = f"; it looks like km/s, so write {slowest * 1e3:g}" if 0 < slowest < SLOWEST_SPEED else ""
        raise InputError(f"{name} is {slowest:g}, but must be a speed in m/s{hint}")
    if NO_WAVES[0] < slowest < NO_WAVES[1]:
        message = f"{name} is {slowest:g}, which looks like cm/s or mm/s; give it in m/s"
        warnings.warn(message, FwiWarning, stacklevel=1)


def check_attenuation(name: str, lowest: float) -> None:
    """Refuse an attenuation that would amplify."""
    if not 0 <= lowest < math.inf:
        raise InputError(f"{name} is {lowest:g}; give zero or more, in dB/cm/MHz")
    if lowest > MOST_ATTENUATION:
        message = f"{name} is {lowest:g}, which looks like dB/m/MHz; give it in dB/cm/MHz, so divide by 100"
        warnings.warn(message, FwiWarning, stacklevel=1)


def check_density(name: str, lowest: float) -> None:
    """Refuse a density that is not positive. Only its ratios matter, so any unit would do."""
    if not 0 < lowest < math.inf:
        raise InputError(f"{name} is {lowest:g}; give a positive value in kg/m³")


def checked_density(values: Tensor, grid: Grid) -> Tensor:
    density = as_tensor(values)
    if density.shape != grid.shape or density.is_complex():
        raise InputError(f"density has shape {tuple(density.shape)}; give real values on the grid, {grid.shape}")
    if not is_wrapped(density):  # under vmap it has no single value
        check_density("density", float(density.detach().min()))
    return density


@dataclass(frozen=True)
class Background:
    """The uniform medium that fills all space outside the domain: m/s and dB/cm/MHz."""

    speed: float = 1540.0
    attenuation: float = 0.0

    def __post_init__(self) -> None:
        hold_numbers(self, "speed", "attenuation")
        check_speed("background_speed", self.speed)
        check_attenuation("background_attenuation", self.attenuation)

    def wavenumber(self, frequency: float) -> complex:
        """k0 = ω/c - jαf in rad/m, for time dependence exp(+jωt)."""
        return 2 * math.pi * frequency * _slowness(self.speed, self.attenuation)

    def contrast(self, speed: Tensor, attenuation: Tensor | float | None = None) -> Tensor:
        """m = (k/k0)² - 1 of maps in m/s and dB/cm/MHz. It is the same at every frequency."""
        speed, given = _at_least_single(speed), self.attenuation if attenuation is None else attenuation
        # A map that an optimiser has driven to nonsense is not a slip, so only one that is slow throughout is refused.
        if speed.numel() and not speed.is_meta and 0 < (fastest := _largest(speed)) < SLOWEST_SPEED:
            check_speed("speed", fastest)
        if isinstance(given, int | float):
            check_attenuation("attenuation", abs(given))
        attenuation = given if isinstance(given, int | float) else _at_least_single(given)
        # Formed from the differences, so that the background gives exactly zero.
        change = (self.speed - speed) / (speed * self.speed) + _slowness(math.inf, attenuation - self.attenuation)
        ratio = change / _slowness(self.speed, self.attenuation)
        return ratio * (2 + ratio)

    def maps(self, contrast: Tensor) -> tuple[Tensor, Tensor]:
        """The speed (m/s) and attenuation (dB/cm/MHz) of a contrast; the inverse of `contrast`."""
        slowness = torch.sqrt(1 + _at_least_single(contrast) + 0j) * _slowness(self.speed, self.attenuation)
        return 1 / slowness.real, -slowness.imag * (2 * math.pi / NEPER_PER_M_HZ)


@dataclass(frozen=True, eq=False)
class Medium:
    """Maps of speed (m/s) and attenuation (dB/cm/MHz) on a grid.

    `targets` optionally labels each lesion's interior 1, 2, ... and the rest 0, for scoring. `density` is in
    kg/m³, and uniform if None.
    """

    grid: Grid
    speed: Tensor
    attenuation: Tensor
    targets: Tensor | None = None
    density: Tensor | None = None

    def __post_init__(self) -> None:
        for name in ("speed", "attenuation", "targets", "density"):
            if getattr(self, name) is None:
                continue
            values = as_tensor(getattr(self, name))
            if values.shape != self.grid.shape:
                raise InputError(f"{name} has shape {tuple(values.shape)}, but its axes give {self.grid.shape}")
            if values.is_complex() or not values.isfinite().all():
                raise InputError(f"{name} holds NaN, infinite or complex values; give a real value in every cell")
            object.__setattr__(self, name, values if name == "targets" else _at_least_single(values))
        check_speed("speed", float(self.speed.detach().min()))
        check_attenuation("attenuation", max(float(self.attenuation.detach().median()), 0.0))
        if self.density is not None:
            check_density("density", float(self.density.detach().min()))
