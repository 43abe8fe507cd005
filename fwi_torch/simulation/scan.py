"""A clinical scan of any medium: the grid, the speckle and the record are chosen from the band."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fwi_torch.core.acquisition import Acquisition
from fwi_torch.core.grid import Domain, Grid, Range
from fwi_torch.core.medium import Background, Medium
from fwi_torch.core.tensors import as_tensor, full_precision
from fwi_torch.core.units import check_units
from fwi_torch.errors import InputError
from fwi_torch.parallel.agreement import are_alike
from fwi_torch.parallel.sharding import Group, sharded_over
from fwi_torch.phantoms.speckle import white_noise
from fwi_torch.physics.operator import setup_values
from fwi_torch.recording.channel_data import ChannelData
from fwi_torch.recording.recording import SILICONE, Lens
from fwi_torch.simulation.echoes import Record, echo_traces, require_echo_memory
from fwi_torch.simulation.settings import checked_lens, checked_noise

# No size follows the maps' values, so that the traces of two media can be compared sample by sample.
CELLS_PER_WAVELENGTH = 2.5  # at the top of the band
SURROUNDINGS = 8  # such wavelengths of tissue that echoes, beside the medium and the probe, and below
SLOWEST_TISSUE = 1400.0  # m/s, for which the record is long enough
SLOWEST_MEDIUM = 1100.0  # m/s; in a slower one even the echoes from straight below would outlast the record


def simulate_scan(
    medium: Medium,
    acquisition: Acquisition,
    *,
    echogenicity: Tensor | None = None,
    lens_thickness: float = 0.0,
    lens_speed: float = SILICONE,
    noise: float = 0.0,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
    group: Group = None,
) -> ChannelData:
    """The RF traces that a flat array records from speckle in a 2D medium. `invert` takes them as they are.

    Random scatterers echo once, and the waves travel to them and back by split-step propagation. That holds
    refraction, diffraction and attenuation. It leaves out multiple scattering, density, the echoes of interfaces,
    and waves steeper than 50°.

    The samples follow the speed's device and precision, and are differentiable in the speed, the attenuation and
    the echogenicity. Their shape and their scatterers depend on the medium's domain, but not on its maps.

    Args:
        medium: On any grid. It is interpolated linearly, and its edges go on to the probe and past its ends.
        acquisition: The probe and any transmits. The pulse is Gaussian, and 6 dB down at the lowest and the highest
            of the frequencies.
        echogenicity: The scatterers' RMS amplitude on the medium's grid, in any unit. None means one everywhere.
        lens_thickness: In m. The lens refracts, but its delay straight down is off the clock, as in a scanner.
        lens_speed: In m/s.
        noise: White Gaussian noise, as a share of the traces' RMS.
        seed: Of the scatterers and the noise.
        progress: Called with the share of the work that is done.
        group: As for `ForwardOperator`.

    Raises:
        InputError: Before any long work, for a set-up that the model does not hold or that does not fit in memory.
    """
    (noise, seed), lens = checked_noise(noise, seed), checked_lens(lens_thickness, lens_speed)
    speed = medium.speed
    if (slowest := float(speed.detach().mean(0).min())) < SLOWEST_MEDIUM:
        raise InputError(f"speed is {slowest:g} m/s along a column, far below tissue's; use simulate for such a medium")
    maps = speed, medium.attenuation.to(speed), _checked_echogenicity(echogenicity, medium)
    setup = *setup_values(acquisition, Background(), medium.grid), acquisition.delays, acquisition.apodization
    with sharded_over(group) as shards, full_precision():
        grid, record = checked_layout(medium.grid.domain, acquisition, speed.device)
        speed, attenuation, strength = (_interpolated(values, medium.grid, grid) for values in maps)
        generator = torch.Generator().manual_seed(seed)
        reflectivity = strength * white_noise(grid.shape, generator).to(speed)
        is_shared = are_alike(shards, [*maps, *setup, reflectivity, *(vars(lens or Lens(0.0)).values())])
        with sharded_over(None if is_shared else "none"):
            traces = echo_traces(Medium(grid, speed, attenuation), reflectivity, acquisition, record, lens, progress)
    # The record stops where the tissue does. It was longer only so that no slanted echo wraps round to its start.
    last = float(acquisition.delays.max()) + 2 * grid.domain.lengths[0] / Background.speed
    traces = traces[..., : math.ceil((last - record.start) * record.rate)]
    if noise:
        traces = traces + noise * traces.norm() / math.sqrt(traces.numel()) * white_noise(traces.shape, generator).to(
            traces
        )
    return scanned(traces, acquisition, record, lens)


def scanned(traces: Tensor, acquisition: Acquisition, record: Record, lens: Lens | None) -> ChannelData:
    """The traces under the header that a scanner would write, which knows nothing of the medium."""
    return ChannelData(
        traces,
        record.rate,
        acquisition.probe,
        acquisition.delays,
        acquisition.apodization,
        start_time=record.start,
        center_frequency=record.centre,
        sound_speed=Background.speed,
        lens_thickness=lens.thickness if lens else None,
        lens_speed=lens.speed if lens else None,
    )


def checked_layout(domain: Domain, acquisition: Acquisition, device: torch.device) -> tuple[Grid, Record]:
    """The scatterers' cells and the time axis for a medium over `domain`, if such a scan can be simulated."""
    _check_setup(domain, acquisition)
    band: Range = float(acquisition.frequencies.min()), float(acquisition.frequencies.max())
    (x, _, z), wavelength = acquisition.probe.positions.T, Background.speed / band[1]
    margin, half_width = SURROUNDINGS * wavelength, acquisition.probe.width / 2
    left, right = min(domain.x[0], float(x.min()) - half_width), max(domain.x[1], float(x.max()) + half_width)
    around = Domain((left - margin, right + margin), (float(z.mean()), domain.z[1] + margin))
    record = Record.reaching(around.lengths[0], SLOWEST_TISSUE, acquisition, band)
    grid = Grid.covering(around, wavelength / CELLS_PER_WAVELENGTH)
    require_echo_memory(grid, acquisition, record, device)
    return grid, record


