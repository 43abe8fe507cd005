"""`torch.func` without PyTorch's compiler, whose import is a quarter of a small run. For a command's own process.

The pullback of `torch.func.vjp` imports `torch._dynamo` only to turn compiled autograd off, and SymPy only to compare
two shapes. `torch.func.jvp` scripts fallbacks for a few of a network's layers. The toolkit needs none of that.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

CHECKED_VERSIONS = ("2.13.",)  # against their source, since the names below are private; others keep their imports


@contextmanager
def without_compiler() -> Iterator[None]:
    """Only for work in which none of a user's code runs."""
    names = [
        (vars(torch._functorch.eager_transforms), "_autograd_grad", _gradients),
        (vars(torch.autograd.forward_ad), "_maybe_load_decompositions", lambda: None),
    ]
    with ExitStack() as restore:
        for module, name, replacement in names if torch.__version__.startswith(CHECKED_VERSIONS) else ():
            restore.callback(module.update, {name: module[name]})
            module[name] = replacement
        yield


def _gradients(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    grad_outputs: Sequence[Tensor],
    retain_graph: bool,
    create_graph: bool,
) -> tuple[Tensor, ...]:
    """The engine's call that `torch.autograd.grad` ends in, for outputs that depend on every input."""
    return torch.autograd.graph._engine_run_backward(
        tuple(outputs), tuple(grad_outputs), retain_graph, create_graph, tuple(inputs), False, accumulate_grad=False
    )
