"""The interface behind which every prior sits."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from fwi_torch.errors import FwiError, PriorError
from fwi_torch.linalg.spectral import smooth
from fwi_torch.parallel.sharding import Shards
from fwi_torch.priors.run import in_run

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
        memory: Tensors that the prior keeps through the run, and over a resume. When the mesh changes, those whose
            shape ends in the mesh are carried onto the new one.
        progress: Of the run, from 0 to 1. It never falls, and is 1 by the run's last call.
    """

    level: float
    reference: Tensor
    background_speed: float
    iteration: int = 0
    memory: dict[str, Tensor] = field(default_factory=dict)
    progress: float = 0.0
    _is_unrolled: bool = field(default=False, repr=False)  # gradients must pass, and each rank works alone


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
        """The eigenvalues (N,) of KᵀK for the DST modes with these wavenumbers (ndim, N), in radians per cell."""
        return torch.ones_like(wavenumbers[0])

    def _warnings(self, memory: dict[str, Tensor]) -> tuple[str, ...]:
        """What a run that has left this memory must warn of."""
        return ()

    def _fitted(self, memory: dict[str, Tensor]) -> dict[str, Tensor]:
        """The entries of the memory that come back as the result's `parameters`."""
        return {}


class _AtLevel(Prior):
    """A prior whose level is `ratio` times that of the fit. Its penalty ρ falls with the square."""

    _built_in = True  # the prior within is checked

    def __init__(self, prior: Prior, ratio: float) -> None:
        self._prior, self._ratio, self.stiffness = prior, ratio, prior.stiffness / ratio**2

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        return checked_proximal(self._prior, values, replace(context, level=self._ratio * context.level))

    def split(self, image: Tensor) -> Tensor:
        return self._prior.split(image)

    def merge(self, values: Tensor) -> Tensor:
        return self._prior.merge(values)

    def spectrum(self, wavenumbers: Tensor) -> Tensor:
        return self._prior.spectrum(wavenumbers)


def at_measured_level(priors: Sequence[Prior], hessian: Tensor, level: float) -> list[Prior]:
    """For a fit whose own priors work at a fixed `level` in m/s, give a user's the level that the data have.

    That is the deviation 1 / √H_ii that the noise leaves in one cell when the others are known, for the mean H_ii
    of the misfit's `hessian` (N, N).
    """
    if all(prior._built_in for prior in priors):
        return list(priors)
    ratio = Shards.current().largest(float(hessian.diagonal().mean().rsqrt())) / level
    return [prior if prior._built_in else _AtLevel(prior, ratio) for prior in priors]


def checked_proximal(prior: Prior, point: Tensor, context: PriorContext) -> Tensor:
    """The prior's proximal map. For a user's, it is rank 0's on all ranks, and any failure is a `PriorError` on all."""
    if prior._built_in:
        return prior.proximal(point, context)
    if context._is_unrolled:
        return _users_proximal(prior, point, context)
    shards = Shards.current()
    with shards.together(), torch.enable_grad():  # a denoiser may take gradients inside
        value = _users_proximal(prior, point, in_run(prior, point, context))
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
