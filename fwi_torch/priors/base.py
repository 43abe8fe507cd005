"""The interface behind which every prior sits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fwi_torch.errors import FwiError, PriorError
from fwi_torch.linalg.spectral import smooth
from fwi_torch.parallel.sharding import Shards

LOSS_BLUR = 1.0  # cells; enough to keep the attenuation from making echoes


@dataclass(frozen=True, eq=False)
class PriorContext:
    """What a prior may know of the inversion.

    Images hold the contrast times -c0/2, which to first order is the deviation from the background's speed in m/s.

    Attributes:
        level: The scatter of one cell, in m/s, that speckle and noise leave. Scaling by it frees a prior from the
            array, the mesh and the noise.
        reference: Regions that were fitted apart from the image, of shape (*mesh). The medium is their sum.
        background_speed: In m/s.
        iteration: Of ADMM, within this Gauss-Newton step.
        memory: Tensors that the prior keeps from call to call. They are saved in checkpoints.
    """

    level: float
    reference: Tensor
    background_speed: float
    iteration: int = 0
    memory: dict[str, Tensor] = field(default_factory=dict)


class Prior(ABC):
    """A penalty R(K u) on the image u, which ADMM meets through its proximal map.

    Images are real, of shape (channels, *mesh). Channel 0 is the speed. A second, present only with
    `method.complex_unknown`, is the imaginary part of the contrast in the same unit. A subclass writes `proximal`;
    K is the identity unless it also overrides `split`, `merge` and `spectrum`.
    """

    stiffness: float = 0.05
    """ADMM's penalty ρ times the squared level. The proximal map should remove noise of level / √stiffness."""

    proposes_regions: bool = False
    """Whether the search for layers and lesions follows, and starts from this prior's image."""

    doubts: tuple[str, ...] = ()
    """Warnings for the run."""

    _built_in = False  # checking a prior costs a GPU a round trip in every iteration

    @property
    def name(self) -> str:
        """How messages refer to this prior."""
        return type(self).__name__

    @abstractmethod
    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        """argmin over z of R(z) + ρ/2 |z - values|², with ρ = stiffness / level²."""

    def split(self, image: Tensor) -> Tensor:
        """K image."""
        return image

    def merge(self, values: Tensor) -> Tensor:
        """Kᵀ values."""
        return values

    def spectrum(self, wavenumbers: Tensor) -> Tensor:
        """The eigenvalues (N,) of KᵀK for the sines with these wavenumbers (ndim, N), in radians per cell."""
        return torch.ones_like(wavenumbers[0])


def checked_proximal(prior: Prior, point: Tensor, context: PriorContext) -> Tensor:
    """The prior's proximal map. For a user's, it is rank 0's on all ranks, and any failure is a `PriorError` on all."""
    if prior._built_in:
        return prior.proximal(point, context)
    shards = Shards.current()
    with shards.together(), torch.enable_grad():  # a denoiser may take gradients inside
        value = _users_proximal(prior, point, context)
    return shards.agree(value.detach())


def _users_proximal(prior: Prior, point: Tensor, context: PriorContext) -> Tensor:
    try:
        value = prior.proximal(point, context)
    except FwiError:
        raise
    except Exception as error:
        raise PriorError(f"the prior {prior.name} failed: {' '.join(str(error).split())}") from error
    if not isinstance(value, Tensor) or value.shape != point.shape:
        raise PriorError(f"the prior {prior.name} must return a tensor of shape {tuple(point.shape)}")
    if not value.sum().isfinite():
        raise PriorError(f"the prior {prior.name} returned NaN or infinite values; check its scale and weights")
    return value


def with_smoothed_loss(speed: Tensor, values: Tensor) -> Tensor:
    """A model's speed (1, *mesh), then the attenuation of `values` if it has one.

    A model knows nothing of attenuation, which without any prior would soak up the echoes.
    """
    return torch.cat([speed, *(smooth(loss, [LOSS_BLUR] * loss.ndim)[None] for loss in values[1:])])
