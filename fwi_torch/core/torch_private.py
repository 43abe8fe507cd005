"""Every call into a private part of PyTorch. None has a public equivalent, so check this file on each upgrade."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_wrapped(values: Tensor) -> bool:
    """Whether a transform of `torch.func`, such as `vmap` or `jvp`, has wrapped this tensor."""
    return torch._C._functorch.is_functorch_wrapped_tensor(values)


def unwrap_once(values: Tensor) -> Tensor:
    """The tensor under the outermost wrapper of `torch.func`, which may be a wrapper again."""
    return torch._C._functorch.get_unwrapped(values)


def is_traced() -> bool:
    """Whether `make_fx` is recording the operations, as it does for `torch.func.linearize` and `torch.export`."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


def without_transforms() -> AbstractContextManager[Any]:
    """A context in which the running transforms of `torch.func` wrap no new tensor."""
    return torch._C._DisableFuncTorch()


def with_forward_mode() -> AbstractContextManager[Any]:
    """A context in which forward-mode differentiation is on, even inside a `jvp` rule."""
    return forward_ad._set_fwd_grad_enabled(True)


def onednn_linear(left: Tensor, right: Tensor) -> Tensor:
    """The product of left (..., K) and the transpose of right (N, K) by oneDNN, for float32 on a CPU."""
    # With gaps between its rows or columns, oneDNN takes a kernel that is a hundred times slower.
    right = right.T.contiguous().T if right.stride(0) == 1 else right.contiguous()
    return torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "")
