"""The shapes of a phantom. Lengths are in m, angles in degrees, and points are (x, z) or (x, y, z)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.core.medium import check_attenuation, check_speed
from fwi_torch.errors import InputError

LIGHTEST = 50.0  # kg/m³; anything below is in g/cm³, or a gas, which no grid for tissue resolves
INTERIOR = 0.95  # of an ellipse's radius; the rest is its edge, which any mesh blurs


@dataclass(frozen=True, kw_only=True)
class Tissue:
    """A speed in m/s, an attenuation in dB/cm/MHz, the speckle's deviation in m/s, and a density in kg/m³.

    None keeps what lies beneath.
    """

    speed: float
    attenuation: float | None = None
    speckle: float | None = None
    density: float | None = None

    def __post_init__(self) -> None:
        check_speed("speed", self.speed)
        check_attenuation("attenuation", self.attenuation or 0.0)
        if self.density is not None and not LIGHTEST <= self.density < math.inf:
            raise InputError(f"density is {self.density:g}; give it in kg/m³, where the background has 1000")
        if not 0 <= (self.speckle or 0.0) < math.inf:
            raise InputError(f"speckle is {self.speckle}; give a deviation of zero or more, in m/s")


@dataclass(frozen=True, kw_only=True)
class Wall(Tissue):
    """A shell just outside an ellipse."""

    thickness: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_positive("thickness", self.thickness)


@dataclass(frozen=True)
class Lobe:
    """`count` bulges around an ellipse in the x-z plane, each changing its radius by the share `depth`."""

    count: int
    depth: float
    phase: float = 0.0


@dataclass(frozen=True)
class Wave:
    """A sine along x that moves a layer's face up and down."""

    amplitude: float
    wavelength: float
    phase: float = 0.0

    def __post_init__(self) -> None:
        _check_positive("wavelength", self.wavelength)


class Drawing(NamedTuple):
    """A shape on a grid: tissues in the order they are painted, each with its share of every cell, and the interior."""

    coats: list[tuple[Tissue, Tensor]]
    interior: Tensor


@dataclass(frozen=True, kw_only=True)
class Shape(Tissue, ABC):
    """A region of tissue. A `target` is scored by its mean; a `known` shape is part of the starting map."""

    target: bool = False
    known: bool = False

    @abstractmethod
    def draw(self, grid: Grid) -> Drawing:
        """The shape on `grid`, with anti-aliased edges."""

    @abstractmethod
    def lengths(self) -> dict[str, float]:
        """The largest length in m behind each field, by which a phantom tells mm from m."""


@dataclass(frozen=True, kw_only=True)
class Ellipse(Shape):
    """An ellipse or ellipsoid. `radius` is one value or one per axis; `rotation` turns +x toward +z."""

    centre: tuple[float, ...]
    radius: float | tuple[float, ...]
    rotation: float = 0.0
    lobes: tuple[Lobe, ...] = ()
    wall: Wall | None = None
    target: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.radii) != len(self.centre):
            raise InputError(f"radius is {list(self.radii)}; give one value, or one per axis of centre")
        _check_positive("radius", min(self.radii))
        if not sum(abs(lobe.depth) for lobe in self.lobes) < 1:
            raise InputError("the depths of the lobes add up to 1 or more; give shares of the radius, such as 0.1")

    @property
    def radii(self) -> tuple[float, ...]:
        return (self.radius,) * len(self.centre) if isinstance(self.radius, int | float) else tuple(self.radius)

    def draw(self, grid: Grid) -> Drawing:
        x, *y, z = _offsets(grid, self.centre)
        cosine, sine = math.cos(math.radians(self.rotation)), math.sin(math.radians(self.rotation))
        turned = (cosine * x + sine * z, *y, cosine * z - sine * x)
        u, *v, w = (offset / radius for offset, radius in zip(turned, self.radii, strict=True))
        in_plane = torch.hypot(u, w)
        level = torch.hypot(in_plane, v[0]) if v else in_plane
        if self.lobes:
            angle = torch.atan2(w, u)
            bulge = sum(lobe.depth * torch.cos(lobe.count * angle + math.radians(lobe.phase)) for lobe in self.lobes)
            # The lobes vanish toward the poles of an ellipsoid, where the angle has no meaning.
            level = level / (1 + bulge * in_plane / level.clamp(min=1e-12))
        distance = _distance(level - 1, grid)
        outside = [] if self.wall is None else [(self.wall, _coverage(distance - self.wall.thickness, grid))]
        return Drawing([*outside, (self, _coverage(distance, grid))], level < INTERIOR)

    def lengths(self) -> dict[str, float]:
        thickness = 0.0 if self.wall is None else self.wall.thickness
        return {"centre": max(map(abs, self.centre)), "radius": max(self.radii), "wall.thickness": thickness}


