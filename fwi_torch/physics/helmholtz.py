"""The volume integral equation at one frequency: its grid, and the solve for the elements' total fields."""

from __future__ import annotations

import copy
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
from fwi_torch.physics.green import WIDE_BATCH, GreenOperator
from fwi_torch.physics.mixtures import mixtures
from fwi_torch.physics.pairing import Pairing
from fwi_torch.physics.sweep import Sweep, sweep_pays

FEWEST_SCALES = 2.67  # an axis is sampled as if it held at least this many wavelengths
NEAR_FIELD_SCALE = 2.25  # an element's field at distance d is as sharp as a wavelength of this many d
MOST_REFINEMENT = 4.0  # that the near field may ask for
SCRATCH_FIELDS = 2  # sets of fields that live beside the incident and total ones during a solve
KRYLOV_VECTORS = 9  # that BiCGStab and its preconditioner hold per field
PADDED_ARRAYS = 6  # of the Green's operator, while its kernel is built and applied
NARROWED_BYTES = 2**20  # in a smaller batch, or on a GPU, finding the unsolved sources costs more than it saves
SHRINK = 3e-4  # for a difference of fields: it turns them by a hundredth of a radian, far above their rounding
ROUGH, LOOSEST = 4.0, 1e-2  # a factor, and a tolerance at which the data still err far less than by the grid
UNMIXED = 0.3  # of the tolerance: the part of an element's field that mixtures of sources may leave out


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


