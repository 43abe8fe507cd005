"""Synthetic measurements."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from fwi_torch.core.acquisition import Acquisition
from fwi_torch.core.grid import Domain
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Background, Medium, check_attenuation
from fwi_torch.core.tensors import full_precision
from fwi_torch.core.units import check_units
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.parallel.agreement import are_alike
from fwi_torch.parallel.sharding import Group, resolve_device, sharded_over
from fwi_torch.physics.density import REFINEMENT
from fwi_torch.physics.helmholtz import Helmholtz, SolverOptions, require_field_memory
from fwi_torch.physics.jacobian import Fields
from fwi_torch.physics.operator import setup_values
from fwi_torch.simulation.settings import checked_noise

POINTS_PER_WAVELENGTH = 5.5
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
    points_per_wavelength: float = POINTS_PER_WAVELENGTH,
    device: str | torch.device | None = None,
    progress: Callable[[float], None] | None = None,
    group: Group = None,
    max_iterations: int = 2000,
    highest_frequency: float = math.inf,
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
        group: As for `ForwardOperator`.
        max_iterations: Of one solve. Air needs more than tissue does.
        highest_frequency: In Hz. Higher ones are left out, and the others get the data that they would get beside them.
    """
    domain, (noise, seed) = medium.grid.domain, checked_noise(noise, seed)
    check_units(acquisition, background, domain)
    if float(medium.attenuation.min()) < -RINGING * float(medium.attenuation.max()):
        check_attenuation("attenuation", float(medium.attenuation.min()))
    given = medium.speed, medium.attenuation, medium.density, acquisition.frequencies, acquisition.probe.positions
    if torch.is_grad_enabled() and any(
        values is not None and values.requires_grad for values in (*given, acquisition.delays, acquisition.apodization)
    ):
        warnings.warn("simulate returns no gradient; use ForwardOperator for one, or detach the inputs", FwiWarning, 2)
    options, frequencies = SolverOptions(points_per_wavelength, TOLERANCE, max_iterations), acquisition.frequencies
    if not (wanted := (frequencies <= highest_frequency).nonzero()[:, 0].tolist()):
        raise InputError(f"highest_frequency is {highest_frequency:g}, below all the frequencies; give it in Hz")
    inputs = medium.speed, medium.attenuation, medium.density, *setup_values(acquisition, background, medium.grid)
    with sharded_over(group) as shards, full_precision():
        device = resolve_device(device)
        with sharded_over(None if are_alike(shards, inputs) else "none"):
            responses = _responses(medium, acquisition, background, options, wanted, device, progress)
        data = acquisition.at(wanted).weights().detach().to("cpu", torch.complex64) @ responses
    level = noise * data.abs().square().mean((1, 2), keepdim=True).sqrt()
    generator = torch.Generator("cpu").manual_seed(seed)
    data += level * torch.randn(acquisition.shape, dtype=data.dtype, generator=generator, device="cpu")[wanted]
    return Measurement(data, acquisition.at(wanted), background, domain)


def require_simulation_memory(
    domain: Domain,
    acquisition: Acquisition,
    background: Background,
    slowest: float,
    device: torch.device,
    points_per_wavelength: float = POINTS_PER_WAVELENGTH,
) -> None:
    """Refuse, before a map is drawn, fields that do not fit at the highest frequency in a medium this slow (m/s)."""
    options = SolverOptions(points_per_wavelength).refined(max(1.0, background.speed / slowest))
    highest = float(acquisition.frequencies.detach().max())
    require_field_memory(acquisition.probe, domain, background, [highest], options, torch.complex64, device)


def _responses(
    medium: Medium,
    acquisition: Acquisition,
    background: Background,
    options: SolverOptions,
    wanted: list[int],
    device: torch.device,
    progress: Callable[[float], None] | None,
) -> Tensor:
    """From every element to every element, (wanted, E, E), on the CPU."""
    domain, frequencies, log_density = medium.grid.domain, acquisition.frequencies.detach(), None
    if medium.density is not None and medium.density.max() > medium.density.min():
        log_density = (medium.density / medium.density.mean()).log().detach().to(device, torch.float32)
    slowdown = max(1.0, background.speed / float(medium.speed.detach().min()))
    options = options.refined(slowdown * (1.0 if log_density is None else REFINEMENT))
    refinements = ((frequencies.max() / frequencies[wanted]) ** 0.25).clamp_max(MOST_REFINEMENT)
    setups = [
        (f, options.refined(finer)) for f, finer in zip(frequencies[wanted].tolist(), refinements.tolist(), strict=True)
    ]
    highest, finest = max(setups, key=lambda setup: setup[0])
    require_field_memory(acquisition.probe, domain, background, [highest], finest, torch.complex64, device)
    contrast = background.contrast(medium.speed, medium.attenuation).detach().to(device, torch.complex64)
    work, responses = frequencies[wanted] ** (domain.ndim + 0.5), []
    for setup, done in zip(setups, (work.cumsum(0) / work.sum()).tolist(), strict=True):
        solver = Helmholtz(acquisition.probe, domain, background, *setup, contrast.dtype, device)
        responses.append(Fields.solve(solver, contrast, None, log_density).response.cpu())
        if progress:
            progress(done)
    return torch.stack(responses)
