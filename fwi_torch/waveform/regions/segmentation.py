"""First guesses of layers and lesions, read off an image. It runs once per inversion, on the host."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from fwi_torch.linalg.spectral import resample, smooth
from fwi_torch.waveform.regions.boundary import SPEED_JUMP
from fwi_torch.waveform.regions.interface import Interface
from fwi_torch.waveform.regions.lesion import Lesion
from fwi_torch.waveform.regions.shapes import Region

MOST_INTERFACES, MOST_SEEDS = 6, 4  # three layers; the search adds any further lesions
LEAST_JUMP = 0.1  # typical contrasts, which an interface must reach along most of its length
LEAST_AMPLITUDE = 0.18  # typical contrasts; TV draws fainter patches from speckle alone
LEAST_RADIUS = 0.07  # of the domain's depth
MOST_ASPECT = 2.2  # a longer patch is part of a layer or an arc
COLUMN = 4  # cells; an interface may rise or fall by one cell per column


def find_interfaces(image: Tensor, kind: Interface, reach: float) -> list[Region]:
    """The smooth paths across the image along which it jumps, strongest first. A jump may spread ±`reach` cells."""
    rows = image.shape[0]
    plane = resample(image.reshape(rows, -1, image.shape[-1]).mean(1), (rows, max(2, image.shape[-1] // COLUMN)))
    slopes = smooth(plane.diff(dim=0, prepend=torch.zeros_like(plane[:1])), [0.3 * reach, 0.01]).cpu().numpy()
    found = []
    for _ in range(MOST_INTERFACES):
        # Clipping keeps a short, strong edge from outbidding a weak one that spans the image.
        paths = [(*_best_path(np.clip(sign * slopes, -0.65 / reach, 0.65 / reach)), sign) for sign in (1, -1)]
        _, path, sign = max(paths, key=lambda entry: entry[0])
        band = (np.abs(np.arange(rows)[:, None] - path) <= reach) & (sign * slopes > 0)
        jumps = (slopes * band).sum(0)
        if np.quantile(np.abs(jumps), 0.3) < LEAST_JUMP:
            break
        slopes[band] = 0
        values = kind.make(torch.from_numpy(path + 0.5)[None].to(image.device))
        values[0, SPEED_JUMP] = float(np.median(jumps))
        found.append(Region(kind, values))
    return found


def _best_path(reward: np.ndarray) -> tuple[float, np.ndarray]:
    """The left-to-right path with the largest total reward, by dynamic programming."""
    turning = 0.07 * reward.max() * np.array([[1], [0], [1]])
    total, moves = reward[:, 0], []
    for column in reward.T[1:]:
        padded = np.pad(total, 1, constant_values=-np.inf)
        options = np.stack([padded[:-2], total, padded[2:]]) - turning
        moves.append(options.argmax(0) - 1)
        total = options.max(0) + column
    path = [int(total.argmax())]
    for move in reversed(moves):
        path.append(path[-1] + move[path[-1]])
    return float(total.max()), np.array(path[::-1])


def find_lesions(image: Tensor, kind: Lesion) -> list[Region]:
    """Ellipses with the moments of the image's large, compact patches."""
    ndim, least = image.ndim, LEAST_RADIUS * image.shape[0]
    blurred = smooth(image, [least / 3] * ndim).cpu().numpy()
    found = []
    for sign in (1, -1):
        labels, count = ndimage.label(sign * blurred > LEAST_AMPLITUDE)
        for label in range(1, count + 1):
            amplitude = sign * np.quantile(sign * blurred[labels == label], 0.75)
            cells = np.argwhere((labels == label) & (blurred / amplitude > 0.5)) + 1.0
            if len(cells) < math.pi * least**ndim:
                continue
            moments = np.cov(cells.T) + np.eye(ndim) / 12
            shear = moments[0, -1] / moments[0, 0]
            moments[-1, -1] -= shear**2 * moments[0, 0]
            radii = np.sqrt((ndim + 2) * moments.diagonal())
            # An array smears an image over its elevation, and hardly sees a small shift there, so no fit would undo it.
            radii[1:-1] = min(radii[0], radii[-1])
            centre, middle = cells.mean(0), (np.array(image.shape) + 1) / 2
            centre[1:-1] = np.where(abs(centre - middle) < radii, middle, centre)[1:-1]
            if radii.max() < MOST_ASPECT * radii.min():
                parts = (torch.tensor(part, device=image.device)[None] for part in (centre, radii, shear))
                values = kind.make(*parts)
                values[0, SPEED_JUMP] = float(amplitude)
                found.append((len(cells) * abs(amplitude), Region(kind, values)))
    return [region for _, region in sorted(found, key=lambda entry: -entry[0])[:MOST_SEEDS]]
