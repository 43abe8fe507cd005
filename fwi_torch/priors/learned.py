"""Priors made from a user's network or function: a denoiser, an energy, or a generator.

Each sees real images of shape (1, 1, z, x), or (1, 1, z, y, x) in 3D, that hold

    image = (speed - background speed) / scale + offset,

with `scale` in m/s. The defaults give the deviation from the background in m/s. For a network trained on
images from 0 to 1, `scale=400, offset=0.5` maps ±200 m/s onto that range. A model with an argument named
`progress` is told the run's, from 0 to 1.
"""

from __future__ import annotations

import functools
import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from fwi_torch.core.tensors import as_number
from fwi_torch.errors import InputError, PriorError
from fwi_torch.priors.base import Prior, PriorContext, with_smoothed_loss
from fwi_torch.priors.damping import damped, is_damped
from fwi_torch.priors.signature import PROGRESS, noise_argument, takes_progress

MULTIPLE = 32  # cells; it suits a U-Net of up to six levels


class _ImagePrior(Prior):
    def __init__(self, model: Callable[..., Tensor], scale: float, offset: float, strength: float) -> None:
        if not callable(model):
            raise InputError(f"the prior is a {type(model).__name__}; give a Prior, an nn.Module or a function")
        if inspect.isclass(model):
            raise InputError(f"the prior is the class {model.__name__}; give an instance, {model.__name__}(...)")
        scale, offset, strength = map(as_number, (scale, offset, strength))
        for name, value in (("scale", scale), ("strength", strength)):
            if not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"prior.{name} is {value!r}; give a positive number")
        if not (isinstance(offset, int | float) and math.isfinite(offset)):
            raise InputError(f"prior.offset is {offset!r}; give a number")
        self.model, self.scale, self.offset, self.stiffness = model, scale, offset, strength**-2
        self._takes_progress = takes_progress(model)

    @property
    def name(self) -> str:
        model = self.model.func if isinstance(self.model, functools.partial) else self.model
        return f"{type(self).__name__}({getattr(model, '__name__', type(model).__name__)})"

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        if context._is_unrolled and values.requires_grad:
            raise InputError(f"no gradient passes the prior {self.name}; give a Denoiser, or use torch.no_grad()")
        with _evaluating(self.model, values.device), torch.enable_grad():
            return with_smoothed_loss(self._clean(values[:1], context).detach(), values)

    @abstractmethod
    def _clean(self, values: Tensor, context: PriorContext) -> Tensor:
        """The proximal map of the speed's channel."""

    def _image(self, values: Tensor, context: PriorContext) -> Tensor:
        """What the model sees of the speed's channel, in the model's precision."""
        background = context.background_speed
        speed = background * (1 - 2 * (values + context.reference) / background).clamp_min(1e-2).rsqrt()
        own = [*self.model.parameters(), *self.model.buffers()] if isinstance(self.model, nn.Module) else []
        dtype = next(tensor.dtype for tensor in [*own, values] if tensor.is_floating_point())
        return ((speed - background) / self.scale + self.offset)[None].to(dtype)

    def _values(self, image: object, like: Tensor, context: PriorContext) -> Tensor:
        """The inverse of `_image`, for whatever the model returned."""
        deviation = (self._checked(image, (1, *like.shape))[0].to(like) - self.offset) * self.scale
        ratio = (1 + deviation / context.background_speed).clamp(0.1, 10)
        return context.background_speed / 2 * (1 - ratio**-2) - context.reference

    def _noise(self, context: PriorContext) -> float:
        """In m/s."""
        return context.level / math.sqrt(self.stiffness)

    def _keywords(self, context: PriorContext) -> dict[str, float]:
        return {PROGRESS: context.progress} if self._takes_progress else {}

    def _checked(self, output: object, shape: tuple[int, ...]) -> Tensor:
        if not isinstance(output, Tensor) or output.shape != shape or output.is_complex():
            found = f"{output.dtype} of shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output)
            raise PriorError(f"the prior {self.name} returned {found}; it must return a real {shape}")
        # At once, since an iteration later the NaN has reached every other prior too.
        if not output.isfinite().all():
            raise PriorError(f"the prior {self.name} returned NaN or infinite values; check its scale and weights")
        return output


