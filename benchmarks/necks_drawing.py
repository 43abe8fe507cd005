"""Random necks in 2D: gel, skin, fat, muscle, and a gland with one nodule. The probe lies on z = 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

MM = 1e-3
CELL = 0.025 * MM
Z = CELL * np.arange(-13, round(32 * MM / CELL) + 1)  # from a little behind the probe
X = np.linspace(-19.8 * MM, 19.8 * MM, round(39.6 * MM / CELL) + 1)  # a little wider than the probe
SPECKLE = 0.002 * MM / CELL  # the gland's relative deviation of density: it scatters alike on any cells
DEEPEST_NODULE = 28 * MM
TARGET_INSET = 0.5 * MM


class Tissue(NamedTuple):
    speed: float  # m/s
    density: float  # kg/m³
    speckle: float  # relative to the gland's


class Neck(NamedTuple):
    """Maps of shape (Z, X)."""

    speed: np.ndarray  # m/s
    density: np.ndarray  # kg/m³, speckle included
    speckle: np.ndarray  # the density is its smooth part times 1 + speckle
    target: np.ndarray  # bool: the nodule's interior
    kind: str


GEL = Tissue(1540, 1000, 0)
SKIN = Tissue(1610, 1120, 1)
FAT = Tissue(1478, 950, 0.5)
FIBRE = Tissue(1613, 1120, 0.5)
KINDS = ("cyst", "fast solid", "slow solid")  # in turn, so any three seeds in a row hold all


def draw_neck(seed: int) -> Neck:
    rng = np.random.default_rng(seed)
    z = Z[:, None]
    skin_top = _thickness(rng, 0.5 * MM, 1.5 * MM, sway=0.4 * MM)
    fat_top = skin_top + _thickness(rng, 0.8 * MM, 1.5 * MM, sway=0.1 * MM)
    fascia_top = fat_top + _thickness(rng, 2 * MM, 6 * MM, sway=1 * MM)
    muscle_top = fascia_top + _thickness(rng, 0.2 * MM, 0.5 * MM, sway=0.08 * MM)
    gland_top = muscle_top + _thickness(rng, 3 * MM, 6 * MM, sway=1 * MM)
    gland = Tissue(rng.uniform(1525, 1555), 1050, 1)

    # Each layer is painted over everything below its top.
    maps = np.full((len(Z), len(X), 3), GEL, dtype=float)
    maps[z > skin_top] = SKIN._replace(speed=SKIN.speed + rng.uniform(-8, 8))
    maps[z > fat_top] = FAT._replace(speed=FAT.speed + rng.uniform(-6, 6))
    maps[_septa(rng, (z > fat_top) & (z <= fascia_top))] = FIBRE
    maps[z > fascia_top] = FIBRE
    maps[z > muscle_top] = Tissue(rng.uniform(1560, 1590), 1060, 0.5)
    for _ in range(rng.integers(3, 7)):
        maps[_strand(rng, muscle_top, gland_top)] = FAT if rng.random() < 0.5 else FIBRE
    maps[z > gland_top] = gland

    kind, nodule = KINDS[seed % len(KINDS)], _nodule(rng, gland_top)
    inset = CELL * ndimage.distance_transform_edt(nodule)
    if kind == "cyst":
        maps[nodule] = FIBRE
        maps[inset > rng.uniform(0.15, 0.3) * MM] = Tissue(rng.uniform(1500, 1520), 1005, 0.02)
    else:
        contrast = rng.uniform(30, 70) if kind == "fast solid" else -rng.uniform(30, 50)
        maps[nodule] = Tissue(gland.speed + contrast, gland.density, rng.uniform(0.5, 1))
        mottle = ndimage.gaussian_filter(rng.standard_normal(nodule.shape), 0.6 * MM / CELL)[nodule]
        maps[nodule, 0] += 6 * (mottle - mottle.mean()) / mottle.std()

    blur = rng.uniform(0.04, 0.07) * MM / CELL
    speed, density, strength = (ndimage.gaussian_filter(maps[..., index], blur) for index in range(3))
    speckle = SPECKLE * strength * rng.standard_normal(speed.shape)
    return Neck(speed, density * (1 + speckle), speckle, inset > TARGET_INSET, kind)


def _wave(rng: np.random.Generator) -> np.ndarray:
    """(X,): a tilt plus a few ripples, which reaches 1 or -1."""
    lengths = rng.uniform(6, 40, (5, 1)) * MM
    ripples = lengths / lengths.sum() * np.sin(2 * np.pi * (X / lengths + rng.random((5, 1))))
    wave = ripples.sum(0) + rng.uniform(-0.7, 0.7) * X / X[-1]
    return wave / np.abs(wave).max()


def _thickness(rng: np.random.Generator, least: float, most: float, sway: float) -> np.ndarray:
    """(X,): a layer's thickness, which strays up to `sway` from its middle value and stays within its limits."""
    sway *= rng.uniform(0.4, 1)
    return rng.uniform(least + sway, most - sway) + sway * _wave(rng)