def _check_setup(domain: Domain, acquisition: Acquisition) -> None:
    given = vars(acquisition) | {"element_positions": acquisition.probe.positions}
    for name, values in given.items():
        if isinstance(values, Tensor) and values.requires_grad and torch.is_grad_enabled():
            raise InputError(f"{name} requires a gradient, but a scan computes none for it; detach it")
    check_units(acquisition, Background(), domain)
    frequencies, positions = acquisition.frequencies, acquisition.probe.positions.detach()
    if frequencies.min() == frequencies.max():
        raise InputError("frequencies must span the pulse's band; give its two ends, such as [2.4e6, 4.8e6]")
    if domain.ndim != 2:
        raise InputError("a scan is simulated in 2D; give a medium without a y range, or use simulate")
    if (positions.amax(0) - positions.amin(0))[1:].max() > 0.01 * Background.speed / frequencies.max():
        raise InputError("a scan needs a flat row of elements, but these differ in y or z; use simulate for this probe")
    if domain.z[1] <= positions[0, 2]:
        raise InputError(f"z_range ends at {domain.z[1]:g} m, behind the elements; give a medium in front of them")


def _checked_echogenicity(given: Tensor | None, medium: Medium) -> Tensor:
    values = torch.ones_like(medium.speed) if given is None else as_tensor(given)
    if values.shape != medium.grid.shape:
        raise InputError(f"echogenicity has shape {tuple(values.shape)}; give a map on the grid, {medium.grid.shape}")
    if values.is_complex() or not values.isfinite().all() or not values.any():
        raise InputError(
            "echogenicity is zero throughout, NaN, infinite or complex; give a real amplitude in each cell"
        )
    return values.to(medium.speed)


def _interpolated(values: Tensor, grid: Grid, onto: Grid) -> Tensor:
    """Linearly, with means over cells that are larger than the map's, and with its edges continued outward."""
    for old, new, *steps in zip(grid.axes.values(), onto.axes.values(), grid.spacing, onto.spacing, strict=True):
        weights = (1 - (new.clamp(old[0], old[-1])[:, None] - old).abs() / max(steps)).clamp_min(0)
        values = ((weights / weights.sum(1, keepdim=True)).to(values) @ values).T  # the other axis comes first
    return values
