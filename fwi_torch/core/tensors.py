"""Tensors that do not depend on PyTorch's global state: the default device, inference mode and `torch.func`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fwi_torch.core.torch_private import is_traced, is_wrapped, unwrap_once, without_transforms
from fwi_torch.errors import InputError

_PARENTS: tuple[Any, ...] = torch.backends, torch.backends.cudnn  # the latter stands for all of CUDA
_MATMULS: tuple[Any, ...] = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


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


def refuse_tracing() -> None:
    """Raise `InputError` while `make_fx` records the operations."""
    if is_traced():
        raise InputError(
            "torch.func.linearize and torch.export cannot trace a solve, whose steps depend on the values; "
            "use ForwardOperator.linearise, and torch.func.jvp on what it returns"
        )


def unwrapped(values: Tensor) -> Tensor:
    """The plain tensor under those of `torch.func`. Under `vmap` it holds the whole batch."""
    refuse_tracing()
    while is_wrapped(values):
        values = unwrap_once(values)
    return values


def check_device(name: str, values: Tensor) -> None:
    """Refuse Apple's MPS by name. The kernels and tables are made in double precision, which it lacks."""
    if values.device.type == "mps":
        raise InputError(f"{name} is on Apple's MPS, which has no float64; give it on the CPU, with .cpu()")


@contextmanager
def full_precision() -> Iterator[None]:
    """Without autocast and TF32, whose three digits would drown an echo in the fields. Both are put back after."""
    with ExitStack() as stack:
        if any(backend.fp32_precision in ("tf32", "bf16") for backend in _MATMULS):
            stack.enter_context(_ieee_products())
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def _ieee_products() -> Iterator[None]:
    """PyTorch has an older switch beside `fp32_precision`, and refuses to read it while the two disagree."""
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # they disagree already, since the caller has used the newer one
        older = None
    # A setting of "none" reads as its parent's, so its own shows only while the parents are cleared.
    own = {}
    for level in (*_PARENTS, *_MATMULS):
        own[level], level.fp32_precision = level.fp32_precision, "none"
    for level, setting in own.items():
        level.fp32_precision = "ieee" if level in _MATMULS else setting
    try:
        if older:
            torch.set_float32_matmul_precision("highest")
        yield
    finally:
        if older:
            torch.set_float32_matmul_precision(older)
        for level in _MATMULS:
            level.fp32_precision = own[level]


def phasor(phase: Tensor, magnitude: Tensor | float = 1.0) -> Tensor:
    """magnitude · exp(j phase). On a CPU it is several times faster than `torch.polar` or a complex `exp`."""
    return torch.complex(magnitude * phase.cos(), magnitude * phase.sin())


@contextmanager
def making_constants() -> Iterator[None]:
    """For tensors that are cached. Made inside a transform or inference mode, they would fail outside it."""
    with without_transforms(), torch.inference_mode(False), torch.no_grad():
        yield
