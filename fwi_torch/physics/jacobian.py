"""The forward operator linearised about one contrast, with products through `torch.func`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fwi_torch.physics.autograd import FieldSolve, Scattering
from fwi_torch.physics.density import local_contrast, small_contrast
from fwi_torch.physics.helmholtz import Helmholtz
from fwi_torch.unknowns import NAMES, contrast_of, log_density_of


@dataclass(frozen=True, eq=False)
class Fields:
    """One frequency solved at one contrast.

    Attributes:
        helmholtz: The equation.
        sources: The total fields of this rank's elements.
        receivers: The same tensor, or older fields for the hybrid Jacobian.
        response: S, of shape (E, E).
        iterations: Operator products that the solve took.
    """

    helmholtz: Helmholtz
    sources: Tensor
    receivers: Tensor
    response: Tensor
    iterations: int

    @classmethod
    def solve(
        cls, helmholtz: Helmholtz, contrast: Tensor, guess: Tensor | None = None, log_density: Tensor | None = None
    ) -> Fields:
        """Solve at a complex contrast on any grid over the domain, from the fields in `guess`. It is differentiable."""
        local = local_contrast(contrast, log_density, helmholtz.grid, helmholtz.wavenumber)
        fields, remainder = FieldSolve.apply(local, helmholtz.incident, helmholtz, guess)
        response = helmholtz.response(local.detach(), fields.detach(), remainder)
        return cls(helmholtz, fields, fields, response, helmholtz.iterations)


def scattered(contrast: Tensor, log_density: Tensor | None, fields: Sequence[Fields], small: bool = False) -> Tensor:
    """S (F, E, E), with its derivatives, from the fields solved at a contrast. `small` takes the maps as a change."""
    responses = []
    for own in fields:
        grid, wavenumber = own.helmholtz.grid, own.helmholtz.wavenumber
        local = (small_contrast if small else local_contrast)(contrast, log_density, grid, wavenumber)
        responses.append(Scattering.apply(local, own.sources, own.receivers, own.response, own.helmholtz))
    return torch.stack(responses)


@dataclass(frozen=True, eq=False)
class Jacobian:
    """J of x ↦ scale ∘ data(unit · (speed + j loss)), for a medium x of those maps. No product solves anything.

    Attributes:
        fields: One per frequency.
        weights: Transmit weights, (F, T, E).
        scale: A complex factor per datum, (F, T, R): gain and mask over noise level.
        mesh: The shape of the unknown maps.
        unit: The contrast of one unit of x.
        density_ratio: The share of the speed's map that adds to the density's. None leaves density out.
    """

    fields: Sequence[Fields]
    weights: Tensor
    scale: Tensor
    mesh: tuple[int, ...]
    unit: float = 1.0
    density_ratio: float | None = None

    def __call__(self, change: Tensor) -> Tensor:
        """J change, complex, of shape (F, T, R)."""
        return torch.func.jvp(self._linearised, (self._origin,), (change,))[1]

    def adjoint(self, residual: Tensor) -> Tensor:
        """Re(Jᴴ residual), of shape (unknowns, *mesh)."""
        return self._pullback(residual)[0]

    @cached_property
    def _origin(self) -> Tensor:
        return self.scale.real.new_zeros(len(NAMES), *self.mesh)

    @cached_property
    def _pullback(self) -> Callable[[Tensor], tuple[Tensor]]:
        return torch.func.vjp(self._linearised, self._origin)[1]

    @cached_property
    def _linearised(self) -> Callable[[Tensor], Tensor]:
        """The cached data as a function of a change, with their derivative attached. Meaningful at zero only."""
        # Ranks exchange the fields here, once, and not in every product.
        slabs = (entry.helmholtz.slabs(entry.sources, entry.receivers) for entry in self.fields)
        fields = [replace(entry, sources=q, receivers=p) for entry, (q, p) in zip(self.fields, slabs, strict=True)]
        # A cycle through self would keep the fields alive.
        scale, weights, unit, ratio = self.scale, self.weights, self.unit, self.density_ratio
        return lambda x: (
            scale * weights.bmm(scattered(contrast_of(x, unit), log_density_of(x, unit, ratio), fields, small=True))
        )
