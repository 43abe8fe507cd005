"""Deepwave's side of benchmarks/peers.py."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import deepwave
import torch
from deepwave.discretisation import critical_courant_number
from exact_series import face_points
from peers_job import CENTRE, PROBE, RADIUS, Job, Side
from torch import Tensor

import fwi_torch as fwi

ORDER = 8
PML_CELLS = 12
MARGIN = 8  # cells round the elements, which the sincs that draw their faces need
STABILITY = 0.98  # of the longest stable time step
PEAK = 0.45  # of the highest frequency: a Ricker pulse there covers a band of 15 to 1
CODA = 8e-6  # s after the echo of the far rim, for the waves that run round the disc


def side(job: Job, sources: Sequence[int], points_per_wavelength: float) -> Side:
    """One broadband shot per source, at the longest stable time step and with that step's dispersion removed."""
    step = job.wavelength / points_per_wavelength
    half = math.ceil(max(*map(abs, job.domain.x), PROBE.positions[-1, 0] + PROBE.width / 2 + MARGIN * step) / step)
    rows = MARGIN + math.ceil(job.domain.z[1] / step)
    top = -(MARGIN + 0.5) * step  # puts the elements on row MARGIN
    grid = fwi.Grid(fwi.Domain((-half * step, half * step), (top, top + rows * step)), (rows, 2 * half))
    speed = _speed(job, grid)
    fastest, peak = float(speed.max()), PEAK * max(job.frequencies)
    courant = STABILITY * critical_courant_number(ORDER, propagator="scalar")
    dt = 0.999 * courant * step / fastest / math.sqrt(2)
    # Leapfrog steps carry the physics of ω at a slightly higher frequency, so the record is read there.
    omegas = 2 / dt * torch.asin(math.pi * dt * torch.tensor(job.frequencies, dtype=torch.float64))
    faces = _faces(job, grid)
    row = torch.stack([torch.full((2 * half,), MARGIN), torch.arange(2 * half)], 1)
    reach = (PROBE.positions[:, [0, 2]] - torch.tensor(CENTRE)).norm(dim=1) + RADIUS
    stride = max(1, int(1 / (3 * max(job.frequencies) * dt)))  # of the gradient's integral over time

    def shots(model: Tensor, chosen: Tensor) -> Tensor:
        duration = float(reach[chosen].max() + reach.max()) / job.background.speed + 3 / peak + CODA
        count = stride * math.ceil(duration / dt / stride)
        pulse = deepwave.wavelets.ricker(peak, count, dt, 1.5 / peak)
        cells = faces[chosen].abs().topk(math.ceil(PROBE.width / step) + 2 * MARGIN).indices
        record = deepwave.scalar(
            model,
            step,
            dt,
            source_amplitudes=faces[chosen].gather(1, cells)[..., None] * pulse / -(step**2),
            source_locations=row[cells],
            receiver_locations=row.repeat(len(chosen), 1, 1),
            accuracy=ORDER,
            pml_width=PML_CELLS,
            pml_freq=min(job.frequencies),
            max_vel=fastest,
            courant_number=courant,
            model_gradient_sampling_interval=stride,
        ).receiver_amplitudes
        times = dt * torch.arange(count, dtype=torch.float64)
        transform = torch.exp(-1j * times[:, None] * omegas)
        fade = ((times[-1] - times) / (CODA / 2)).clamp(max=1).mul(math.pi / 2).sin().square()
        transform = transform * fade[:, None] / (pulse.to(transform) @ transform)
        return ((faces @ record).to(torch.complex64) @ transform.to(torch.complex64)).permute(2, 0, 1)

    # A thread takes a whole shot. Shots of like length go together.
    ordered = torch.tensor(sorted(sources, key=lambda source: float(reach[source])))
    groups = ordered.split(torch.get_num_threads())
    direct = [shots(torch.full_like(speed, job.background.speed), chosen) for chosen in groups]

    def batches(model: Tensor) -> Iterator[Tensor]:
        for chosen, without_disc in zip(groups, direct, strict=True):
            yield shots(model, chosen) - without_disc

    settings = f"order {ORDER}, {points_per_wavelength:g} points per wavelength, time step {dt * 1e9:.1f} ns"
    return Side(settings, ordered.tolist(), speed, batches)


def _speed(job: Job, grid: fwi.Grid) -> Tensor:
    """The disc, with its ringing faded out before the edges, whose values Deepwave repeats through the PML."""
    z, x = torch.meshgrid(*grid.axes.values(), indexing="ij")
    beyond = (torch.hypot(x - CENTRE[0], z - CENTRE[1]) - RADIUS) / (job.domain.z[1] - CENTRE[1] - RADIUS)
    fade = beyond.clamp(0, 1).mul(math.pi / 2).cos().square()
    return (job.background.speed + fade * (job.disc(grid).speed - job.background.speed)).float()


def _faces(job: Job, grid: fwi.Grid) -> Tensor:
    """(E, cells along x): the weights that average a row over each element's face, by windowed sincs."""
    points, weights = face_points(PROBE, 2 * math.pi / job.wavelength, with_height=False)
    offsets = (grid.axes["x"][:, None] - torch.from_numpy(points[:, None, :, 0])) / grid.spacing[-1]
    inside = 1 - (offsets / (MARGIN - 1)) ** 2
    window = (8 * inside.clamp_min(0).sqrt()).i0() / torch.tensor(8.0).i0() * (inside > 0)
    return (offsets.sinc() * window @ torch.from_numpy(weights)).float()
