"""Linear inversions of random phantoms, many at a time. The network learns from the iterates that it makes itself."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fwi_torch.inversion.levels import LOUDEST, QUIETEST
from fwi_torch.measurement import Measurement
from fwi_torch.phantoms import Blob, Ellipse, Phantom, random_phantom
from fwi_torch.priors.trained import network_grid
from fwi_torch.spectral import resample
from fwi_torch.training.sight import sights

FIRST_SEED = 10_000  # phantoms below it are for tuning and for reports
EXAMPLES = 32  # that weigh the frequencies
POOL = 96  # episodes per band
ITERATIONS = (3, 14)  # the range of an episode's stay in one band
NOISE_RANGE = (0.01, 0.06)  # of the data's RMS
FITTED_SHARE = 0.25  # of the episodes start from nearly true regions, as an inversion's last steps do
REGION_SHIFT, REGION_ERROR = 0.1e-3, 2.0  # m and m/s


@dataclass(eq=False)
class Episode:
    """The medium with and without its speckle, the present image, the data's noise, and the iterations left."""

    speckled: Tensor
    truth: Tensor
    image: Tensor
    noise: Tensor
    left: int


class Episodes:
    """A pool of episodes per band. One that ends moves up to the next band, and a new phantom takes its place."""

    def __init__(self, measurement: Measurement, seed: int, device: torch.device) -> None:
        self._measurement, self._device = measurement, device
        self._grid, self._random = network_grid(measurement), np.random.default_rng(seed)
        examples = torch.stack([self._drawn(self._phantom(), speckled=True) for _ in range(EXAMPLES)])
        self._sights = sights(measurement, examples)
        self._pools: list[list[Episode]] = [[] for _ in self._sights]

    def __len__(self) -> int:
        return len(self._sights)

    def batch(self, band: int, size: int) -> tuple[list[Episode], Tensor, Tensor, Tensor]:
        """Some episodes of one band, taken out of its pool, and their images, changes and truths (size, z, x)."""
        pool = self._pools[band]
        while len(pool) < max(POOL, size):
            pool.append(self._new(fitted=band > 0 and self._random.random() < 0.8))
        chosen = [pool.pop(int(self._random.integers(len(pool)))) for _ in range(size)]
        images, speckled, truths, noise = (
            torch.stack([getattr(episode, name) for episode in chosen])
            for name in ("image", "speckled", "truth", "noise")
        )
        loudness = images.new_tensor(self._log_uniform(QUIETEST, LOUDEST, size))
        return chosen, images, self._sights[band].change(images, speckled, loudness, noise), truths

    def put_back(self, band: int, episodes: list[Episode], images: Tensor) -> None:
        """Return a batch with the images that the network made of it."""
        for episode, image in zip(episodes, images, strict=True):
            episode.image, episode.left = image, episode.left - 1
            if episode.left:
                self._pools[band].append(episode)
            elif band + 1 < len(self) and self._random.random() > FITTED_SHARE:
                pool = self._pools[band + 1]
                pool.append(replace(episode, left=self._stay()))
                del pool[: -2 * POOL]

    def _new(self, fitted: bool) -> Episode:
        phantom = self._phantom()
        truth = self._drawn(phantom, speckled=False)
        image = self._drawn(self._as_fitted(phantom), speckled=False) if fitted else torch.zeros_like(truth)
        rank = max(len(sight.strengths) for sight in self._sights)
        noise = truth.new_tensor(self._random.standard_normal(rank) * self._log_uniform(*NOISE_RANGE, 1))
        return Episode(self._drawn(phantom, speckled=True), truth, image, noise, self._stay())

    def _phantom(self) -> Phantom:
        seed = FIRST_SEED + int(self._random.integers(2**40))
        return random_phantom(seed, self._measurement.domain, self._measurement.background)

    def _as_fitted(self, phantom: Phantom) -> Phantom:
        """What a fit of regions finds: no blobs, and the rest a little off."""
        shapes = []
        for shape in (shape for shape in phantom.shapes if not isinstance(shape, Blob)):
            if isinstance(shape, Ellipse):
                shift = self._random.normal(0, (REGION_SHIFT, REGION_SHIFT / 5))
                shape = replace(shape, centre=tuple((shape.centre + shift).tolist()))
            shapes.append(replace(shape, speed=shape.speed + self._random.normal(0, REGION_ERROR)))
        return replace(phantom, shapes=tuple(shapes))

    def _drawn(self, phantom: Phantom, speckled: bool) -> Tensor:
        """In the inversion's unit, the contrast times -c0/2."""
        speed, background = phantom.draw(min(self._grid.spacing) / 2, speckled=speckled).speed, phantom.background
        return resample(background.speed / 2 * (1 - (background.speed / speed) ** 2), self._grid.shape).to(self._device)

    def _stay(self) -> int:
        return int(self._random.integers(*ITERATIONS))

    def _log_uniform(self, low: float, high: float, count: int) -> np.ndarray:
        return np.exp(self._random.uniform(math.log(low), math.log(high), count))