class Denoiser(_ImagePrior):
    """Plug-and-play: `model(image)` or `model(image, sigma)` takes the place of the proximal map.

    Args:
        model: Maps an image to one of the same shape. It gets the noise level, in the image's unit, if it has a
            second required argument or one named `sigma`, `noise_level` or `ths`.
        scale: The m/s in one unit of the image.
        offset: The image's value for the background.
        strength: The noise that the model is asked to remove, in multiples of the measured speckle level.
        blend: The share of the model's correction that is applied. ADMM needs a firmly non-expansive map, and at
            0.5 any non-expansive model gives one. Trained networks often diverge at 1, which suits a true
            proximal map or a projection. Below 1, a model under which ADMM diverges is also damped, with a warning.
        noise: For a diffusion model, a schedule: a function from the run's progress to a deviation in m/s. Seeded
            white noise of that size is added to the model's input, and is part of the level that the model is told.
    """

    def __init__(
        self,
        model: Callable[..., Tensor],
        scale: float = 1.0,
        offset: float = 0.0,
        strength: float = 5.0,
        blend: float = 0.5,
        noise: Callable[[float], float] | None = None,
    ) -> None:
        super().__init__(model, scale, offset, strength)
        if not (isinstance(blend := as_number(blend), int | float) and 0 < blend <= 1):
            raise InputError(f"prior.blend is {blend!r}; give a number above 0 and at most 1")
        if noise is not None and not callable(noise):
            raise InputError(f"the prior's noise is {noise!r}; give a function from the progress, 0 to 1, to m/s")
        self.blend, self.noise, self._noise_argument = blend, noise, noise_argument(model)
        for progress in (0.0, 1.0):
            self._added_noise(progress)  # a bad schedule fails before the run

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        if context._is_unrolled:  # the model is in training, so it keeps its mode and its graph, and is not damped
            return with_smoothed_loss(self._blended(values[:1], context), values)
        return super().proximal(values, context)

    def _clean(self, values: Tensor, context: PriorContext) -> Tensor:
        with _frozen(self.model):  # only a denoiser that takes gradients itself should leave a graph
            cleaned = self._blended(values, context).detach()
        is_noisy = self._added_noise(context.progress) > 0
        return cleaned if self.blend == 1 else damped(values, cleaned, context, noisy=is_noisy)

    def _blended(self, values: Tensor, context: PriorContext) -> Tensor:
        image, added = self._image(values, context), self._added_noise(context.progress)
        if added:
            image = image + added / self.scale * _white_noise(image, context.memory)
        noise, keywords = math.hypot(self._noise(context), added) / self.scale, self._keywords(context)

        def call(image: Tensor) -> Tensor:
            if (argument := self._noise_argument) is None:
                return self.model(image, **keywords)
            if argument.kind is argument.POSITIONAL_ONLY:
                return self.model(image, noise, **keywords)
            return self.model(image, **{argument.name: noise}, **keywords)

        cleaned = _padded_if_need_be(call, image, context.memory)
        return values.lerp(self._values(cleaned, values, context), self.blend)

    def _added_noise(self, progress: float) -> float:
        """In m/s."""
        added = 0.0 if self.noise is None else as_number(self.noise(progress))
        if not (isinstance(added, int | float) and 0 <= added < math.inf):
            raise InputError(f"the prior's noise is {added!r} at a progress of {progress:g}; return 0 or more m/s")
        return added

    def _warnings(self, memory: dict[str, Tensor]) -> tuple[str, ...]:
        warning = (
            f"the prior {self.name} began to diverge and was damped, so it filled in less of what the data cannot "
            "see; check its scale and its training, or add TV"
        )
        return (warning,) * is_damped(memory)


class Energy(_ImagePrior):
    """A differentiable penalty: `model(image)` is its negative log-probability, and L-BFGS finds the proximal map.

    `scale`, `offset` and `strength` are as for `Denoiser`; here `strength` changes only the speed of convergence.
    `steps` is the number of L-BFGS iterations in each ADMM iteration.
    """

    def __init__(
        self,
        model: Callable[..., Tensor],
        scale: float = 1.0,
        offset: float = 0.0,
        strength: float = 5.0,
        steps: int = 5,
    ) -> None:
        super().__init__(model, scale, offset, strength)
        self.steps = _checked_steps(steps)

    def _clean(self, values: Tensor, context: PriorContext) -> Tensor:
        noise = self._noise(context)

        def objective(change: Tensor) -> Tensor:
            energy = self.model(self._image(values + noise * change, context), **self._keywords(context))
            if not isinstance(energy, Tensor) or energy.numel() != 1 or not energy.isfinite().all():
                raise PriorError(f"the prior {self.name} must return one finite number, as a tensor")
            if change.requires_grad and not energy.requires_grad:
                raise PriorError(f"the prior {self.name} has no gradient; compute it from the image with torch")
            return energy.sum() + 0.5 * change.square().sum()

        # From call to call a weak energy keeps its correction, and a strong one keeps its answer.
        starts = [torch.zeros_like(values)]
        if "change" in context.memory:
            starts = [context.memory["change"], (context.memory["cleaned"] - values) / noise]
        with torch.no_grad():
            change = min(starts, key=lambda start: objective(start).item()).clone()
        _minimise(lambda: objective(change), [change], self.steps)
        context.memory.update(change=change.detach(), cleaned=values + noise * change.detach())
        return context.memory["cleaned"]


