"""Two stand-ins for a GPU, which raise where CUDA would: when a host tensor meets a device tensor."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

META = torch.device("meta")
PRETEND = torch.device("cpu", 1)
aten = torch.ops.aten


def _tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, Tensor)]


class StrictMeta(TorchDispatchMode):
    """Meta tensors hold no values, so each read by the host is counted, and is answered by `answer(reads so far)`."""

    def __init__(self, answer=lambda reads: 0.0):
        super().__init__()
        self.answer, self.reads = answer, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        devices = {tensor.device for tensor in _tensors(args, kwargs) if tensor.ndim or tensor.is_meta}
        assert len(devices) < 2 or func is aten.copy_.default, f"{func} mixes host and device tensors"
        if func is aten._local_scalar_dense.default and args[0].is_meta:
            self.reads += 1
            return self.answer(self.reads) if args[0].is_floating_point() else True
        return func(*args, **(kwargs or {}))


def on_host(tensor):
    tensor.is_on_host = True
    return tensor


def _is_on_host(tensor):
    return getattr(tensor, "is_on_host", False)


def _place(tensor):
    return torch.device("cpu") if _is_on_host(tensor) else PRETEND


class PretendDevice(TorchFunctionMode):
    """A device named cpu:1 that computes real values, so that code which branches on them can run.

    Tensors made without a device, or on plain "cpu", are marked as the host's, and so is all that follows from them.
    """

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if func == Tensor.device.__get__:
            return _place(args[0])
        tensors, target = _tensors(args, kwargs), kwargs.get("device")
        if name == "to":
            target = next((a for a in args[1:] if isinstance(a, str | torch.device)), target)
            target, tensors = _place(tensors[1]) if len(tensors) > 1 else target, tensors[:1]
        elif name == "cpu":
            target = "cpu"
        elif name in ("__getitem__", "__setitem__", "copy_"):
            # CUDA copies across devices, and takes indices from the host.
            indices = _tensors(args[1]) if name != "copy_" else []
            assert not _is_on_host(args[0]) or all(map(_is_on_host, indices)), "a device tensor indexes a host tensor"
            tensors = tensors[:1]
        elif name in ("numpy", "__array__"):
            assert _is_on_host(args[0]), "NumPy is given a device tensor"
        host = all(map(_is_on_host, tensors)) and (bool(tensors) or func in _device_constructors())
        if not host:
            assert not any(_is_on_host(t) and t.ndim for t in tensors), f"{name} mixes host and device tensors"
        result = func(*args, **kwargs)
        if target is not None and isinstance(result, Tensor):
            host = torch.device(target) != PRETEND
            if any(result is tensor for tensor in _tensors(args)) and host != _is_on_host(result):
                result = result.clone()
        if host:
            for tensor in _tensors(result):
                on_host(tensor)
        return result
