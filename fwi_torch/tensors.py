"""Tensors that do not depend on PyTorch's global state: the default device, inference mode and `torch.func`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor


def as_tensor(values: object) -> Tensor:
    """A tensor as it is; anything else as a copy on the CPU, whatever its strides and byte order."""
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))


def phasor(phase: Tensor, magnitude: Tensor | float = 1.0) -> Tensor:
    """magnitude · exp(j phase). On a CPU it is several times faster than `torch.polar` or a complex `exp`."""
    return torch.complex(magnitude * phase.cos(), magnitude * phase.sin())


@contextmanager
def making_constants() -> Iterator[None]:
    """For tensors that are cached. Made inside a transform or inference mode, they would fail outside it."""
    with torch._C._DisableFuncTorch(), torch.inference_mode(False), torch.no_grad():
        yield
