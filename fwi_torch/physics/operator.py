"""The forward operator as a PyTorch module."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from fwi_torch.core.acquisition import Acquisition
from fwi_torch.core.grid import Grid
from fwi_torch.core.medium import Background, checked_density
from fwi_torch.core.tensors import as_tensor, check_device, full_precision, making_constants, refuse_tracing, unwrapped
from fwi_torch.core.units import check_units
from fwi_torch.errors import InputError
from fwi_torch.linalg.products import is_differentiated
from fwi_torch.parallel.agreement import SameDerivatives, are_alike
from fwi_torch.parallel.sharding import Group, Shards, sharded_over
from fwi_torch.physics.density import REFINEMENT
from fwi_torch.physics.helmholtz import Helmholtz, SolverOptions, require_field_memory
from fwi_torch.physics.jacobian import Fields, scattered
from fwi_torch.physics.linearised import LinearisedOperator
from fwi_torch.physics.precise import product

SLOWER = 1.25  # the usual grid holds speeds down to the background's over this, and finer ones go by its powers


class ForwardOperator(nn.Module):
    """Maps a contrast m = (k/k0)² - 1 on `grid` to scattered-field data of shape (F, T, R).

        p_e = p0_e + k0² G[m p_e],    data[t, r] = gain_r · Σ_e weight[t, e] · k0² ∫ p0_r m p_e

    Each frequency is solved on a grid of its own, which follows the slowest speed. The backward pass is the
    adjoint-state method and needs no further solve. Forward mode, double backward and `torch.func` work too.

    Under `torch.distributed` the elements are shared out over `group`, and every rank gets the whole data and gradient.
    None is the default group. With "none", as under `DistributedDataParallel`, each rank works alone; so it does in any
    call in which the ranks' inputs differ.
    """

    def __init__(
        self,
        acquisition: Acquisition,
        grid: Grid,
        background: Background,
        options: SolverOptions | None = None,
        group: Group = None,
    ) -> None:
        super().__init__()
        check_units(acquisition, background, grid.domain)
        self.acquisition, self.grid, self.background, self.group = acquisition, grid, background, group
        self.options = options or SolverOptions()
        self._setup = self._attributes()
        self._solvers: dict[tuple[Any, ...], Helmholtz] = {}

    def forward(
        self,
        contrast: Tensor,
        weights: Tensor | None = None,
        gains: Tensor | complex | None = None,
        density: Tensor | None = None,
    ) -> Tensor:
        """The data, on the contrast's device and in its precision, which is at least single.

        Args:
            contrast: Real or complex, of the grid's shape. `Background.contrast` makes one from maps. Any axes before
                the grid's hold a batch of media, and the data have them too.
            weights: Complex transmit weights, (F, T, E) or (T, E), in place of the acquisition's.
            gains: Complex factors that broadcast against (F, T, R).
            density: In kg/m³, of the grid's shape. That at the border goes on outside. It makes the solves finer.
        """
        contrast, acquisition = self._checked(contrast), self.acquisition
        weights = acquisition.weights() if weights is None else as_tensor(weights)
        if weights.ndim not in (2, 3) or weights.shape[-1] != len(acquisition.probe):
            raise InputError(f"weights has shape {tuple(weights.shape)}; give (frequencies, transmits, elements)")
        log_density = None if density is None else checked_density(density, self.grid).to(contrast.real).log()
        log_density = None if log_density is None else log_density - log_density.detach().mean()

        with self._shared(contrast, log_density) as shards:
            # Ranks exchange the fields of one medium at a time.
            media = [contrast] if shards.size == 1 else contrast.reshape(-1, *self.grid.shape)
            responses = torch.stack([self._responses(medium, log_density) for medium in media])
            responses = responses.view(*contrast.shape[: -self.grid.ndim], *responses.shape[-3:])
            data = product(weights.to(contrast), responses)
        return data if gains is None else data * as_tensor(gains).to(contrast)

    def linearise(self, contrast: Tensor) -> LinearisedOperator:
        """Solve the fields once at a contrast, or at a batch of them, and keep them for products with J and Jᴴ.

        Under `torch.distributed`, each rank works alone on a batch, or on a contrast that requires a gradient.
        """
        contrast = self._checked(contrast).clone()  # the caller's optimiser may change its own in place
        is_shared = contrast.ndim == self.grid.ndim and not is_differentiated(contrast)
        with self._shared(contrast, None) if is_shared else sharded_over("none"), full_precision():
            # Without their detached slabs, products lead back to the solve.
            fields = [own if is_shared else replace(own, slab=None) for own in self._solved(contrast, None)]
            weights = self.acquisition.weights().to(contrast)
            data = product(weights, torch.stack([scattered(contrast, None, own) for own in fields], -3))
        return LinearisedOperator(contrast, data, weights, fields)

    def equation(
        self, index: int, dtype: torch.dtype, device: torch.device, options: SolverOptions | None = None
    ) -> Helmholtz:
        """One frequency's kernel and incident fields, made on first use. Internal."""
        probe, frequencies = self.acquisition.probe, self.acquisition.frequencies.tolist()
        if (setup := self._attributes()) != self._setup:  # the caller has replaced one
            check_units(self.acquisition, self.background, self.grid.domain)
            self._setup, self._solvers = setup, {}
        options = options or self.options
        if (key := (index, dtype, device, options, Shards.current())) not in self._solvers:
            with making_constants():
                self._solvers[key] = Helmholtz(
                    probe, self.grid.domain, self.background, frequencies[index], options, dtype, device
                )
        return self._solvers[key]

    def _attributes(self) -> tuple[Any, ...]:
        probe, frequencies = self.acquisition.probe, unwrapped(self.acquisition.frequencies).tolist()
        positions = unwrapped(probe.positions).tolist()
        return positions, probe.width, probe.height, frequencies, self.grid.domain, self.background

    def _checked(self, contrast: Tensor) -> Tensor:
        """The contrast as complex values of at least single precision, once the call is sure to be a sound one."""
        contrast, acquisition = as_tensor(contrast), self.acquisition
        if contrast.shape[-self.grid.ndim :] != self.grid.shape or not contrast.numel():
            raise InputError(f"contrast has shape {tuple(contrast.shape)}; give the grid's, {self.grid.shape}")
        check_device("contrast", contrast)
        refuse_tracing()
        for name, fixed in (
            ("element positions", acquisition.probe.positions),
            ("frequencies", acquisition.frequencies),
        ):
            if is_differentiated(fixed):
                raise InputError(f"the operator has no derivative by the {name}; detach them")
        return contrast.to(torch.complex128 if contrast.real.dtype == torch.float64 else torch.complex64)

    @contextmanager
    def _shared(self, contrast: Tensor, log_density: Tensor | None) -> Iterator[Shards]:
        """The ranks that share a call: the group, if all of it has the same inputs."""
        with sharded_over(self.group) as group, full_precision():
            inputs = contrast, log_density, *setup_values(self.acquisition, self.background, self.grid)
            with sharded_over(None if are_alike(group, inputs) else "none") as shards:
                yield shards

    def _responses(self, contrast: Tensor, log_density: Tensor | None) -> Tensor:
        """From every element to every element, (..., F, E, E)."""
        if (shards := Shards.current()).size > 1:
            contrast = SameDerivatives.apply(contrast, shards)
        solved = self._solved(contrast, log_density)
        responses = torch.stack([scattered(contrast, log_density, fields) for fields in solved], -3)
        return responses if shards.size == 1 else SameDerivatives.apply(responses, shards)

    def _solved(self, contrast: Tensor, log_density: Tensor | None) -> Iterator[Fields]:
        """Each frequency's fields in turn, so that none is kept longer than the caller needs it."""
        shards, frequencies = Shards.current(), self.acquisition.frequencies.tolist()
        like, media = (contrast.dtype, contrast.device), contrast.numel() // self.grid.size
        options = self.options.refined(_refinement(contrast, shards) * (1.0 if log_density is None else REFINEMENT))
        if media > 1 or (0, *like, options, shards) not in self._solvers:
            setup = self.acquisition.probe, self.grid.domain, self.background, frequencies
            require_field_memory(*setup, options, *like, media)
        for index in range(len(frequencies)):
            yield Fields.solve(self.equation(index, *like, options), contrast, None, log_density)


def setup_values(acquisition: Acquisition, background: Background, grid: Grid) -> list[Tensor | float]:
    """All that ranks must agree on, beside the medium, to share a solve."""
    probe, edges = acquisition.probe, torch.tensor(grid.domain.ranges, device="cpu")
    sizes = probe.width, probe.height, background.speed, background.attenuation
    return [probe.positions, acquisition.frequencies, edges, *sizes]


def _refinement(contrast: Tensor, shards: Shards) -> float:
    """By how much the slowest speed shortens a wavelength, beyond what the usual grid holds."""
    with making_constants():
        values = unwrapped(contrast).detach().real
        largest = 0.0 if values.is_meta else float(values.nan_to_num(0, 0, 0).max())
    return SLOWER ** max(0, math.ceil(math.log1p(max(shards.largest(largest), 0)) / 2 / math.log(SLOWER)) - 1)
