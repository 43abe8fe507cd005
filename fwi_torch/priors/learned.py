"""Priors made from a user's network or function: a denoiser, an energy, or a generator.

Each sees real images of shape (1, 1, z, x), or (1, 1, z, y, x) in 3D, that hold

    image = (speed - background speed) / scale + offset,

with `scale` in m/s. The defaults give the deviation from the background in m/s. For a network trained on
images from 0 to 1, `scale=400, offset=0.5` maps ±200 m/s onto that range.
"""

from __future__ import annotations

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from fwi_torch.errors import InputError, PriorError
from fwi_torch.priors.base import Prior, PriorContext

NOISE_ARGUMENTS = ("sigma", "noise_level")


class _ImagePrior(Prior):
    def __init__(self, model: Callable[..., Tensor], scale: float, offset: float, strength: float) -> None:
        if not callable(model):
            raise InputError(f"the prior is a {type(model).__name__}; give a Prior, an nn.Module or a function")
        for name, value in (("scale", scale), ("strength", strength)):
            if not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"prior.{name} is {value!r}; give a positive number")
        self.model, self.scale, self.offset, self.stiffness = model, scale, offset, strength**-2

    @property
    def name(self) -> str:
        return f"{type(self).__name__}({getattr(self.model, '__name__', type(self.model).__name__)})"

    def proximal(self, values: Tensor, context: PriorContext) -> Tensor:
        background = context.background_speed
        speed = background * (1 - 2 * (values[0] + context.reference) / background).clamp_min(1e-2).rsqrt()
        image = ((speed - background) / self.scale + self.offset)[None, None]
        if not isinstance(self.model, nn.Module):
            cleaned = self._clean(image, context)
        else:
            like = next(self.model.to(values.device).parameters(), values)
            training = self.model.training
            try:
                self.model.eval()
                cleaned = self._clean(image.to(like.dtype), context)
            finally:
                self.model.train(training)
        deviation = (self._checked(cleaned, image).detach()[0].to(values) - self.offset) * self.scale
        ratio = (1 + deviation / background).clamp(0.1, 10).where(deviation.isfinite(), torch.nan)
        return torch.cat([background / 2 * (1 - ratio**-2) - context.reference, values[1:]])

    @abstractmethod
    def _clean(self, image: Tensor, context: PriorContext) -> Tensor: ...

    def _noise(self, context: PriorContext) -> float:
        return context.level / math.sqrt(self.stiffness) / self.scale

    def _checked(self, output: object, image: Tensor) -> Tensor:
        if not isinstance(output, Tensor) or output.shape != image.shape or output.is_complex():
            found = f"{output.dtype} of shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output)
            raise PriorError(f"the prior {self.name} returned {found}; it must return a real {tuple(image.shape)}")
        return output


class Denoiser(_ImagePrior):
    """Plug-and-play: `model(image)` or `model(image, sigma)` takes the place of the proximal map.

    Args:
        model: Maps an image to one of the same shape. It gets the noise level, in the image's unit, if it has a
            second required argument or one named `sigma` or `noise_level`.
        scale: The m/s in one unit of the image.
        offset: The image's value for the background.
        strength: The noise that the model is asked to remove, in multiples of the measured speckle level.
    """

    def __init__(
        self, model: Callable[..., Tensor], scale: float = 1.0, offset: float = 0.0, strength: float = 5.0
    ) -> None:
        super().__init__(model, scale, offset, strength)
        try:
            arguments = list(inspect.signature(getattr(model, "forward", model)).parameters.values())[1:]
        except ValueError:  # a builtin
            arguments = []
        plain = [entry for entry in arguments if entry.kind not in (entry.VAR_POSITIONAL, entry.VAR_KEYWORD)]
        self._noise_argument = next((a for a in plain if a.name in NOISE_ARGUMENTS or a.default is a.empty), None)

    def _clean(self, image: Tensor, context: PriorContext) -> Tensor:
        if (argument := self._noise_argument) is None:
            return self.model(image)
        if argument.kind is argument.POSITIONAL_ONLY:
            return self.model(image, self._noise(context))
        return self.model(image, **{argument.name: self._noise(context)})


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
        self.steps = steps

    def _clean(self, image: Tensor, context: PriorContext) -> Tensor:
        noise = self._noise(context)
        change = context.memory.get("change", torch.zeros_like(image)).clone()

        def objective() -> Tensor:
            energy = self.model(image + noise * change)
            if not isinstance(energy, Tensor) or energy.numel() != 1 or not energy.isfinite().all():
                raise PriorError(f"the prior {self.name} must return one finite number, as a tensor")
            return energy.sum() + 0.5 * change.square().sum()

        _minimise(objective, [change], self.steps)
        context.memory["change"] = change.detach()
        return image + noise * change


class Generator(_ImagePrior):
    """The image is `model()`, and the model's trainable parameters are the unknown.

    The proximal map projects onto the generator's range, by `steps` L-BFGS iterations from the last parameters.
    The model's own parameters stay as they are. Its output is interpolated to the mesh, so it may have any size.
    `scale`, `offset` and `strength` are as for `Denoiser`.
    """

    def __init__(
        self, model: nn.Module, scale: float = 1.0, offset: float = 0.0, strength: float = 5.0, steps: int = 5
    ) -> None:
        super().__init__(model, scale, offset, strength)
        if not isinstance(model, nn.Module) or not any(value.requires_grad for value in model.parameters()):
            raise InputError("a generator must be an nn.Module with trainable parameters")
        self.module, self.steps = model, steps

    def _clean(self, image: Tensor, context: PriorContext) -> Tensor:
        trainable = {name: value for name, value in self.module.named_parameters() if value.requires_grad}
        unknown = {name: context.memory.get(name, value).detach().clone() for name, value in trainable.items()}

        def generate() -> Tensor:
            output = torch.func.functional_call(self.module, unknown, ())
            if isinstance(output, Tensor) and output.ndim == image.ndim and not output.is_complex():
                mode = "bilinear" if image.ndim == 4 else "trilinear"
                output = nn.functional.interpolate(output, image.shape[2:], mode=mode)
            return self._checked(output, image)

        _minimise(lambda: ((generate() - image) / self._noise(context)).square().sum(), unknown.values(), self.steps)
        context.memory.update({name: value.detach() for name, value in unknown.items()})
        return generate()


def _minimise(objective: Callable[[], Tensor], variables: Iterable[Tensor], steps: int) -> None:
    leaves = [variable.requires_grad_() for variable in variables]
    optimiser = torch.optim.LBFGS(leaves, max_iter=steps, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimiser.zero_grad()
        value = objective()
        value.backward(inputs=leaves)
        return value.detach()

    optimiser.step(closure)
