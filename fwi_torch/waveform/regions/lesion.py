"""A lesion: what its parameters mean, where its boundary lies, and which values are likely."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from fwi_torch.core.tensors import making_constants
from fwi_torch.parallel.serialisation import storable
from fwi_torch.waveform.regions.boundary import (
    DENSITY_JUMP,
    INNER,
    JUMP_SCALES,
    SPEED_JUMP,
    Boundary,
    ShapePrior,
    area_vectors,
    constant,
    heavy_tailed,
    midpoints,
)

CAPSULE, THICKNESS, SHEAR, CENTRE = range(2, 6)  # places among the parameters
LOBES = tuple(range(3, 21))  # finer ones are about a wavelength apart on a small lesion
ROUND_LOBE = 0.002  # of the radius; the scale of the heavy-tailed prior on each lobe
# The RMS of an outline's second derivative by its angle, over the radius, past which its capsule crosses itself.
SHARPEST, SHARP_COST = 12.0, 20.0
ASPECT_SCALE = 0.25  # of the logarithm of a ratio of radii, and of the shear
ELEVATION_SCALE = 0.04  # of the domain; an array hardly sees a shift out of its plane, and never its sign
CAPSULE_SHARE = 0.3  # of the radius, which limits a small lesion's capsule


@lru_cache(maxsize=64)
@making_constants()
def _ring(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Points (count, 2) on the unit circle, and the change of the radius (2 · lobes, count) by each lobe's values."""
    angle = 2 * math.pi * midpoints(count, torch.device("cpu"))[INNER]
    phases = angle * angle.new_tensor(LOBES)[:, None]
    waves = ROUND_LOBE * torch.stack([phases.cos(), phases.sin()], 1).flatten(0, 1)
    return torch.stack([angle.cos(), angle.sin()], -1).to(device), waves.to(device)


