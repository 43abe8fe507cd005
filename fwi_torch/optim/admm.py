"""The ADMM iteration of `admm_gauss_newton`, with its state, for a Gauss-Newton loop of the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fwi_torch.core.medium import Background, check_speed
from fwi_torch.core.tensors import as_number, as_tensor
from fwi_torch.errors import InputError
from fwi_torch.linalg.spectral import dst, dst_wavenumbers, idst
from fwi_torch.optim.admm_gauss_newton import Regularisation, Split, iterate
from fwi_torch.parallel.sharding import sharded_over
from fwi_torch.priors.base import Prior, PriorContext, checked_proximal
from fwi_torch.priors.learned import Denoiser

PriorLike = Prior | Callable[..., Tensor]


class ADMM:
    """Minimises a misfit + Σ R_i(K_i m) + γ/2 |m - m₀|², one Gauss-Newton step at a time, as `invert` does.

    It keeps the image m, each prior's split variable g_i = K_i m and its dual. The data's side is yours: `step` takes a
    function that solves (JᴴJ + P) δ = Jᴴ r + rhs, where P = γ + Σ ρ_i K_iᵀ K_i is `penalty`. The misfit is ½ |r|²,
    with r in units of the noise. Gradients pass through every update, so use `torch.no_grad()` if you need none.

    Args:
        prior: A `Prior`, a module or function that is taken as a `Denoiser`, or a list of these.
        start: m₀, real, of shape (channels, *mesh). As for `Prior`, it holds the contrast times -c0/2, in m/s.
        level: In m/s, as `PriorContext` has it. ρ_i is the prior's stiffness over its square.
        reference_weight: γ times the squared level.
        background_speed: c0 in m/s, from which a network's image is made.
        batched: Whether every image has a first axis of separate media.

    Attributes:
        image: m, after the latest step.
    """

    def __init__(
        self,
        prior: PriorLike | Sequence[PriorLike],
        start: Tensor,
        *,
        level: float,
        reference_weight: float | Tensor = 1e-5,
        background_speed: float = Background.speed,
        batched: bool = False,
    ) -> None:
        start, level, background_speed = as_tensor(start), positive("level", level), as_number(background_speed)
        if start.ndim - batched not in (3, 4) or start.is_complex() or not start.numel():
            axes = "(media, channels, *mesh)" if batched else "(channels, *mesh)"
            raise InputError(f"start has shape {tuple(start.shape)}; give real values, {axes}, on a 2D or 3D mesh")
        weight = as_tensor(reference_weight)
        if weight.ndim or not 0 <= weight.detach() < math.inf:
            raise InputError(f"reference_weight is {reference_weight}; give one number, zero or more")
        check_speed("background_speed", background_speed)
        self.image = start.to(torch.promote_types(start.dtype, torch.float32))
        self._mesh, self._splits = self.image.shape[1 + batched :], list[Split]()
        self._priors = [_Each(own) for own in as_priors(prior)]
        self._terms = Regularisation(self._priors, self._media(self.image), weight.to(self.image))
        self._context = PriorContext(level, self.image.new_zeros(self._mesh), background_speed, _is_unrolled=True)
        self._progress = 0.0

    @property
    def spectrum(self) -> Tensor:
        """The eigenvalues of P in the basis of the discrete sine transform (DST-I), of shape (*mesh)."""
        return self._terms.spectrum(dst_wavenumbers(self._mesh, self.image)).view(self._mesh) / self._context.level**2

    def penalty(self, change: Tensor) -> Tensor:
        """P change, for a change of the image's shape."""
        return idst(self.spectrum.flatten() * dst(change, self._mesh), self._mesh)

    def step(
        self, solve: Callable[[Tensor], Tensor], updates: int = 1, relaxation: float = 1.0, progress: float = 1.0
    ) -> Tensor:
        """Update m, then each g_i and its dual, at one linearisation. It returns the new image.

        Args:
            solve: rhs ↦ δ, with (JᴴJ + P) δ = Jᴴ r + rhs. J and r are those at `image`, and δ leads from there.
            updates: The paper makes one. More converge at each linearisation, and solve no waves.
            relaxation: Between 0 and 2. With many updates, 1.6 converges faster.
            progress: Of the whole run by the end of this step, from 0 to 1, for priors that follow a schedule.
        """
        updates, relaxation = whole("updates", updates), positive("relaxation", relaxation, below=2)
        if not self._progress <= (progress := as_number(progress)) <= 1:
            raise InputError(f"progress is {progress}; give a value from the last one, {self._progress:g}, up to 1")
        for prior in self._priors:
            prior.span = self._progress, progress
        step = _Step(solve, self.image, self.penalty(self.image), self._context)
        found, _ = iterate(lambda _: step, self._terms, self._media(self.image), self._splits, updates, relaxation)
        self.image, self._splits, self._progress = found.image.view_as(self.image), found.splits, progress
        return self.image

    def _media(self, image: Tensor) -> Tensor:
        return image.reshape(-1, *image.shape[-len(self._mesh) - 1 :])


