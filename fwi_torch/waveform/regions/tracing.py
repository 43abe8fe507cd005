"""The outline that best follows the echoes round a lesion, by dynamic programming. It runs on the host, in 2D.

A fit moves an outline by a fraction of a wavelength, and so cannot grow a deep lobe. But the misfit's linear term is a
sum over rays from the centre, and its quadratic term about a sum over the outline's lateral steps. So the best of all
star-shaped outlines is a shortest path.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from fwi_torch.waveform.regions.lesion import LOBES, ROUND_LOBE, SHEAR, Lesion
from fwi_torch.waveform.regions.misfit import Misfit

RAYS = 72  # over three to the finest lobe
REACH = np.arange(0.4, 1.7, 0.02)  # of the present radius; wide enough for a range ghost of most lesions
MOVES = np.arange(-5, 6)  # along `REACH` from one ray to the next, up to a slope of about 45°
# Each path's cost of ∫ρ'² dθ, where 4 suits lobes of 5% of the radius, and the range ghost that its bottom must take.
BENDING, GHOSTS = np.array([4.0, 30.0, 8.0, 8.0]), np.array([0, 0, 1, -1])
ANGLES = 2 * math.pi * np.arange(RAYS) / RAYS
CIRCLE = np.stack([np.cos(ANGLES), np.sin(ANGLES)], -1)


def traced(misfit: Misfit, kind: Lesion, lesion: Tensor, ghost: float) -> Tensor:
    """Lesions (paths, P) with the amplitudes of one (1, P). `ghost` is the ambiguous shift in depth, in cells."""
    images = misfit.images(misfit.left).cpu().numpy()
    values, power = kind.with_lobes(lesion)[0].cpu(), float(misfit.white(misfit.spectrum(kind, lesion)).square().sum())
    frame, centre = _frame(kind, values), kind.centre(values).numpy()
    rays = CIRCLE @ frame.T
    gains = _gains(images, kind, values, centre, rays) * np.linalg.det(frame) * 2 * math.pi / RAYS
    gains = np.tile(gains, (len(GHOSTS), 1, 1))
    barred = GHOSTS[:, None] * (REACH - 1) * frame[0, 0] < np.abs(GHOSTS[:, None]) * ghost / 2
    gains[:, [-2, 0, 2]] -= (power + 1) * barred[:, None]
    # Only what faces the probe echoes, and this much of the present outline does.
    paths = _best_paths(gains, REACH * rays[:, 1:], 0.5 * power / (4 * np.abs(rays[:, 1]).max()))
    return torch.stack([_through(kind, values, centre + path[:, None] * rays) for path in paths]).to(lesion)


def _frame(kind: Lesion, values: Tensor) -> np.ndarray:
    """Takes the unit circle to the lesion's ellipse."""
    return np.array([[1, 0], [float(values[SHEAR]), 1]]) * kind.radii(values).numpy()


def _gains(images: np.ndarray, kind: Lesion, values: Tensor, centre: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """∫ image ρ dρ over the lesion's profiles of speed and density, for an outline at each `REACH` of each ray."""
    step = REACH[1] - REACH[0]
    radii = np.arange(step / 2, REACH[-1] + 0.5, step)
    points = (centre - 1 + radii[:, None, None] * rays).transpose(2, 1, 0)
    half_capsule, jumps = (part.numpy() for part in kind.profile(values, kind.radii(values)))
    gains = np.zeros((RAYS, len(REACH)))
    for side, offset in zip(jumps.T, (half_capsule, -half_capsule), strict=True):
        image = np.tensordot(side[: len(images)], images, 1)
        inside = np.cumsum(ndimage.map_coordinates(image, points, order=1) * radii * step, 1)
        for ray, (sums, length) in enumerate(zip(inside, np.hypot(*rays.T), strict=True)):
            gains[ray] += np.interp(REACH + offset / length, radii + step / 2, sums)
    return gains


def _best_paths(gains: np.ndarray, lateral: np.ndarray, lateral_cost: float) -> np.ndarray:
    """The reach (paths, rays) of the outlines. Of two turns it keeps the middle one, which closes on itself."""
    before = (np.arange(len(REACH)) - MOVES[:, None]).clip(0, len(REACH) - 1)
    bending = BENDING[:, None, None] * (REACH - REACH[before]) ** 2 / (2 * math.pi / RAYS)
    total, choices = np.zeros((len(BENDING), len(REACH))), []
    order = (np.arange(2 * RAYS) - RAYS // 4) % RAYS  # the turn is cut at a side, where the echoes say least
    for ray in order:
        options = total[:, before] - bending - lateral_cost * np.abs(lateral[ray] - lateral[ray - 1][before])
        choices.append(before[options.argmax(1), np.arange(len(REACH))])
        total = options.max(1) + gains[:, ray]
    state, paths = total.argmax(1), np.zeros((len(BENDING), RAYS))
    for index in reversed(range(RAYS // 2, 2 * RAYS)):
        paths[:, order[index]] = REACH[state]
        state = choices[index][np.arange(len(state)), state]
    return paths


def _through(kind: Lesion, values: Tensor, points: np.ndarray) -> Tensor:
    """The lesion whose ellipse has the moments of a polygon, and whose lobes follow its corners."""
    following = np.roll(points, -1, 0)
    areas = points[:, 0] * following[:, 1] - points[:, 1] * following[:, 0]
    centre = areas @ (points + following) / (3 * areas.sum())
    first, second = points - centre, following - centre
    areas = first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]
    moments = sum((areas * part.T) @ part for part in (first, second, first + second)) / (12 * areas.sum())
    frame = 2 * np.linalg.cholesky(moments)
    unit = np.linalg.solve(frame, first.T)
    phases = np.arctan2(unit[1], unit[0])[:, None] * LOBES
    waves = np.stack([np.cos(phases), np.sin(phases)], -1).reshape(RAYS, -1)
    size, *lobes = np.linalg.lstsq(np.c_[np.ones(RAYS), waves], np.hypot(*unit), rcond=None)[0]
    parts = centre, size * frame.diagonal(), frame[1, 0] / frame[0, 0]
    shape = kind.make(*(values.new_tensor(part) for part in parts))
    return torch.cat([values[:SHEAR], shape[SHEAR:], values.new_tensor(lobes) / (size * ROUND_LOBE)])
