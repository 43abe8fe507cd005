"""The kinds of region: what their parameters mean, where their boundaries lie, and which values are likely.

Lengths are in cells of the mesh, counted so that cell i has its centre at i + 1. Amplitudes are contrasts
in units of the typical one. Parameters have the shape (..., P), in float64.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fwi_torch.core.tensors import making_constants
from fwi_torch.linalg.spectral import resample
from fwi_torch.parallel.serialisation import storable

LOBES = tuple(range(3, 13))  # finer ones are about a wavelength apart on a large lesion
ROUND_LOBE = 0.002  # of the radius; the scale of the heavy-tailed prior on each lobe
# The RMS of an outline's second derivative by its angle, over the radius, past which its wall crosses itself.
SHARPEST, SHARP_COST = 5.5, 1e3
ASPECT_SCALE = 0.25  # of the logarithm of a ratio of radii, and of the shear
ELEVATION_SCALE = 0.04  # of the domain; an array hardly sees a shift out of its plane, and never its sign
WALL_SHARE = 0.3  # of the radius, which limits a small lesion's wall
WAVES = 20  # cosines along an interface
FLAT_WAVE = 2e-4  # of the domain's width; the scale of the heavy-tailed prior on each cosine
EDGE_SCALE = 0.04  # of the domain's width, for the fading of a layer's ends
INNER = slice(2, -2)  # of `_samples`


class Boundary(NamedTuple):
    """Quadrature of a region's boundary. In 3D its points come in runs of `samples` that share one y.

    Attributes:
        sides: Curves (..., S, n, 2) or sheets (..., S, m, n, 3), with the outer `_samples` unless they are closed.
        jumps: Across the sides. They broadcast to (..., S, points of one side).
        closed: Whether the curves are rings.
    """

    sides: Tensor
    jumps: Tensor
    closed: bool = False

    def points(self) -> Tensor:
        """(..., n, ndim)."""
        return self._inner.flatten(-3, -2)

    def jump(self) -> Tensor:
        """At each point, (..., n)."""
        lead = self.sides.ndim - self.sides.shape[-1]
        count = math.prod(size - 4 * (not self.closed) for size in self.sides.shape[lead:-1])
        return self.jumps.expand(*self.sides.shape[:lead], count).flatten(-2)

    def areas(self) -> Tensor:
        """The outward area vectors, (..., n, ndim)."""
        if (sides := self.sides).shape[-1] == 2:
            return _areas(sides, self.closed).flatten(-3, -2)
        down, across = (_stencil(count - 4, False, sides.device) for count in sides.shape[-3:-1])
        slopes = torch.einsum("im,...mnc->...inc", down, sides[..., INNER, :]), across @ sides[..., INNER, :, :]
        return torch.linalg.cross(*slopes).flatten(-4, -2)

    @property
    def _inner(self) -> Tensor:
        if self.sides.shape[-1] == 3:
            return self.sides[..., INNER, INNER, :].flatten(-3, -2)
        return self.sides if self.closed else self.sides[..., INNER, :]


class ShapePrior(NamedTuple):
    """A prior at some parameters: its negative logarithm (...), and a quadratic (..., P) that touches it there."""

    cost: Tensor
    offset: Tensor
    precision: Tensor


def _heavy_tailed(offset: Tensor, scale: Sequence[float], sparse: Tensor, groups: int) -> ShapePrior:
    """Gaussian in `offset`, and heavy-tailed in `sparse`, whose entries are taken `groups` at a time."""
    firmness = constant(tuple(size**-2 for size in scale), offset.device)
    energy = 1 + sparse.square().unflatten(-1, (-1, groups)).sum(-1)
    cost = 0.5 * torch.add(offset.square() @ firmness, energy.log().sum(-1), alpha=groups)
    sparse_precision = (groups / energy).repeat_interleave(groups, -1)
    return ShapePrior(
        cost, torch.cat([offset, sparse], -1), torch.cat([firmness.expand_as(offset), sparse_precision], -1)
    )


@lru_cache(maxsize=64)
@making_constants()
def _stencil(count: int, closed: bool, device: torch.device) -> Tensor:
    """Slopes per step: exact ones round a ring of `count` points, or of fourth order at the inner `_samples`."""
    eye = torch.eye(count if closed else count + 4, dtype=torch.float64, device="cpu")
    if closed:
        turns = 2j * math.pi * torch.fft.fftfreq(count, dtype=eye.dtype, device="cpu")
        return torch.fft.ifft(turns[:, None] * torch.fft.fft(eye, dim=0), dim=0).real.to(device)
    return ((8 * (eye[3:-1] - eye[1:-3]) - (eye[4:] - eye[:-4])) / 12).to(device)


@lru_cache(maxsize=64)
@making_constants()
def _ring(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Points (count, 2) on the unit circle, and the change of the radius (2 · lobes, count) by each lobe's values."""
    angle = 2 * math.pi * _samples(count, torch.device("cpu"))[INNER]
    phases = angle * angle.new_tensor(LOBES)[:, None]
    waves = ROUND_LOBE * torch.stack([phases.cos(), phases.sin()], 1).flatten(0, 1)
    return torch.stack([angle.cos(), angle.sin()], -1).to(device), waves.to(device)


