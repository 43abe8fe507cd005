"""The forward operator linearised about one contrast, with products through `torch.func`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from fwi_torch.physics.autograd import Scattering
from fwi_torch.physics.helmholtz import Helmholtz
from fwi_torch.spectral import resample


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
    def solve(cls, helmholtz: Helmholtz, contrast: Tensor, guess: Tensor | None = None) -> Fields:
        """Solve at a complex contrast on any grid over the domain, from the fields in `guess`."""
        local = resample(contrast, helmholtz.grid.shape)
        solution = helmholtz.total_fields(local, guess)
        response = helmholtz.response(local, solution.value, solution.remainder)
        return cls(helmholtz, solution.value, solution.value, response, solution.iterations)


@dataclass(frozen=True, eq=False)
class Jacobian:
    """J of x ↦ scale ∘ data(unit · (x[0] + j x[1])), for real x of shape (2, *mesh). No product solves anything.

    Attributes:
        fields: One per frequency.
        weights: Transmit weights, (F, T, E).
        scale: A complex factor per datum, (F, T, R): gain and mask over noise level.
        mesh: The shape of the unknown maps.
        unit: The contrast of one unit of x.
    """

    fields: Sequence[Fields]
    weights: Tensor
    scale: Tensor
    mesh: tuple[int, ...]
    unit: float = 1.0

    def __call__(self, change: Tensor) -> Tensor:
        """J change, complex, of shape (F, T, R)."""
        return torch.func.jvp(self._linearised, (self._origin,), (change,))[1]

    def adjoint(self, residual: Tensor) -> Tensor:
        """Re(Jᴴ residual), of shape (2, *mesh)."""
        return self._pullback(residual)[0]

    @cached_property
    def _origin(self) -> Tensor:
        return self.scale.real.new_zeros(2, *self.mesh)

    @cached_property
    def _pullback(self) -> Callable[[Tensor], tuple[Tensor]]:
        return torch.func.vjp(self._linearised, self._origin)[1]

    @cached_property
    def _linearised(self) -> Callable[[Tensor], Tensor]:
        """The cached data as a function of a change, with their derivative attached. Meaningful at zero only."""
        # Ranks exchange the fields here, once, and not in every product.
        terms = [(entry, entry.helmholtz.slabs(entry.sources, entry.receivers)) for entry in self.fields]
        scale, weights, unit = self.scale, self.weights, self.unit  # a cycle through self would keep the fields alive

        def data(change: Tensor) -> Tensor:
            responses = []
            for fields, slabs in terms:
                contrast = unit * torch.complex(*resample(change, fields.helmholtz.grid.shape))
                responses.append(Scattering.apply(contrast, *slabs, fields.response, fields.helmholtz))
            return scale * (weights @ torch.stack(responses))

        return data