@dataclass(frozen=True, kw_only=True)
class Layer(Shape):
    """A slab across the domain, between the depths `top` and `bottom`, whose faces may be wavy."""

    top: float
    bottom: float
    top_waves: tuple[Wave, ...] = ()
    bottom_waves: tuple[Wave, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.top < self.bottom:
            raise InputError(f"top is {self.top:g} and bottom is {self.bottom:g}; depth grows downward from the probe")

    def draw(self, grid: Grid) -> Drawing:
        x, *_, z = _offsets(grid, (0.0,) * grid.ndim)

        def above(depth: float, waves: tuple[Wave, ...]) -> Tensor:
            face = depth + sum(
                wave.amplitude * torch.sin(2 * math.pi * x / wave.wavelength + math.radians(wave.phase))
                for wave in waves
            )
            return _coverage(_distance((z - face).expand(grid.shape), grid), grid)

        share = (above(self.bottom, self.bottom_waves) - above(self.top, self.top_waves)).clamp(min=0)
        return Drawing([(self, share)], share == 1)

    def lengths(self) -> dict[str, float]:
        amplitude = max((abs(wave.amplitude) for wave in self.top_waves + self.bottom_waves), default=0.0)
        return {"top": abs(self.top), "bottom": abs(self.bottom), "amplitude": amplitude}


@dataclass(frozen=True, kw_only=True)
class Blob(Shape):
    """A Gaussian of deviation `sigma`, which reaches its tissue's values at its centre."""

    centre: tuple[float, ...]
    sigma: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_positive("sigma", self.sigma)

    def draw(self, grid: Grid) -> Drawing:
        share = torch.ones(grid.shape, dtype=torch.float32, device="cpu")
        for offset in _offsets(grid, self.centre):
            share = share * torch.exp(-0.5 * (offset / self.sigma).square().clamp(max=50))  # clear of denormals
        return Drawing([(self, share)], share > 0.5)

    def lengths(self) -> dict[str, float]:
        return {"centre": max(map(abs, self.centre)), "sigma": self.sigma}


def _check_positive(name: str, length: float) -> None:
    if not 0 < length < math.inf:
        raise InputError(f"{name} is {length:g}; give a positive length in m")


def _offsets(grid: Grid, centre: tuple[float, ...]) -> list[Tensor]:
    """The cells' x, (y,) z measured from `centre`, each shaped to broadcast over the grid."""
    axes = reversed(grid.axes.values())
    return [
        (axis - origin).float().reshape(-1, *[1] * trailing)
        for trailing, (axis, origin) in enumerate(zip(axes, centre, strict=True))
    ]


def _distance(level: Tensor, grid: Grid) -> Tensor:
    """The signed distance to the zeros of `level`, to first order."""
    slopes = torch.stack(torch.gradient(level, spacing=list(grid.spacing)))
    return level / slopes.square().sum(0).sqrt().clamp(min=1e-6)


def _coverage(distance: Tensor, grid: Grid) -> Tensor:
    """The share of each cell on the negative side of a signed distance."""
    return (0.5 - distance / grid.cell_volume ** (1 / grid.ndim)).clamp(0, 1)
