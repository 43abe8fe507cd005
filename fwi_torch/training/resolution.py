"""What an array shows of the speckle. At zero contrast the Hessian is fixed, so no example needs a wave solve."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import InputError
from fwi_torch.linalg.spectral import dst, idst
from fwi_torch.method import Method
from fwi_torch.optim.dense import NEGLIGIBLE_ROW, visible_modes
from fwi_torch.optim.levels import HIGHEST_SNR, LOWEST_SNR
from fwi_torch.physics.hessian import hessian
from fwi_torch.physics.unknowns import stacked
from fwi_torch.waveform.bands import choose_bands
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.problem import Problem

WEAKEST = 1e-5  # of the largest diagonal entry; no level of speckle lets a weaker direction through


@dataclass(frozen=True, eq=False)
class Resolution:
    """One band's Hessian H = V Λ Vᵀ over its visible DST modes, in units of its largest diagonal entry."""

    modes: Tensor
    directions: Tensor
    strengths: Tensor
    samples: int

    def speckle(self, truth: Tensor, fitted: Tensor, variance: float, noise: Tensor) -> Tensor:
        """The Wiener estimate of truth - fitted, as an inversion would make it. All are of shape (*mesh).

        Args:
            truth: What made the data.
            fitted: The regions that the inversion found.
            variance: The speckle's per cell, as the inversion takes it.
            noise: At least as many normal numbers as the rank, times the noise's share of the data's RMS.
        """
        coefficients = dst(torch.stack([truth, fitted]), truth.shape)
        true, present = coefficients[:, self.modes] @ self.directions
        noise = noise[: len(true)] * ((true.square() * self.strengths).sum() / self.samples).sqrt()
        signal_to_noise = (variance / noise.square().mean()).clamp(LOWEST_SNR, HIGHEST_SNR)
        negative_gradient = self.strengths * (true - present) + self.strengths.sqrt() * noise
        change = self.directions @ (negative_gradient / (self.strengths + 1 / signal_to_noise))
        return idst(torch.zeros_like(coefficients[0]).index_copy_(0, self.modes, change), truth.shape)


def resolution(measurement: Measurement, examples: Tensor) -> Resolution:
    """That of the default method's widest dense band. Typical media (B, *mesh) set the weights of the frequencies."""
    measurement = measurement.at(measurement.acquisition.frequencies.argsort().tolist())
    bands = [band for band in choose_bands(measurement, Method()) if band.modes]
    if not bands:
        raise InputError("no band of this setup suits a dense Hessian; shrink the domain, or add lower frequencies")
    count, mesh = bands[-1].count, tuple(examples.shape[1:])
    problem = Problem(measurement.at(range(count)), Method(), "none", examples.device, warm_starts=False)
    blank, ones = stacked(speed=torch.zeros_like(examples[0])), torch.ones_like(problem.data[:, 0])
    model = Model(blank, blank, blank, blank, ones.real[:, 0], ones[:, 0], ones)
    jacobian = problem.linearise(model, blank, count).jacobian
    echoes = torch.stack([jacobian(stacked(speed=example)) for example in examples])
    model = replace(model, noise=echoes.flatten(2).norm(dim=2).median(0).values)
    sensitivity = problem.sensitivity(model, count)[0]
    modes, jacobian = visible_modes(sensitivity, mesh, bands[-1].modes), problem.linearise(model, blank, count).jacobian
    matrix = hessian(jacobian, modes, NEGLIGIBLE_ROW * float(sensitivity.max()))
    strengths, directions = torch.linalg.eigh(matrix / matrix.diagonal().max())
    kept = strengths > WEAKEST
    return Resolution(modes, directions[:, kept], strengths[kept], 2 * math.prod(jacobian.scale.shape))