class Generator(_ImagePrior):
    """The image is `model()`, and the model's trainable parameters are the unknown.

    The proximal map projects onto the generator's range, by `steps` L-BFGS iterations from the last parameters.
    The model's own parameters stay as they are, and the fitted ones come back as the result's `parameters`.
    Its output is interpolated to the mesh, so it may have any size.
    `scale`, `offset` and `strength` are as for `Denoiser`.
    """

    def __init__(
        self, model: nn.Module, scale: float = 1.0, offset: float = 0.0, strength: float = 5.0, steps: int = 5
    ) -> None:
        super().__init__(model, scale, offset, strength)
        if not isinstance(model, nn.Module) or not any(value.requires_grad for value in model.parameters()):
            raise InputError("a generator must be an nn.Module with trainable parameters")
        self.module, self.steps = model, _checked_steps(steps)

    def _clean(self, values: Tensor, context: PriorContext) -> Tensor:
        trainable = {name: value for name, value in self.module.named_parameters() if value.requires_grad}
        unknown = {
            name: context.memory.get(name, value).detach().clone(memory_format=torch.contiguous_format)
            for name, value in trainable.items()
        }

        def generate() -> Tensor:
            output = torch.func.functional_call(self.module, unknown, (), self._keywords(context))
            if isinstance(output, Tensor) and output.ndim == values.ndim + 1 and not output.is_complex():
                mode = "bilinear" if output.ndim == 4 else "trilinear"
                output = nn.functional.interpolate(output, values.shape[1:], mode=mode)
            return self._values(output, values, context)

        _minimise(lambda: ((generate() - values) / self._noise(context)).square().sum(), unknown.values(), self.steps)
        context.memory.update({name: value.detach() for name, value in unknown.items()})
        return generate()

    def _fitted(self, memory: dict[str, Tensor]) -> dict[str, Tensor]:
        return dict(memory)


def _padded_if_need_be(call: Callable[[Tensor], Tensor], image: Tensor, memory: dict[str, Tensor]) -> Tensor:
    """The mesh's size is arbitrary, and many networks fail on one that they cannot halve several times."""

    def padded() -> Tensor:
        margins = [margin for length in reversed(image.shape[2:]) for margin in (0, -length % MULTIPLE)]
        return call(nn.functional.pad(image, margins, "replicate"))[tuple(slice(length) for length in image.shape)]

    if "padded" in memory:
        return padded()
    try:
        return call(image)
    except (RuntimeError, ValueError, AssertionError) as error:
        try:
            cleaned = padded()
        except Exception:
            raise error from None
    memory["padded"] = image.new_ones(())
    return cleaned


def _white_noise(like: Tensor, memory: dict[str, Tensor]) -> Tensor:
    """Seeded by the count of draws, so that a resumed run and every rank get the same."""
    memory["draws"] = memory.get("draws", torch.zeros((), dtype=torch.int64, device="cpu")) + 1
    generator = torch.Generator().manual_seed(int(memory["draws"]))
    return torch.randn(like.shape, generator=generator, device="cpu").to(like)


def _checked_steps(steps: int) -> int:
    if not isinstance(steps := as_number(steps), int) or steps < 1:
        raise InputError(f"prior.steps is {steps!r}; give a positive whole number")
    return steps


@contextmanager
def _evaluating(model: Callable[..., Tensor], device: torch.device) -> Iterator[None]:
    """Afterwards each layer of a module gets its own mode back, so that frozen ones stay frozen."""
    modes = []
    if isinstance(model, nn.Module):
        modes = [(layer, layer.training) for layer in model.modules()]
        model.to(device).eval()
    try:
        yield
    finally:
        for layer, training in modes:
            layer.training = training


@contextmanager
def _frozen(model: Callable[..., Tensor]) -> Iterator[None]:
    trainable = [value for value in model.parameters() if value.requires_grad] if isinstance(model, nn.Module) else []
    try:
        for value in trainable:
            value.requires_grad_(False)
        yield
    finally:
        for value in trainable:
            value.requires_grad_(True)


def _minimise(objective: Callable[[], Tensor], variables: Iterable[Tensor], steps: int) -> None:
    leaves = [variable.requires_grad_() for variable in variables]
    optimiser = torch.optim.LBFGS(leaves, max_iter=steps, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimiser.zero_grad()
        value = objective()
        value.backward(inputs=leaves)
        return value.detach()

    optimiser.step(closure)
