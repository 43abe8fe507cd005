"""Random phantoms as an inversion leaves them to the learned prior, beside what it has lost of them."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fwi_torch.core.measurement import Measurement
from fwi_torch.linalg.spectral import resample
from fwi_torch.phantoms import Blob, Ellipse, Phantom, random_phantom
from fwi_torch.priors.blobs import WIDTHS
from fwi_torch.priors.trained import network_grid
from fwi_torch.training.resolution import resolution

FIRST_SEED = 10_000  # phantoms below it are for tuning and for reports
FIRST_POOL, POOL = 32, 1000  # the first also weigh the frequencies
NOISE_RANGE = (0.01, 0.06)  # of the data's RMS
REGION_SHIFT, REGION_ERROR = 0.05e-3, 1.0  # m and m/s
BLOB_DRAWS = 64  # per phantom; its own one or two would say little of where blobs can lie


class Example(NamedTuple):
    """The network's three inputs (z, x); the true speckle; counts of blobs (W, z, x); and their |amplitudes|."""

    structure: Tensor
    cover: Tensor
    shown: Tensor
    lost: Tensor
    blobs: Tensor
    amplitudes: Tensor


class Examples:
    """A pool in which each batch replaces the oldest example."""

    def __init__(self, measurement: Measurement, seed: int, device: torch.device) -> None:
        self._measurement, self._device = measurement, device
        self._grid, self._random = network_grid(measurement), np.random.default_rng(seed)
        phantoms = [self._phantom() for _ in range(FIRST_POOL)]
        self._resolution = resolution(
            measurement, torch.stack([self._drawn(phantom, speckled=True) for phantom in phantoms])
        )
        self._pool = deque(map(self._example, phantoms), POOL)
        self._phantoms, self._blobs = len(phantoms), sum(len(phantom.blobs) for phantom in phantoms)

    def batch(self, size: int) -> Example:
        """Examples stacked along a first axis, mirrored every other time."""
        phantom = self._phantom()
        self._pool.append(self._example(phantom))
        self._phantoms, self._blobs = self._phantoms + 1, self._blobs + len(phantom.blobs)
        chosen = (self._pool[index] for index in self._random.integers(len(self._pool), size=size))
        batch = Example(*map(torch.stack, zip(*chosen, strict=True)))
        batch = batch._replace(blobs=batch.blobs * (self._blobs / self._phantoms / BLOB_DRAWS))
        return Example(*(part.flip(-1) for part in batch)) if self._random.random() < 0.5 else batch

    def _phantom(self) -> Phantom:
        seed = FIRST_SEED + int(self._random.integers(2**40))
        return random_phantom(seed, self._measurement.domain, self._measurement.background)

    def _example(self, phantom: Phantom) -> Example:
        truth, fitted = self._drawn(phantom, speckled=True), self._drawn(self._as_fitted(phantom), speckled=False)
        lost = truth - self._drawn(phantom, speckled=False)
        share = math.exp(self._random.uniform(*np.log(NOISE_RANGE)))
        noise = truth.new_tensor(share * self._random.standard_normal(len(self._resolution.strengths)))
        shown = self._resolution.speckle(truth, fitted, float(lost.square().mean()), noise)
        blobs = random_phantom(phantom.seed, phantom.domain, phantom.background, blobs=BLOB_DRAWS).blobs
        amplitudes = truth.new_tensor([abs(blob.speed - phantom.background.speed) for blob in blobs])
        return Example(fitted, self._cover(phantom), shown, lost, self._counts(blobs), amplitudes)

    def _as_fitted(self, phantom: Phantom) -> Phantom:
        """What a fit of regions finds: no blobs, and the rest a little off."""
        shapes = []
        for shape in (*phantom.layers, *phantom.lesions):
            if isinstance(shape, Ellipse):
                shift = self._random.normal(0, (REGION_SHIFT, REGION_SHIFT / 10))
                shape = replace(shape, centre=tuple((shape.centre + shift).tolist()))
            shapes.append(replace(shape, speed=shape.speed + self._random.normal(0, REGION_ERROR)))
        return replace(phantom, shapes=tuple(shapes))

    def _cover(self, phantom: Phantom) -> Tensor:
        cover = torch.zeros(self._grid.shape)
        for shape in (*phantom.layers, *phantom.lesions):
            cover += shape.draw(self._grid).coats[0][1]  # the first coat is the widest
        return cover.clamp_max(1).to(self._device)

    def _counts(self, blobs: tuple[Blob, ...]) -> Tensor:
        counts, (z, x) = torch.zeros(len(WIDTHS), *self._grid.shape, dtype=torch.uint8), self._grid.axes.values()
        for blob in blobs:
            width = np.abs(np.log(np.multiply(WIDTHS, self._grid.spacing[0]) / blob.sigma)).argmin()
            counts[width, (z - blob.centre[1]).abs().argmin(), (x - blob.centre[0]).abs().argmin()] += 1
        return counts.to(self._device)

    def _drawn(self, phantom: Phantom, speckled: bool) -> Tensor:
        """In the inversion's unit, the contrast times -c0/2."""
        speed, background = phantom.draw(min(self._grid.spacing) / 2, speckled=speckled).speed, phantom.background
        return resample(background.speed / 2 * (1 - (background.speed / speed) ** 2), self._grid.shape).to(self._device)