def as_priors(given: PriorLike | Sequence[PriorLike]) -> list[Prior]:
    """Each entry as a `Prior`."""
    entries = given if isinstance(given, Sequence) else [given]
    return [entry if isinstance(entry, Prior) else Denoiser(entry) for entry in entries]


def positive(name: str, value: float, below: float = math.inf) -> float:
    """A setting as a Python number, once it is sure to lie above zero."""
    if not (isinstance(value := as_number(value), int | float) and 0 < value < below):
        raise InputError(f"{name} is {value!r}; give a positive number" + f" below {below:g}" * (below < math.inf))
    return value


def whole(name: str, value: int, least: int = 1) -> int:
    """A count as a Python number, once it is sure to be one."""
    if not isinstance(value := as_number(value), int) or value < least:
        raise InputError(f"{name} is {value!r}; give a whole number, {least} or more")
    return value


@dataclass(frozen=True, eq=False)
class _Step:
    """The user's solve as a `LinearStep`, whose rhs is in units of 1 / level² and whose answer is the new image."""

    change: Callable[[Tensor], Tensor]
    image: Tensor
    penalty: Tensor
    told: PriorContext

    def solve(self, rhs: Tensor) -> Tensor:
        change = self.change(rhs.view_as(self.image) / self.told.level**2 - self.penalty)
        if not isinstance(change, Tensor) or change.shape != self.image.shape or change.is_complex():
            raise InputError(f"solve must return a real change of the image's shape, {tuple(self.image.shape)}")
        return (self.image + change).reshape_as(rhs)

    def context(self, update: int) -> PriorContext:
        return replace(self.told, iteration=update)


class _Each(Prior):
    """A prior on each medium of a batch, with a memory for each. Its progress runs over the `span` of a step."""

    _built_in = True  # the prior within is checked

    def __init__(self, prior: Prior) -> None:
        self._prior, self._memories, self.span = prior, dict[int, dict[str, Tensor]](), (0.0, 1.0)
        self.stiffness = prior.stiffness

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        context = replace(context, progress=self.span[1] - (self.span[1] - self.span[0]) * (1 - context.progress))
        contexts = [replace(context, memory=self._memories.setdefault(index, {})) for index in range(len(values))]
        with sharded_over("none"):
            return torch.stack([checked_proximal(self._prior, *own) for own in zip(values, contexts, strict=True)])

    def split(self, image: Tensor) -> Tensor:
        return torch.stack([self._prior.split(own) for own in image])

    def merge(self, values: Tensor) -> Tensor:
        return torch.stack([self._prior.merge(own) for own in values])

    def spectrum(self, wavenumbers: Tensor) -> Tensor:
        return self._prior.spectrum(wavenumbers)
