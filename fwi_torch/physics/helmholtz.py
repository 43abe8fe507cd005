"""The volume integral equation at one frequency: its grid, and the solve for the elements' total fields."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fwi_torch.core.acquisition import Probe
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.medium import Background
from fwi_torch.core.tensors import hold_numbers
from fwi_torch.errors import ConvergenceError, InputError
from fwi_torch.linalg.bicgstab import bicgstab
from fwi_torch.linalg.solution import Solution
from fwi_torch.parallel.memory import batch_size, look_interval, require_memory
from fwi_torch.parallel.sharding import Shards
from fwi_torch.physics.elements import element_fields, shrunk, standoff
from fwi_torch.physics.green import GreenOperator
from fwi_torch.physics.pairing import Pairing
from fwi_torch.physics.sweep import Sweep, sweep_pays

FEWEST_SCALES = 2.67  # an axis is sampled as if it held at least this many wavelengths
NEAR_FIELD_SCALE = 2.25  # an element's field at distance d is as sharp as a wavelength of this many d
MOST_REFINEMENT = 4.0  # that the near field may ask for
SCRATCH_FIELDS = 2  # sets of fields that live beside the incident and total ones during a solve
KRYLOV_VECTORS = 10  # that BiCGStab and its preconditioner hold per field
PADDED_ARRAYS = 6  # of the Green's operator, while its kernel is built and applied
SHRINK = 3e-4  # for a difference of fields: it turns them by a hundredth of a radian, far above their rounding
SWEPT_BATCH = 8  # FFT batches that a solve carries with the sweep, which needs wide rows


@dataclass(frozen=True)
class SolverOptions:
    """How accurately fields are solved.

    Attributes:
        points_per_wavelength: In the background, on each frequency's grid. 5.5 keeps the data within 1% in soft
            tissue; a medium much slower than its background needs more in proportion.
        tolerance: The relative residual. None takes 1e-3 in complex64 and 1e-11 in complex128.
        max_iterations: Operator products after which a solve fails.
        clearance: In m. Nothing nearer to the elements scatters much, so the grid need not resolve their field there.
    """

    points_per_wavelength: float = 5.5
    tolerance: float | None = None
    max_iterations: int = 2000
    clearance: float = 0.0

    def __post_init__(self) -> None:
        hold_numbers(self, "points_per_wavelength", "tolerance", "max_iterations", "clearance")
        if not 2 < self.points_per_wavelength < math.inf:
            raise InputError(f"points_per_wavelength is {self.points_per_wavelength}; give more than 2")
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise InputError(f"the solver's tolerance is {self.tolerance}; give a value between 0 and 1")
        if not 0 <= self.clearance < math.inf:
            raise InputError(f"clearance is {self.clearance}; give a distance in m, or 0")

    def refined(self, factor: float) -> SolverOptions:
        """With so many times the points per wavelength."""
        return replace(self, points_per_wavelength=factor * self.points_per_wavelength)


def field_grid(probe: Probe, domain: Domain, wavelength: float, options: SolverOptions) -> Grid:
    """The grid on which fields of this wavelength (m) are solved."""
    near_field = max(max(standoff(probe, domain), options.clearance) * NEAR_FIELD_SCALE, wavelength / MOST_REFINEMENT)
    scales = [min(wavelength, near_field, length / FEWEST_SCALES) for length in domain.lengths]
    return Grid.covering(domain, [scale / options.points_per_wavelength for scale in scales])


def solve_batch(grid: Grid, itemsize: int, device: torch.device, swept: bool = True) -> int:
    """How many fields one Krylov solve carries."""
    return batch_size(grid.size * itemsize // (SWEPT_BATCH if swept else 1), device)


def field_memory(grids: Sequence[Grid], elements: int, itemsize: int, device: torch.device) -> tuple[float, float]:
    """Bytes on one rank: for one set of fields on all the grids, and for the scratch space of the largest solve."""
    share = max(Shards.current().counts(elements))
    largest = max(grids, key=lambda grid: grid.size)
    batch = min(share, solve_batch(largest, itemsize, device))
    scratch = largest.size * (SCRATCH_FIELDS * share + KRYLOV_VECTORS * batch + PADDED_ARRAYS * 2**largest.ndim)
    fields = share * sum(grid.size for grid in grids)
    exchanged = fields if Shards.current().size > 1 else 0  # their slabs
    return itemsize * fields, itemsize * (scratch + exchanged)


def require_field_memory(
    probe: Probe,
    domain: Domain,
    background: Background,
    frequencies: Sequence[float],
    options: SolverOptions,
    dtype: torch.dtype,
    device: torch.device,
) -> None:
    """Refuse, before allocating, frequencies whose incident and total fields do not fit together."""
    grids = [field_grid(probe, domain, background.speed / f, options) for f in frequencies]
    fields, scratch = field_memory(grids, len(probe), dtype.itemsize, device)
    with Shards.current().together():
        require_memory(2 * fields + scratch, device, "shrink x_range or z_range, drop high frequencies, or add GPUs")


class Helmholtz:
    """p - k0² G[m p] = p0 at one frequency, for this rank's share of the elements.

    Attributes:
        grid: Where contrasts and fields are sampled.
        incident: p0 of this rank's elements, of shape (share of E, *grid.shape).
        weight: k0² times the cell volume, the factor of every integral over the domain.
        pairing: Those integrals.
        iterations: The operator products of the latest solve.
    """

    def __init__(
        self,
        probe: Probe,
        domain: Domain,
        background: Background,
        frequency: float,
        options: SolverOptions,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.frequency, self.options, self.elements = frequency, options, len(probe)
        self.shards, self.iterations = Shards.current(), 0
        self.wavenumber = background.wavenumber(frequency)
        self.grid = field_grid(probe, domain, background.speed / frequency, options)
        self.weight = self.wavenumber**2 * self.grid.cell_volume
        self.pairing = Pairing(self.weight, self.elements, self.grid.shape, self.shards)
        self.green = GreenOperator(self.grid, self.wavenumber, dtype, device, self.shards)
        self._probe, self._own = probe, self.shards.part(len(probe))
        self.incident = element_fields(probe, self._own, self.grid, self.wavenumber, dtype, device)

    @cached_property
    def shrinking(self) -> Tensor:
        """The slab of ∂p0/∂ln s, for a probe that is smaller by s."""
        probe, like = shrunk(self._probe, 1 + SHRINK), (self.incident.dtype, self.incident.device)
        fields = element_fields(probe, self._own, self.grid, self.wavenumber, *like)
        return self.pairing.slab(fields.sub_(self.incident).div_(SHRINK))

    def solve(self, contrast: Tensor, rhs: Tensor, guess: Tensor | None = None) -> Solution:
        """Solve (I - k0² G m) p = rhs for a batch (B, *grid.shape). Every rank raises if any rank fails."""
        tolerance = self.options.tolerance or (1e-11 if rhs.dtype == torch.complex128 else 1e-3)
        preconditioner = None
        if sweep_pays(contrast, self.grid, self.wavenumber):
            preconditioner = Sweep(contrast, self.grid, self.wavenumber)

        def operator(field: Tensor) -> Tensor:
            scattered = self.green(contrast * field)
            return torch.sub(field, scattered, out=scattered)

        fields = torch.empty_like(rhs, memory_format=torch.contiguous_format)
        remainder = torch.empty_like(fields)
        residual, iterations = 0.0, 0
        batch = solve_batch(self.grid, rhs.itemsize, rhs.device, swept=preconditioner is not None)
        for start in range(0, len(rhs), batch):
            part = slice(start, start + batch)
            solution = bicgstab(
                operator,
                rhs[part],
                tolerance=tolerance,
                max_iterations=self.options.max_iterations,
                guess=None if guess is None else guess[part],
                preconditioner=preconditioner,
                interval=look_interval(rhs.device),
            )
            fields[part], remainder[part] = solution.value, solution.remainder
            residual = max(residual, math.inf if math.isnan(solution.residual) else solution.residual)
            iterations = max(iterations, solution.iterations)
            if residual > tolerance:
                break
        residual = self.shards.largest(residual)
        if residual > tolerance:
            raise ConvergenceError(
                f"the field solve at {self.frequency:g} Hz stopped at residual {residual:.2g}, above its tolerance "
                f"{tolerance:g}; check that the contrast is finite and plausible, or raise max_iterations "
                f"(now {self.options.max_iterations}) or the tolerance"
            )
        self.iterations = iterations
        return Solution(fields, remainder, residual, iterations)

    def response(self, contrast: Tensor, fields: Tensor, remainder: Tensor) -> Tensor:
        """The scattered field from every element to every element: S = w P0 diag(m) Pᵀ, of shape (E, E).

        Adding the solve's remainder to P0 and symmetrising cancels the first-order error of P. Echoes are far
        weaker than the fields, so this saves about half of the iterations.
        """
        response = self.pairing.couple(self.incident + remainder, contrast, fields)
        return (response + response.T) / 2
