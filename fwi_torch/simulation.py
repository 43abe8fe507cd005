"""Synthetic measurements."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch

from fwi_torch.acquisition import Acquisition
from fwi_torch.errors import InputError
from fwi_torch.measurement import Measurement
from fwi_torch.medium import Background, Medium, check_attenuation
from fwi_torch.physics.density import REFINEMENT
from fwi_torch.physics.helmholtz import Helmholtz, SolverOptions, require_field_memory
from fwi_torch.physics.jacobian import Fields
from fwi_torch.sharding import resolve_device
from fwi_torch.units import check_units

TOLERANCE = 5e-3  # the data's error is of second order in it, and so below the grid's
MOST_REFINEMENT = 1.4  # low frequencies, which inversions lean on, get finer grids at little cost
RINGING = 0.2  # of the largest attenuation; a band-limited map may dip this far below zero


def simulate(
    medium: Medium,
    acquisition: Acquisition,
    background: Background,
    *,
    noise: float = 0.0,
    seed: int = 0,
    points_per_wavelength: float = 5.5,
    device: str | torch.device | None = None,
    progress: Callable[[float], None] | None = None,
) -> Measurement:
    """The scattered field of a medium, solved one frequency at a time and returned on the CPU.

    Args:
        medium: The maps; their domain becomes the measurement's.
        acquisition: The probe, frequencies and transmits.
        background: The medium outside the domain.
        noise: Complex Gaussian noise, as a share of each frequency's RMS.
        seed: Of the noise, which is the same on any device and any number of ranks.
        points_per_wavelength: At the highest frequency, where the medium is slowest. Lower ones get up to 40% more.
        device: Where to solve.
        progress: Called with the share of the work that is done.
    """
    domain, device = medium.grid.domain, resolve_device(device)
    check_units(acquisition, background, domain)
    if float(medium.attenuation.min()) < -RINGING * float(medium.attenuation.max()):
        check_attenuation("attenuation", float(medium.attenuation.min()))
    if not 0 <= noise < math.inf:
        raise InputError(f"noise is {noise}; give a share of the data's RMS, such as 0.02")
    options = SolverOptions(points_per_wavelength, TOLERANCE)
    slowdown = max(1.0, background.speed / float(medium.speed.detach().min()))
    log_density = None if medium.density is None else (medium.density / medium.density.mean()).log()
    log_density = (
        log_density.detach().to(device, torch.float32) if log_density is not None and log_density.std() > 1e-6 else None
    )
    options = options.refined(slowdown * (1.0 if log_density is None else REFINEMENT))
    frequencies = acquisition.frequencies.tolist()
    require_field_memory(acquisition.probe, domain, background, [max(frequencies)], options, torch.complex64, device)
    contrast = background.contrast(medium.speed, medium.attenuation).detach().to(device, torch.complex64)
    work = acquisition.frequencies ** (domain.ndim + 0.5)
    responses = []
    for frequency, done in zip(frequencies, (work.cumsum(0) / work.sum()).tolist(), strict=True):
        refinement = min(MOST_REFINEMENT, (max(frequencies) / frequency) ** 0.25)
        solver = Helmholtz(
            acquisition.probe, domain, background, frequency, options.refined(refinement), contrast.dtype, device
        )
        responses.append(Fields.solve(solver, contrast, None, log_density).response.cpu())
        if progress:
            progress(done)
    data = acquisition.weights().detach().to("cpu", torch.complex64) @ torch.stack(responses)
    level = noise * data.abs().square().mean((1, 2), keepdim=True).sqrt()
    generator = torch.Generator("cpu").manual_seed(seed)
    data += level * torch.randn(data.shape, dtype=data.dtype, generator=generator, device="cpu")
    return Measurement(data, acquisition, background, domain)