def _septa(rng: np.random.Generator, fat: np.ndarray) -> np.ndarray:
    """(Z, X): the walls between lobules, which are the flattened and sheared Voronoi cells of random points."""
    rows, columns = np.nonzero(fat)
    shear, flattening = rng.choice([-1, 1]) * rng.uniform(0.5, 1.2), rng.uniform(1.5, 2.2)
    to_round = np.array([[flattening, shear], [0, 1]])  # takes a row (z, x) to where the lobules are round
    points = np.stack([Z[rows], X[columns]], 1) @ to_round
    size = rng.uniform(3.5, 5.5) * MM
    axes = [np.arange(axis.min() - size, axis.max() + 2 * size, size) for axis in points.T]
    centres = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    centres += rng.uniform(-0.45, 0.45, centres.shape) * size
    distances, nearest = spatial.KDTree(centres).query(points, k=2)
    normals = (centres[nearest[:, 1]] - centres[nearest[:, 0]]) @ to_round.T
    to_wall = (distances[:, 1] ** 2 - distances[:, 0] ** 2) / (2 * np.linalg.norm(normals, axis=1))
    septa = np.zeros_like(fat)
    septa[fat] = to_wall < rng.uniform(0.1, 0.2) * MM / 2
    return septa


def _strand(rng: np.random.Generator, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """(Z, X): a thin sheet that runs along the layer between two boundaries and tapers at its ends."""
    middle = top + (bottom - top) * (rng.uniform(0.2, 0.8) + 0.15 * _wave(rng))
    along = (X - rng.uniform(-15, 15) * MM) / (rng.uniform(5, 15) * MM)
    return np.abs(Z[:, None] - middle) < rng.uniform(0.1, 0.25) * MM / 2 * np.sqrt((1 - along**2).clip(0))


def _nodule(rng: np.random.Generator, gland_top: np.ndarray) -> np.ndarray:
    """(Z, X): a ragged, tilted ellipse, drawn again until it fits in the gland."""
    orders = np.arange(3, 12)[:, None]
    angles = np.linspace(-np.pi, np.pi, 721)
    while True:
        radii, tilt = rng.uniform(4, 8, 2) * MM, rng.uniform(0, np.pi)
        centre = rng.uniform(-5, 5) * MM + 1j * rng.uniform(gland_top.min(), DEEPEST_NODULE)  # x + iz
        ellipse = 1 / np.hypot(np.cos(angles - tilt) / radii[0], np.sin(angles - tilt) / radii[1])
        phases = rng.uniform(0, 2 * np.pi, orders.shape)
        reach = ellipse * (1 + (rng.uniform(0, 0.15, orders.shape) / orders * np.cos(orders * angles + phases)).sum(0))
        outline = centre + reach * np.exp(1j * angles)
        cover = outline.imag - np.interp(outline.real, X, gland_top)
        if cover.min() > 0.5 * MM and outline.imag.max() < DEEPEST_NODULE:
            offsets = X + 1j * Z[:, None] - centre
            return np.abs(offsets) < np.interp(np.angle(offsets), angles, reach)
