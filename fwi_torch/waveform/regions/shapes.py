"""A region: a lesion or an interface, with its parameters."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from fwi_torch.parallel.serialisation import storable
from fwi_torch.waveform.regions.interface import Interface
from fwi_torch.waveform.regions.lesion import Lesion

Kind = Lesion | Interface


@storable
class Region(NamedTuple):
    """One region: its kind, its parameters (1, P), and the imaginary part of its contrast, which is its loss."""

    kind: Kind
    values: Tensor
    loss: float = 0.0

    @property
    def strength(self) -> float:
        """The largest of its amplitudes, in typical contrasts."""
        return float(self.kind.strength(self.values))

    def with_lobes(self) -> Region:
        """The same region, with every parameter that its kind has."""
        return self._replace(values=self.kind.with_lobes(self.values)) if isinstance(self.kind, Lesion) else self


def lesions_among(regions: Iterable[Region]) -> list[Region]:
    return [region for region in regions if isinstance(region.kind, Lesion)]


def interfaces_among(regions: Iterable[Region]) -> list[Region]:
    return [region for region in regions if isinstance(region.kind, Interface)]
