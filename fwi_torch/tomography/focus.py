"""The B-mode image that the plane waves add up to, and how well they agree."""

from __future__ import annotations

import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.linalg.spectral import gaussian_windows, transform
from fwi_torch.recording.bmode import FLOOR
from fwi_torch.tomography.migration import Migration


def decibels(images: Tensor) -> Tensor:
    """From the waves' images (T, z, x) to their sum's strength (z, x) in dB below its brightest pixel."""
    envelope = images.sum(0).abs()
    return 20 * (envelope / envelope.max()).clamp_min(FLOOR).log10()


def coherence(images: Tensor, migration: Migration, grid: Grid) -> float:
    """|Σ I|² / (T Σ |I|²) over the waves' images I, in a window round each cell, and then averaged."""
    axes = zip(grid.axes.values(), (migration.z, migration.x), grid.spacing, strict=True)
    windows = [gaussian_windows(*axis).to(images.real) for axis in axes]
    together = transform(images.sum(0).abs().square(), windows)
    apart = len(images) * transform(torch.view_as_real(images).square().sum(0).sum(-1), windows)
    return float((together / apart.clamp_min(torch.finfo(apart.dtype).tiny)).mean())
