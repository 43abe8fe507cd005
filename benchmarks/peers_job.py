"""The job that every side of benchmarks/peers.py does, and fwi_torch's side of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from exact_series import ball_medium, disc_data
from torch import Tensor

import fwi_torch as fwi

PROBE = fwi.Probe.linear(64, pitch=0.78e-3, width=0.7e-3)
CENTRE, RADIUS, SPEED = (0.0, 15e-3), 10e-3, 1620.0


@dataclass(frozen=True)
class Job:
    """The disc's echoes at these frequencies, as each element fires alone. Any transmit is a sum of them."""

    frequencies: tuple[float, ...]
    domain: fwi.Domain
    background: fwi.Background
    attenuation: float

    @cached_property
    def acquisition(self) -> fwi.Acquisition:
        return fwi.Acquisition.single_elements(PROBE, self.frequencies)

    @cached_property
    def exact(self) -> Tensor:
        return disc_data(self.acquisition, self.background, CENTRE, RADIUS, SPEED, self.attenuation)

    @property
    def wavelength(self) -> float:
        """The shortest, in the background."""
        return self.background.speed / max(self.frequencies)

    def disc(self, grid: fwi.Grid) -> fwi.Medium:
        """Band-limited, so that no side pays for a staircase."""
        return ball_medium(grid, self.background, CENTRE, RADIUS, SPEED, self.attenuation)

    def contrast(self, grid: fwi.Grid) -> Tensor:
        disc = self.disc(grid)
        return self.background.contrast(disc.speed, disc.attenuation).to(torch.complex64)


@dataclass(frozen=True)
class Side:
    """One program with one choice of settings, ready to run.

    Attributes:
        settings: For the report.
        sources: The elements that fire, in the order of the data.
        unknown: The map whose gradient is wanted.
        batches: Maps it to data (F, sources, R), a few sources at a time.
    """

    settings: str
    sources: Sequence[int]
    unknown: Tensor
    batches: Callable[[Tensor], Iterator[Tensor]]


def ours(job: Job, points_per_wavelength: float, tolerance: float) -> Side:
    grid = fwi.Grid.covering(job.domain, job.wavelength / points_per_wavelength)
    options = fwi.SolverOptions(points_per_wavelength, tolerance)
    forward = fwi.ForwardOperator(job.acquisition, grid, job.background, options)
    contrast = job.contrast(grid)
    forward(torch.zeros_like(contrast))  # builds the kernels and the elements' fields

    def batches(unknown: Tensor) -> Iterator[Tensor]:
        yield forward(unknown)

    settings = f"{points_per_wavelength:g} points per wavelength, tolerance {tolerance:g}"
    return Side(settings, range(len(PROBE)), contrast, batches)