@lru_cache(maxsize=256)
@making_constants()
def constant(values: tuple[Any, ...], device: torch.device) -> Tensor:
    """Numbers in float64 on a device, copied there once."""
    return torch.tensor(values, dtype=torch.float64, device=device)


@lru_cache(maxsize=16)
@making_constants()
def _turning(count: int, closed: bool, device: torch.device) -> Tensor:
    """Takes a curve's points, in one row, to its tangents turned outward."""
    return torch.kron(_stencil(count, closed, device).T.contiguous(), constant(((0, -1), (1, 0)), device))


def _areas(curves: Tensor, closed: bool) -> Tensor:
    """The area vectors of curves (..., n, 2)."""
    matrix = _turning(curves.shape[-2] - 4 * (not closed), closed, curves.device)
    return (curves.flatten(-2) @ matrix).unflatten(-1, (-1, 2))


@lru_cache(maxsize=64)
@making_constants()
def _samples(count: int, device: torch.device) -> Tensor:
    """Midpoints of `count` equal parts of 0 to 1, and two more beyond each end."""
    return (torch.arange(-2, count + 2, dtype=torch.float64, device=device) + 0.5) / count


@storable
@dataclass(frozen=True)
class Lesion:
    """A sheared ellipse with lobes, or a sheared ellipsoid, inside a wall.

    Parameters: the amplitude; the wall's excess over half of it; the wall's thickness, from 0 to twice
    `wall` through a tanh;
    the shear dx/dz; the centre; the logarithm of the radius in depth; those of the other radii over it; and in 2D a
    cosine and a sine for each of `LOBES`, which may be left out.
    """

    mesh: tuple[int, ...]
    wall: float

    @property
    def plain(self) -> int:
        """The number of parameters without the lobes."""
        return 4 + 2 * len(self.mesh)

    def make(self, centre: Tensor, radii: Tensor, shear: Tensor) -> Tensor:
        """Parameters of plain lesions without amplitude."""
        zero, logs = torch.zeros_like(shear), radii.log()
        first = torch.stack([zero, zero, zero, shear], -1)
        return torch.cat([first, centre, logs[..., :1], logs[..., 1:] - logs[..., :1]], -1)

    def with_lobes(self, values: Tensor) -> Tensor:
        return torch.nn.functional.pad(
            values, (0, self.plain + 2 * len(LOBES) * (len(self.mesh) == 2) - values.shape[-1])
        )

    def centre(self, values: Tensor) -> Tensor:
        return values[..., 4 : 4 + len(self.mesh)]

    def radii(self, values: Tensor) -> Tensor:
        ndim = len(self.mesh)
        over_first = tuple(tuple(float(i in (0, j)) for j in range(ndim)) for i in range(ndim))
        return (values[..., 4 + ndim : self.plain] @ constant(over_first, values.device).to(values)).exp()

    def depth_in(self, values: Tensor, points: Tensor) -> Tensor:
        """For points (..., n, ndim): below 1 inside the lesion, taken without its lobes, and above 1 outside."""
        offsets = points - self.centre(values)[..., None, :]
        offsets[..., -1] -= values[..., 3:4] * offsets[..., 0]
        return (offsets / self.radii(values)[..., None, :]).norm(dim=-1)

    def stretched(self, values: Tensor, unit: float, before: Tensor | float = 0.0) -> Tensor:
        """The lesion that gives the echoes in which a single-scattering model saw these parameters.

        Sound crosses a fast lesion early, so its far side lies deeper than it seems. `before` is the amplitude whose
        delay that model had already.
        """
        factor = ((1 + unit * values[..., 0]) / (1 + unit * before)).clamp(0.5, 2) ** -0.5
        none = torch.zeros_like(factor)
        return self.moved(values, none, 2 * self.radii(values)[:, 0] * (factor - 1), none)

    def moved(self, values: Tensor, top: Tensor, bottom: Tensor, widen: Tensor) -> Tensor:
        """Lesions (B, P) whose top and bottom move outward by so many cells. At `widen` = 1 the sides keep pace."""
        values, ndim = values.clone(), len(self.mesh)
        growth = (1 + (top + bottom) / (2 * self.radii(values)[:, 0])).clamp_min(0.25).log()
        values[:, 4] += (bottom - top) / 2
        values[:, 3 + ndim] += values[:, 3] * (bottom - top) / 2
        values[:, 4 + ndim] += growth
        values[:, 5 + ndim : self.plain] -= (growth * (1 - widen))[:, None]
        return values

    def halved(self, values: Tensor) -> tuple[Lesion, Tensor]:
        """The same lesions on cells half as wide."""
        values, ndim = values.clone(), len(self.mesh)
        values[:, 4 : 4 + ndim] = 2 * self.centre(values) - 0.5
        values[:, 4 + ndim] += math.log(2)
        return Lesion(tuple(2 * cells for cells in self.mesh), 2 * self.wall), values

    def samples(self, values: Tensor, wavenumber: float) -> int:
        """The points round the outline that resolve a wavenumber in radians per cell."""
        radius = min(float(self.radii(values).max()), max(self.mesh) / 2)
        return 4 * math.ceil((1.3 * wavenumber * radius + (36 if len(self.mesh) == 2 else 14)) / 4)

    def boundary(self, values: Tensor, samples: int) -> Boundary:
        radii, device = self.radii(values), values.device
        half_wall, jumps = self.profile(values, radii)
        if len(self.mesh) == 2:
            circle, waves = _ring(samples, device)
            lobes = values[..., self.plain :]
            unit = torch.addcmul(circle, (lobes @ waves[: lobes.shape[-1]])[..., None], circle)
            inner = self._placed(values, unit * (radii - half_wall)[..., None, :])
            # A wall is equally thick all round, which a larger copy of a lobed outline is not.
            normals = _areas(inner, closed=True)
            outer = torch.addcmul(inner, half_wall[..., None] / normals.norm(dim=-1, keepdim=True), normals, value=2)
            return Boundary(torch.stack([outer, inner], -3), jumps[..., None], closed=True)
        angle, tilt = 2 * math.pi * _samples(samples, device), math.pi * (_samples(samples // 2, device)[:, None] - 0.5)
        unit = torch.stack(torch.broadcast_tensors(tilt.cos() * angle.cos(), tilt.sin(), tilt.cos() * angle.sin()), -1)
        sizes = torch.stack([radii + half_wall, radii - half_wall], -2)
        return Boundary(self._placed(values, unit * sizes[..., None, None, :]), jumps[..., None])

    def _placed(self, values: Tensor, offsets: Tensor) -> Tensor:
        """Offsets (..., *points, ndim) from the centre, sheared."""
        spread = (..., *[None] * (offsets.ndim - values.ndim), slice(None))
        shear = values[..., 3:4] * constant((0,) * (len(self.mesh) - 1) + (1,), values.device)
        return torch.addcmul(self.centre(values)[spread] + offsets, shear[spread], offsets[..., :1])

    def profile(self, values: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
        """Half of the wall's thickness (..., 1), and the jumps at its outer and its inner side (..., 2)."""
        usual_wall, resolved = self._wall_scales(radii)
        jumps = torch.addcmul(0.5 * values[..., :1], values[..., 1:2] * resolved, constant((1, -1), values.device))
        return usual_wall * (2 * values[..., 2:3]).sigmoid_(), jumps

    def painted(self, values: Tensor, inside: float, wall: float) -> Tensor:
        """The same shapes with these amplitudes inside and in the wall."""
        excess = (wall - inside / 2) / self._wall_scales(self.radii(values))[1]
        return torch.cat([torch.full_like(excess, inside), excess, values[..., 2:]], -1)

    def _wall_scales(self, radii: Tensor) -> tuple[Tensor, ...]:
        """(wall⁻² + (`WALL_SHARE` r)⁻²)^-½, the usual half wall; and (1 + (2.5 wall / r)²)⁻², the share of its excess.

        That fades out, since the data cannot tell a small lesion's wall from its interior.
        """
        terms = (self.wall**-2, 1), (WALL_SHARE**-2, (2.5 * self.wall) ** 2), (-0.5, -2)
        first, slope, power = constant(terms, radii.device)
        return torch.addcmul(first, radii.mean(-1, keepdim=True) ** -2, slope).pow_(power).split(1, -1)

    def prior(self, values: Tensor) -> ShapePrior:
        ndim = len(self.mesh)
        mean = [0, 0, 0, 0, *(cells / 2 for cells in self.mesh), math.log(self.mesh[0] / 6), *[0] * (ndim - 1)]
        scale = [1, 0.4, 0.7, ASPECT_SCALE, *self.mesh, 0.5, *[ASPECT_SCALE] * (ndim - 1)]
        if ndim == 3:
            scale[5] *= ELEVATION_SCALE
        offset = values[..., : self.plain] - constant(tuple(mean), values.device)
        prior = _heavy_tailed(offset, scale, values[..., self.plain :], 2)
        if values.shape[-1] == self.plain:
            return prior
        bends = [(lobe**2 * ROUND_LOBE / SHARPEST) ** 2 / 2 for lobe in LOBES for _ in ("cosine", "sine")]
        sharpness = constant((*[0] * self.plain, *bends), values.device)
        excess = (values.square().mv(sharpness) - 1).relu_()
        cost = prior.cost.addcmul(excess, excess, value=SHARP_COST)
        return ShapePrior(cost, prior.offset, prior.precision.addr(excess, sharpness, alpha=4 * SHARP_COST))


@storable
@dataclass(frozen=True)
class Interface:
    """A smooth boundary across the whole domain, such as the top or the bottom of a layer.

    Below it the speed changes by the amplitude. The change is taken back along a ramp over the whole depth, which
    has no echo; the ramps of a stack of layers cancel.

    Parameters: the amplitude; the jump's thickness; the width over which its ends fade; the mean depth; and the
    cosines of its depth along x. A thick jump is a squared sine, taken in `steps` equal parts.
    """

    mesh: tuple[int, ...]
    steps: int = 2

    def cosines(self, position: Tensor) -> Tensor:
        """The depth that each wave parameter adds at positions from 0 to 1 across the domain, (WAVES, n)."""
        orders = torch.arange(1, WAVES + 1, dtype=position.dtype, device=position.device)
        return FLAT_WAVE * self.mesh[-1] * torch.cos(math.pi * orders[:, None] * position)

    def make(self, depths: Tensor) -> Tensor:
        """Parameters, without amplitude, of the interfaces through a depth per column (..., columns)."""
        depths = resample(depths, [max(depths.shape[-1], 2 * WAVES)])
        cosines = self.cosines(_samples(depths.shape[-1], depths.device)[INNER].to(depths))
        waves = depths @ cosines.T / cosines.square().sum(1)
        first = depths.new_tensor([0, EDGE_SCALE * self.mesh[-1] / 8, EDGE_SCALE * self.mesh[-1]])
        return torch.cat([first.expand(*depths.shape[:-1], 3), depths.mean(-1, keepdim=True), waves], -1)

    def halved(self, values: Tensor) -> tuple[Interface, Tensor]:
        """The same interfaces on cells half as wide."""
        values = values.clone()
        values[:, 1:4] *= 2
        values[:, 3] -= 0.5
        return Interface(tuple(2 * cells for cells in self.mesh), 2 * self.steps), values

    def samples(self, values: Tensor, wavenumber: float) -> int:
        return math.ceil(0.5 * wavenumber * self.mesh[-1]) + 2 * WAVES

    def boundary(self, values: Tensor, samples: int) -> Boundary:
        width = self.mesh[-1]
        position = 1 - _samples(samples, values.device)  # leftward, so that the outward normal points up
        depth = values[..., 3:4] + values[..., 4:] @ self.cosines(position)
        from_end = width * torch.minimum(position, 1 - position)[INNER]
        fade = torch.sin(math.pi / 2 * (from_end / values[..., 2:3].abs().clamp_min(1e-3)).clamp_max(1)) ** 2
        coordinates = [0.5 + width * position]
        if len(self.mesh) == 3:
            rows = math.ceil(samples * self.mesh[1] / width)
            coordinates.insert(0, 0.5 + self.mesh[1] * _samples(rows, values.device)[:, None])
            fade = fade.tile(rows)
        offsets = (2 * _samples(self.steps, values.device)[INNER] - 1).asin()
        sides = depth[..., None, :] + (offsets / offsets.std(correction=0) / 2)[:, None] * values[..., 1:2, None]
        sides = sides if len(self.mesh) == 2 else sides[..., None, :]
        sides = torch.stack(torch.broadcast_tensors(sides, *coordinates), -1)
        return Boundary(sides, (values[..., 0:1] / self.steps * fade)[..., None, :])

    def prior(self, values: Tensor) -> ShapePrior:
        edge = EDGE_SCALE * self.mesh[-1]
        offset = values[..., :4] - constant((0, edge / 16, edge / 2, self.mesh[0] / 2), values.device)
        return _heavy_tailed(offset, [1, edge / 8, edge, self.mesh[0]], values[..., 4:], 1)


Kind = Lesion | Interface


@storable
class Region(NamedTuple):
    """One region: its kind, its parameters (1, P), and the imaginary part of its contrast, which is its loss.

    `unbeaten_at` is the speckle's level when a search last found no rival to it. `density` is what the region has
    beyond the density that goes with its speed.
    """

    kind: Kind
    values: Tensor
    loss: float = 0.0
    unbeaten_at: float = math.inf
    density: float = 0.0
