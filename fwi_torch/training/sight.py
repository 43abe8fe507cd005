"""What an array sees of an image's error. At zero contrast the Hessian is fixed, so no example needs a wave solve."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fwi_torch.errors import InputError
from fwi_torch.inversion.dense import NEGLIGIBLE_ROW, visible_sines
from fwi_torch.inversion.method import Method
from fwi_torch.inversion.problem import Problem
from fwi_torch.inversion.schedule import choose_bands
from fwi_torch.inversion.state import State
from fwi_torch.measurement import Measurement
from fwi_torch.physics.hessian import hessian
from fwi_torch.spectral import from_sines, to_sines

WEAKEST = 1e-5  # of the largest diagonal entry; no level of speckle lets a weaker direction through


@dataclass(frozen=True, eq=False)
class Sight:
    """One band's Hessian H = V Λ Vᵀ over its visible sines, in units of its largest diagonal entry."""

    modes: Tensor
    directions: Tensor
    strengths: Tensor
    samples: int

    def change(self, images: Tensor, truths: Tensor, loudness: Tensor, noise: Tensor) -> Tensor:
        """The Wiener estimate (H + 1 / loudness)⁻¹ Jᴴ r of truths - images, all of shape (B, *mesh).

        Args:
            images: The present estimates.
            truths: What made the data.
            loudness: (B,): the prior's variance in the Hessian's unit.
            noise: (B, at least the rank): normal numbers times the noise's share of the data's RMS.
        """
        mesh = images.shape[1:]
        sines = to_sines(torch.stack([truths, images]), mesh)
        true, present = sines[..., self.modes] @ self.directions
        rms = ((true.square() * self.strengths).sum(1, keepdim=True) / self.samples).sqrt()
        descent = self.strengths * (true - present) + self.strengths.sqrt() * rms * noise[:, : len(self.strengths)]
        change = descent / (self.strengths + 1 / loudness[:, None]) @ self.directions.T
        return from_sines(torch.zeros_like(sines[0]).index_copy_(1, self.modes, change), mesh)


def sights(measurement: Measurement, examples: Tensor) -> list[Sight]:
    """One for each band of the default method. Typical media (B, *mesh) set the weights of the frequencies."""
    measurement = measurement.at(measurement.acquisition.frequencies.argsort().tolist())
    bands = [band for band in choose_bands(measurement, Method()) if band.modes]
    if not bands:
        raise InputError("no band of this setup suits a dense Hessian; shrink the domain, or add lower frequencies")
    count, mesh = bands[-1].count, tuple(examples.shape[1:])
    problem = Problem(measurement.at(range(count)), Method(), "none", examples.device, warm_starts=False)
    blank, ones = examples.new_zeros(2, *mesh), torch.ones_like(problem.data[:, 0])
    state = State(blank, blank, blank, ones.real[:, 0], ones[:, 0], ones)
    jacobian = problem.linearise(state, blank, count).jacobian
    echoes = torch.stack([jacobian(torch.stack([example, blank[0]])) for example in examples])
    state = replace(state, noise=echoes.flatten(2).norm(dim=2).median(0).values)
    found = []
    for band in bands:
        jacobian = problem.linearise(state, blank, band.count).jacobian
        sensitivity = problem.sensitivity(state, band.count)[0]
        modes = visible_sines(sensitivity, mesh, band.modes)
        matrix = hessian(jacobian, modes, NEGLIGIBLE_ROW * float(sensitivity.max()))
        strengths, directions = torch.linalg.eigh(matrix / matrix.diagonal().max())
        kept = strengths > WEAKEST
        found.append(Sight(modes, directions[:, kept], strengths[kept], 2 * math.prod(jacobian.scale.shape)))
    return found
