"""Everything in a medium but its speckle, by a few hundred parameters: what the learned steps refine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fwi_torch.physics.unknowns import stacked
from fwi_torch.waveform.model import TYPICAL_CONTRAST, Model
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.regions.drawing import capsule, cover, draw, extent, slopes
from fwi_torch.waveform.regions.lesion import Lesion
from fwi_torch.waveform.regions.prior import joint_prior
from fwi_torch.waveform.regions.shapes import Region


@dataclass(frozen=True, eq=False)
class Structure:
    """The medium is regions + share · image + (1 - cover) · blobs, with a loss in each region and in each capsule.

    Attributes:
        problem: Gives the units.
        regions: The layers and lesions.
        image: What the other priors drew, (*mesh). The data set its share.
        amounts: In float64, each believed standard normal: the image's share, and the regions' and capsules' losses.
    """

    problem: Problem
    regions: list[Region]
    image: Tensor
    amounts: Tensor

    @classmethod
    def of(cls, problem: Problem, regions: list[Region], image: Tensor) -> Structure:
        """With the whole image, the regions' own losses, and none in the capsules."""
        capsules = [0.0 for region in regions if isinstance(region.kind, Lesion)]
        amounts = [1.0, *(region.loss / problem.loss_unit for region in regions), *capsules]
        return cls(problem, regions, image, image.new_tensor(amounts, dtype=torch.float64))

    @property
    def values(self) -> Tensor:
        """The regions' parameters and then the amounts, (P,)."""
        return torch.cat([*(region.values[0] for region in self.regions), self.amounts])

    def at(self, values: Tensor) -> Structure:
        """The structure with other `values`."""
        *parts, amounts = values.split([*self._sizes, len(self.amounts)])
        losses = (amounts[1 : 1 + len(parts)] * self.problem.loss_unit).tolist()
        regions = [
            r._replace(values=v[None], loss=loss) for r, v, loss in zip(self.regions, parts, losses, strict=True)
        ]
        return replace(self, regions=regions, amounts=amounts)

    def prior(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The negative log prior of `values`, its gradient and its curvature."""
        shapes, amounts = values.split([sum(self._sizes), len(self.amounts)])
        cost, curvature = 0.5 * amounts.square().sum(), torch.ones_like(amounts).diag()
        if not self.regions:
            return cost, amounts, curvature
        own = [part[0] for part in joint_prior([r.kind for r in self.regions], self._sizes, shapes[None])]
        return cost + own[0], torch.cat([own[1], amounts]), torch.block_diag(own[2], curvature)

    @cached_property
    def cover(self) -> Tensor:
        """1 where a region hides the blobs."""
        return cover(self.regions, self.image)

    @cached_property
    def medium(self) -> Tensor:
        """Without the blobs and the starting map, (unknowns, *mesh) in m/s."""
        return self._typical * draw(self.regions, self.image) + self._beside_regions

    def slopes(self, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The derivatives by `values`: of the real part, and then of the imaginary. They suit a grid of this shape."""
        real = [self._typical * slopes(region, self.image, shape) for region in self.regions]
        extents = [self._loss * extent(region, self.image)[None] for region in self.regions]
        return torch.cat([*real, self.image[None]]), torch.cat([*extents, self._capsules])

    def put_in(self, model: Model, blobs: Tensor) -> Model:
        """The model with this structure in place of its own, and these blobs (*mesh) where no region hides them."""
        image = self._beside_regions + stacked(speed=(1 - self.cover) * blobs)
        change = self._typical * (draw(self.regions, self.image) - draw(model.regions, self.image))
        return replace(model, regions=self.regions, reference=model.reference + change, image=image)

    @property
    def _sizes(self) -> list[int]:
        return [region.values.shape[1] for region in self.regions]

    @property
    def _typical(self) -> float:
        return TYPICAL_CONTRAST * self.problem.speed

    @property
    def _loss(self) -> float:
        return self._typical * self.problem.loss_unit

    @cached_property
    def _capsules(self) -> Tensor:
        capsules = [capsule(region, self.image)[None] for region in self.regions if isinstance(region.kind, Lesion)]
        return self._loss * torch.cat([self.image[None][:0], *capsules])

    @property
    def _beside_regions(self) -> Tensor:
        amounts = self.amounts.to(self.image)
        return stacked(
            speed=amounts[0] * self.image, loss=torch.tensordot(amounts[1 + len(self.regions) :], self._capsules, 1)
        )
