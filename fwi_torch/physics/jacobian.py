"""The forward operator linearised about one contrast, with products through `torch.func`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fwi_torch.linalg.products import is_differentiated
from fwi_torch.parallel.sharding import Shards
from fwi_torch.physics.autograd import FieldSolve, Scattering
from fwi_torch.physics.density import local_contrast
from fwi_torch.physics.helmholtz import Helmholtz
from fwi_torch.physics.mixtures import MOST_SENT, sent_mixtures
from fwi_torch.physics.pairing import Pairing
from fwi_torch.physics.small_change import AtNoChange, SmallChange
from fwi_torch.physics.unknowns import NAMES


@dataclass(frozen=True, eq=False)
class Fields:
    """One frequency solved at one contrast.

    Attributes:
        helmholtz: The equation.
        sources: The total fields of this rank's sources, or their slab.
        receivers: The same tensor, or the slab of older fields for the hybrid Jacobian.
        response: S, of shape (E, E).
        iterations: Operator products that the solve took.
        slab: That of the sources, if the solve has made it.
        contrast: On the equation's grid, likewise.
    """

    helmholtz: Helmholtz
    sources: Tensor
    receivers: Tensor
    response: Tensor
    iterations: int
    slab: Tensor | None = None
    contrast: Tensor | None = None

    @classmethod
    def solve(
        cls, helmholtz: Helmholtz, contrast: Tensor, guess: Tensor | None = None, log_density: Tensor | None = None
    ) -> Fields:
        """Solve at a complex contrast on any grid over the domain, from the fields in `guess`. It is differentiable.

        On one rank, the contrast may have further axes of media in front, which all the results then have.
        """
        local = local_contrast(contrast, log_density, helmholtz.grid, helmholtz.wavenumber)
        fields, remainder = FieldSolve.apply(local, helmholtz.incident, helmholtz, guess)
        del guess  # it makes room for the slabs
        slab = helmholtz.pairing.slab(fields.detach())
        # Ranks keep the slab alone, unless a derivative must lead back to the solve.
        fields = fields if helmholtz.shards.size == 1 or is_differentiated(fields) else slab
        response = helmholtz.response(local.detach(), slab, remainder)
        return cls(helmholtz, fields, fields, response, helmholtz.iterations, slab, local.detach())

    def shrinking(self) -> Tensor:
        """∂S/∂ln s (E, E), for a probe that is smaller by s. By reciprocity it needs no solve."""
        assert self.contrast is not None
        moved = self.helmholtz.pairing.heard(self.helmholtz.shrinking, self.contrast, self.slabs[0])
        return moved + moved.T

    @cached_property
    def slabs(self) -> tuple[Tensor, Tensor]:
        """Those of the sources and of the receivers. Ranks exchange the fields once, and not in every product."""
        sources = self.helmholtz.pairing.slab(self.sources) if self.slab is None else self.slab
        return sources, sources if self.receivers is self.sources else self.helmholtz.pairing.slab(self.receivers)


def scattered(contrast: Tensor, log_density: Tensor | None, fields: Fields) -> Tensor:
    """S (E, E), with its derivatives, from the fields solved at a contrast."""
    equation = fields.helmholtz
    local = local_contrast(contrast, log_density, equation.grid, equation.wavenumber)
    return Scattering.apply(local, fields.sources, fields.receivers, fields.response, equation.pairing)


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
        narrows: Whether many products will follow. They then pair only the mixtures of sources that the transmits
            send, whose fields cost half a product to make, and are kept.
    """

    fields: Sequence[Fields]
    weights: Tensor
    scale: Tensor
    mesh: tuple[int, ...]
    unit: float = 1.0
    density_ratio: float | None = None
    narrows: bool = False

    def __call__(self, change: Tensor) -> Tensor:
        """J change, complex, of shape (F, T, R)."""
        responses = torch.func.jvp(self._linearised, (self._origin,), (change,))[1]
        return self.scale * self.weights.bmm(self.shards.sum(responses))

    def adjoint(self, residual: Tensor) -> Tensor:
        """Re(Jᴴ residual), of shape (unknowns, *mesh)."""
        return self._pullback(self.weights.mH.bmm(self.scale.conj() * residual))[0]

    @property
    def shards(self) -> Shards:
        return self.fields[0].helmholtz.shards

    @cached_property
    def _origin(self) -> Tensor:
        return self.scale.real.new_zeros(len(NAMES), *self.mesh)

    @cached_property
    def _pullback(self) -> Callable[[Tensor], tuple[Tensor]]:
        return torch.func.vjp(self._linearised, self._origin)[1]

    @cached_property
    def _linearised(self) -> Callable[[Tensor], Tensor]:
        """S (F, E, E) as a function of a change, meaningful at zero only. Its tangents cover this rank's cells."""
        equations = [own.helmholtz for own in self.fields]
        small = SmallChange(equations, self.mesh, self.unit, self.density_ratio, self._origin)
        # A cycle through self would keep the fields alive.
        sent = sent_mixtures(self.weights, self.shards) if self.narrows else [None] * len(self.fields)
        fixed = [_factors(*own) for own in zip(self.fields, sent, strict=True)]

        def responses(change: Tensor) -> Tensor:
            contrasts = AtNoChange.apply(change, small)
            return torch.stack([Scattering.apply(local, *rest) for local, rest in zip(contrasts, fixed, strict=True)])

        return responses


def _factors(fields: Fields, sent: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Pairing]:
    """The constant arguments of `Scattering` on this rank's cells, with the `sent` mixtures if those are fewer."""
    (sources, receivers), pairing = fields.slabs, fields.helmholtz.pairing.partial
    if sent is None or sent.shape[1] > MOST_SENT * len(sources):
        return sources, receivers, fields.response, pairing
    mixing = sent.mH if pairing.mixtures is None else sent.mH @ pairing.mixtures
    return mixing @ sources, receivers, fields.response, replace(pairing, sent=sent)