def solve_batch(grid: Grid, itemsize: int, device: torch.device, wide: bool = True) -> int:
    """How many fields one Krylov solve carries. The sweep and matrix products take a `wide` batch."""
    return batch_size(grid.size * itemsize // (WIDE_BATCH if wide else 1), device)


def field_memory(grids: Sequence[Grid], elements: int, itemsize: int, device: torch.device) -> tuple[float, float]:
    """Bytes on one rank: for one set of fields on all the grids, and for the scratch space of the largest solve."""
    share = max(Shards.current().counts(elements))
    largest = max(grids, key=lambda grid: grid.size)
    batch = min(share, solve_batch(largest, itemsize, device))
    scratch = largest.size * (SCRATCH_FIELDS * share + KRYLOV_VECTORS * batch + PADDED_ARRAYS * 2**largest.ndim)
    return itemsize * share * sum(grid.size for grid in grids), itemsize * scratch


def require_field_memory(
    probe: Probe,
    domain: Domain,
    background: Background,
    frequencies: Sequence[float],
    options: SolverOptions,
    dtype: torch.dtype,
    device: torch.device,
    media: int = 1,
) -> None:
    """Refuse, before allocating, frequencies whose incident fields and total ones in all media do not fit together."""
    grids = [field_grid(probe, domain, background.speed / f, options) for f in frequencies]
    fields, scratch = field_memory(grids, len(probe), dtype.itemsize, device)
    remedy = "shrink x_range or z_range, drop high frequencies, or add GPUs" if media == 1 else "give a smaller batch"
    with Shards.current().together():
        require_memory((1 + media) * fields + scratch, device, remedy)


class Helmholtz:
    """p - k0² G[m p] = p0 at one frequency, for this rank's share of the sources.

    The sources are the elements, or fewer `mixtures` of them that span their fields well within the tolerance.

    Attributes:
        grid: Where contrasts and fields are sampled.
        incident: p0 of this rank's sources, of shape (share of them, *grid.shape).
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
        self.green = GreenOperator(self.grid, self.wavenumber, dtype, device, self.shards)
        self._probe, self._like = probe, (dtype, device)
        self.pairing = self._of_elements = Pairing(self.weight, self.elements, self.grid.shape, self.shards)
        self.incident, self._left_out = self._element_fields(probe), None
        if not self._is_dense:
            return
        slab = self.pairing.slab(self.incident)
        if found := mixtures(slab, UNMIXED * self.tolerance, self.shards):
            self.pairing = replace(self.pairing, count=found.kept.shape[1], mixtures=found.kept)
            self.incident = self.pairing.share(found.kept.mH @ slab)
            self._left_out = found.left_out, found.left_out.mH @ slab

    def _element_fields(self, probe: Probe) -> Tensor:
        return element_fields(probe, self.shards.part(self.elements), self.grid, self.wavenumber, *self._like)

    def element_slab(self) -> Tensor:
        """p0 of every element on this rank's cells, (E, cells)."""
        slab = self.pairing.unmixed(self.pairing.slab(self.incident))
        return slab if self._left_out is None else slab.addmm_(*self._left_out)

    @cached_property
    def shrinking(self) -> Tensor:
        """The same of ∂p0/∂ln s, for a probe that is smaller by s."""
        slab = self._of_elements.slab(self._element_fields(shrunk(self._probe, 1 + SHRINK)))
        return slab.sub_(self.element_slab()).div_(SHRINK)

    @property
    def _is_dense(self) -> bool:
        """Whether some elements lie within half a wavelength."""
        gaps = self._probe.positions.detach().cpu().diff(dim=0).norm(dim=1).tolist()
        return min(gaps, default=math.inf) * self.wavenumber.real < math.pi

    @property
    def tolerance(self) -> float:
        return self.options.tolerance or (1e-11 if self.incident.dtype == torch.complex128 else 1e-3)

    def roughly(self) -> Helmholtz:
        """The same equation, with solves that end at `ROUGH` times the tolerance unless that is loose already."""
        other = copy.copy(self)
        other.options = replace(self.options, tolerance=max(self.tolerance, min(ROUGH * self.tolerance, LOOSEST)))
        return other

    def solve(self, contrast: Tensor, rhs: Tensor, guess: Tensor | None = None) -> Solution:
        """Solve (I - k0² G m) p = rhs for sources (B, *grid.shape). Every rank raises if any rank fails.

        Any axes before the grid's hold several media. The fields then have them too, and `rhs` and `guess` may.
        """
        solution = self._solve(contrast, rhs, guess)
        self.green.rest()
        residual = self.shards.largest(solution.residual)
        if residual > self.tolerance:
            raise ConvergenceError(
                f"the field solve at {self.frequency:g} Hz stopped at residual {residual:.2g}, above its tolerance "
                f"{self.tolerance:g}; check that the contrast is finite and plausible, or raise max_iterations "
                f"(now {self.options.max_iterations}) or the tolerance"
            )
        self.iterations = solution.iterations
        return solution._replace(residual=residual)

    def _solve(self, contrast: Tensor, rhs: Tensor, guess: Tensor | None) -> Solution:
        """Small media share a Krylov solve, and a large one splits its sources. It ends at the first that fails."""
        grid, count = self.grid, rhs.shape[-self.grid.ndim - 1]
        shape, media = (*contrast.shape[: -grid.ndim], count, *grid.shape), contrast.reshape(-1, 1, *grid.shape)
        fields, remainder = (rhs.new_empty(len(media), count, *grid.shape) for _ in range(2))
        rhs = rhs.expand(shape).reshape(fields.shape)
        guess = None if guess is None else guess.expand(shape).reshape(fields.shape)
        is_swept = sweep_pays(media, grid, self.wavenumber)
        batch = solve_batch(grid, fields.itemsize, fields.device, wide=is_swept or self.green.by_matrices)
        residual, iterations = 0.0, 0
        for group in _even_parts(len(media), batch_size(count * grid.size * fields.itemsize, fields.device)):
            sweep = Sweep(media[group], grid, self.wavenumber) if is_swept else None
            for part in ((group, sources) for sources in _even_parts(count, batch)):
                if residual <= self.tolerance:
                    solution = self._krylov(media[group], rhs[part], None if guess is None else guess[part], sweep)
                    fields[part], remainder[part] = (values.view_as(rhs[part]) for values in solution[:2])
                    residual = max(residual, math.inf if math.isnan(solution.residual) else solution.residual)
                    iterations = max(iterations, solution.iterations)
                    del solution  # it makes room for the next batch
        return Solution(fields.view(shape), remainder.view(shape), residual, iterations)

    def _krylov(self, media: Tensor, rhs: Tensor, guess: Tensor | None, sweep: Sweep | None) -> Solution:
        shape = len(media), -1, *self.grid.shape

        def operator(field: Tensor) -> Tensor:
            scattered = self.green(media * field.view(shape)).view_as(field)
            return torch.sub(field, scattered, out=scattered)

        return bicgstab(
            operator,
            rhs.flatten(0, 1),
            tolerance=self.tolerance,
            max_iterations=self.options.max_iterations,
            guess=None if guess is None else guess.flatten(0, 1),
            preconditioner=None if sweep is None else lambda field: sweep(field.view(shape)).view_as(field),
            interval=look_interval(rhs.device),
            narrows=len(media) == 1 and rhs.is_cpu and rhs.nbytes > NARROWED_BYTES,
        )

    def response(self, contrast: Tensor, fields: Tensor, remainder: Tensor) -> Tensor:
        """The scattered field from every element to every element: S = w P0 diag(m) Pᵀ, of shape (..., E, E).

        Adding the solve's remainder to P0 and symmetrising cancels the first-order error of P. Echoes are far
        weaker than the fields, so this saves about half of the iterations. It uses up the remainder.
        """
        response = self.pairing.couple(remainder.add_(self.incident), contrast, fields)
        if self._left_out is not None:  # P lacks this part of P0, so it is a remainder too, and counts twice
            columns, slab = self._left_out
            response = response + 2 * columns @ self.pairing.heard(slab, contrast, fields)
        return (response + response.mT) / 2


def _even_parts(count: int, most: int) -> list[slice]:
    """The fewest runs of at most so many, of nearly one length."""
    parts = math.ceil(count / most)
    return [slice(count * index // parts, count * (index + 1) // parts) for index in range(parts)]
