"""Tensors that do not depend on PyTorch's global state: the default device, inference mode and `torch.func`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fwi_torch.core.torch_private import is_wrapped, unwrap_once, without_transforms
from fwi_torch.errors import InputError


def as_tensor(values: object) -> Tensor:
    """A tensor as it is; anything else as a copy on the CPU, whatever its strides and byte order."""
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))


def as_number(value: Any) -> Any:
    """A NumPy scalar, or an array or tensor of one value, as a Python number. Anything else as it is."""
    if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
        raise InputError("a setting requires a gradient, but none is computed for it; detach it, or give a number")
    is_single = isinstance(value, np.generic | np.ndarray | Tensor) and math.prod(value.shape) == 1
    return value.item() if is_single else value


def hold_numbers(instance: Any, *names: str) -> None:
    """Apply `as_number` to some fields of a frozen dataclass."""
    for name in names:
        object.__setattr__(instance, name, as_number(getattr(instance, name)))


def unwrapped(values: Tensor) -> Tensor:
    """The plain tensor under those of `torch.func`. Under `vmap` it holds the whole batch."""
    while is_wrapped(values):
        values = unwrap_once(values)
    return values


@contextmanager
def full_precision() -> Iterator[None]:
    """Without autocast and TF32, whose three digits would drown an echo in the fields. Both are put back after."""
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    saved = [backend.fp32_precision for backend in backends]
    try:
        for backend, precision in zip(backends, saved, strict=True):
            backend.fp32_precision = "ieee" if precision in ("tf32", "bf16") else precision
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            yield
    finally:
        for backend, precision in zip(backends, saved, strict=True):
            backend.fp32_precision = precision


def phasor(phase: Tensor, magnitude: Tensor | float = 1.0) -> Tensor:
    """magnitude · exp(j phase). On a CPU it is several times faster than `torch.polar` or a complex `exp`."""
    return torch.complex(magnitude * phase.cos(), magnitude * phase.sin())


@contextmanager
def making_constants() -> Iterator[None]:
    """For tensors that are cached. Made inside a transform or inference mode, they would fail outside it."""
    with without_transforms(), torch.inference_mode(False), torch.no_grad():
        yield