@storable
@dataclass(frozen=True)
class Lesion:
    """A sheared ellipse with lobes, or a sheared ellipsoid, inside a capsule.

    Parameters: the amplitudes of speed and density; the capsule's excess in speed over half of that; its thickness,
    from 0 to twice `capsule` through a sigmoid; the shear dx/dz; the centre; the logarithm of the radius in depth;
    those of the other radii over it; and in 2D a cosine and a sine for each of `LOBES`, which may be left out.
    """

    mesh: tuple[int, ...]
    capsule: float

    @property
    def plain(self) -> int:
        """The number of parameters without the lobes."""
        return CENTRE + 2 * len(self.mesh)

    @property
    def even_parameters(self) -> list[tuple[int, int, float]]:
        """Those that have no slope at zero, each with one from which a fit borrows a share of the curvature.

        The data are even in y, so a shift in y borrows that of x.
        """
        return [(CENTRE + 1, CENTRE + 2, 1.0)] * (len(self.mesh) == 3)

    def strength(self, values: Tensor) -> Tensor:
        """The largest of its amplitudes, in magnitude."""
        return values[..., :THICKNESS].abs().amax(-1)

    def make(self, centre: Tensor, radii: Tensor, shear: Tensor) -> Tensor:
        """Parameters of plain lesions without amplitude."""
        zero, logs = torch.zeros_like(shear), radii.log()
        first = torch.stack([*[zero] * SHEAR, shear], -1)
        return torch.cat([first, centre, logs[..., :1], logs[..., 1:] - logs[..., :1]], -1)

    def with_lobes(self, values: Tensor) -> Tensor:
        missing = self.plain + 2 * len(LOBES) * (len(self.mesh) == 2) - values.shape[-1]
        return torch.nn.functional.pad(values, (0, missing)) if missing else values

    def centre(self, values: Tensor) -> Tensor:
        return values[..., CENTRE : CENTRE + len(self.mesh)]

    def radii(self, values: Tensor) -> Tensor:
        ndim = len(self.mesh)
        over_first = tuple(tuple(float(i in (0, j)) for j in range(ndim)) for i in range(ndim))
        return (values[..., CENTRE + ndim : self.plain] @ constant(over_first, values.device).to(values)).exp()

    def foot(self, values: Tensor) -> float:
        """The depth that one lesion (1, P) reaches, without its lobes."""
        return float(self.centre(values)[0, 0] + self.radii(values)[0, 0])

    def depth_in(self, values: Tensor, points: Tensor) -> Tensor:
        """For points (..., n, ndim): below 1 inside the lesion, taken without its lobes, and above 1 outside."""
        offsets = points - self.centre(values)[..., None, :]
        offsets[..., -1] -= values[..., SHEAR, None] * offsets[..., 0]
        return (offsets / self.radii(values)[..., None, :]).norm(dim=-1)

    def delayed(self, values: Tensor, unit: float, before: Tensor | float = 0.0) -> Tensor:
        """The lesion that gives the echoes in which a single-scattering model saw these parameters.

        Sound crosses a fast lesion early, so its far side lies deeper than it seems. `before` is the amplitude whose
        delay that model had already.
        """
        factor = ((1 + unit * values[..., SPEED_JUMP]) / (1 + unit * before)).clamp(0.5, 2) ** -0.5
        none = torch.zeros_like(factor)
        return self.moved(values, none, 2 * self.radii(values)[:, 0] * (factor - 1), none)

    def moved(self, values: Tensor, top: Tensor, bottom: Tensor, widen: Tensor) -> Tensor:
        """Lesions (B, P) whose top and bottom move outward by so many cells. At `widen` = 1 the sides keep pace."""
        values, ndim = values.clone(), len(self.mesh)
        growth = (1 + (top + bottom) / (2 * self.radii(values)[:, 0])).clamp_min(0.25).log()
        values[:, CENTRE] += (bottom - top) / 2
        values[:, CENTRE + ndim - 1] += values[:, SHEAR] * (bottom - top) / 2
        values[:, CENTRE + ndim] += growth
        values[:, CENTRE + ndim + 1 : self.plain] -= (growth * (1 - widen))[:, None]
        return values

    def halved(self, values: Tensor) -> tuple[Lesion, Tensor]:
        """The same lesions on cells half as wide."""
        values, ndim = values.clone(), len(self.mesh)
        values[:, CENTRE : CENTRE + ndim] = 2 * self.centre(values) - 0.5
        values[:, CENTRE + ndim] += math.log(2)
        return Lesion(tuple(2 * cells for cells in self.mesh), 2 * self.capsule), values

    def samples(self, values: Tensor, wavenumber: float) -> int:
        """The points round the outline that resolve a wavenumber in radians per cell."""
        radius = min(float(self.radii(values).max()), max(self.mesh) / 2)
        return 4 * math.ceil((1.3 * wavenumber * radius + (36 if len(self.mesh) == 2 else 14)) / 4)

    def boundary(self, values: Tensor, samples: int) -> Boundary:
        radii, device = self.radii(values), values.device
        half_capsule, jumps = self.profile(values, radii)
        if len(self.mesh) == 2:
            circle, waves = _ring(samples, device)
            lobes = values[..., self.plain :]
            unit = torch.addcmul(circle, (lobes @ waves[: lobes.shape[-1]])[..., None], circle)
            inner = self._placed(values, unit * (radii - half_capsule)[..., None, :])
            # A capsule is equally thick all round, which a larger copy of a lobed outline is not.
            normals = area_vectors(inner, closed=True)
            outer = torch.addcmul(inner, half_capsule[..., None] / normals.norm(dim=-1, keepdim=True), normals, value=2)
            return Boundary(torch.stack([outer, inner], -3), jumps[..., None], closed=True)
        angle, tilt = (
            2 * math.pi * midpoints(samples, device),
            math.pi * (midpoints(samples // 2, device)[:, None] - 0.5),
        )
        unit = torch.stack(torch.broadcast_tensors(tilt.cos() * angle.cos(), tilt.sin(), tilt.cos() * angle.sin()), -1)
        sizes = torch.stack([radii + half_capsule, radii - half_capsule], -2)
        return Boundary(self._placed(values, unit * sizes[..., None, None, :]), jumps[..., None])

    def _placed(self, values: Tensor, offsets: Tensor) -> Tensor:
        """Offsets (..., *points, ndim) from the centre, sheared."""
        spread = (..., *[None] * (offsets.ndim - values.ndim), slice(None))
        shear = values[..., SHEAR, None] * constant((0,) * (len(self.mesh) - 1) + (1,), values.device)
        return torch.addcmul(self.centre(values)[spread] + offsets, shear[spread], offsets[..., :1])

    def profile(self, values: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
        """Half of the capsule's thickness (..., 1), and the jumps (..., 2, 2) at its outer and its inner side."""
        usual_capsule, resolved = self._capsule_scales(radii)
        excess = (values[..., CAPSULE, None] * resolved)[..., None]
        jumps = torch.addcmul(0.5 * values[..., :CAPSULE, None], excess, constant(((1, -1), (0, 0)), values.device))
        return usual_capsule * (2 * values[..., THICKNESS, None]).sigmoid_(), jumps

    def painted(self, values: Tensor, inside: float, capsule: float) -> Tensor:
        """The same shapes with these amplitudes of speed inside and in the capsule, and no density."""
        excess = (capsule - inside / 2) / self._capsule_scales(self.radii(values))[1]
        amplitudes = [torch.full_like(excess, inside), torch.zeros_like(excess), excess]
        return torch.cat([*amplitudes, values[..., THICKNESS:]], -1)

    def _capsule_scales(self, radii: Tensor) -> tuple[Tensor, ...]:
        """The usual half thickness (w⁻² + (`CAPSULE_SHARE` r)⁻²)^-½, and the excess's share (1 + (2.5 w / r)²)⁻².

        w is `capsule`. The share fades out, since the data cannot tell a small lesion's from its interior.
        """
        terms = (self.capsule**-2, 1), (CAPSULE_SHARE**-2, (2.5 * self.capsule) ** 2), (-0.5, -2)
        first, slope, power = constant(terms, radii.device)
        return torch.addcmul(first, radii.mean(-1, keepdim=True) ** -2, slope).pow_(power).split(1, -1)

    def prior(self, values: Tensor) -> ShapePrior:
        ndim = len(self.mesh)
        middle = [(cells + 1) / 2 for cells in self.mesh]
        mean = [*[0] * CENTRE, *middle, math.log(self.mesh[0] / 6), *[0] * (ndim - 1)]
        scale = [*JUMP_SCALES, 0.4, 0.7, ASPECT_SCALE, *self.mesh, 0.5, *[ASPECT_SCALE] * (ndim - 1)]
        if ndim == 3:
            scale[CENTRE + 1] *= ELEVATION_SCALE
        prior = heavy_tailed(values, tuple(mean), tuple(scale), 2, range(DENSITY_JUMP, THICKNESS))
        if values.shape[-1] == self.plain:
            return prior
        bends = [(lobe**2 * ROUND_LOBE / SHARPEST) ** 2 / 2 for lobe in LOBES for _ in ("cosine", "sine")]
        sharpness = constant((*[0] * self.plain, *bends), values.device)
        sharp = values.square().mv(sharpness)
        precision = prior.precision.addr(sharp**3, sharpness, alpha=8 * SHARP_COST)
        return ShapePrior(prior.cost.add(sharp**4, alpha=SHARP_COST), prior.offset, precision)
