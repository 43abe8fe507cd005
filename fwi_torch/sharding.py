"""Sources shared out over the ranks of torch.distributed. With one process every call is a no-op."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from fwi_torch.errors import InputError

Shared = TypeVar("Shared")


def resolve_device(name: str | torch.device | None) -> torch.device:
    """The device of that name, checked to exist. None means the CPU."""
    try:
        device = torch.device(name or "cpu")
    except RuntimeError:
        raise InputError(f"device is {name!r}; give cpu, cuda or cuda:N") from None
    if device.type not in ("cpu", "cuda"):
        raise InputError(f"device is {name!r}; give cpu, cuda or cuda:N")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device is {name!r}, but PyTorch sees {torch.cuda.device_count()} GPUs; use device=cpu")
    return device


@contextmanager
def process_group(device: str = "auto") -> Iterator[torch.device]:
    """Join torchrun's group, if there is one, and yield this rank's device.

    "auto" takes a GPU when each local rank can have its own. NCCL needs exactly that; otherwise gloo serves.
    """
    own_gpu = torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    chosen = resolve_device(("cuda" if own_gpu else "cpu") if device == "auto" else device)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or dist.is_initialized():
        yield chosen
        return
    nccl = chosen.type == "cuda" and chosen.index is None and own_gpu and dist.is_nccl_available()
    if chosen.type == "cuda":
        if chosen.index is None:
            chosen = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
        torch.cuda.set_device(chosen)
    dist.init_process_group("nccl" if nccl else "gloo", device_id=chosen if nccl else None)
    try:
        yield chosen
    except BaseException:
        if not nccl:  # NCCL's shutdown can wait for ranks that are inside a collective; exiting ends them instead
            dist.destroy_process_group()
        raise
    dist.destroy_process_group()


@dataclass(frozen=True)
class Shards:
    """This process's place among the ranks. Every rank must make the same calls in the same order."""

    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> Shards:
        """The default process group, or a single process when there is none."""
        return cls(dist.get_rank(), dist.get_world_size()) if dist.is_available() and dist.is_initialized() else cls()

    def part(self, count: int, rank: int | None = None) -> slice:
        """A rank's share of `count` items. Shares differ by at most one, and may be empty."""
        rank = self.rank if rank is None else rank
        return slice(count * rank // self.size, count * (rank + 1) // self.size)

    def counts(self, count: int) -> list[int]:
        """The size of every rank's share."""
        return [len(range(count)[self.part(count, rank)]) for rank in range(self.size)]

    def sum(self, values: Tensor) -> Tensor:
        """The sum over the ranks, on every rank. It may overwrite `values`."""
        return values if self.size == 1 else _Collective.apply(values, _all_reduce)

    def largest(self, value: float) -> float:
        """The maximum of a number over the ranks."""
        if self.size == 1:
            return value
        wire = _to_wire(torch.tensor([value], dtype=torch.float64, device="cpu"))
        dist.all_reduce(wire, dist.ReduceOp.MAX)
        return float(wire)

    def agree(self, values: Tensor) -> Tensor:
        """Rank 0's tensor on every rank, so that rounding cannot lead them apart. It may overwrite `values`."""
        if self.size == 1:
            return values
        wire = _to_wire(values)
        dist.broadcast(wire, 0)
        return _from_wire(wire, values)

    def share(self, item: Shared) -> Shared:
        """Rank 0's Python object on every rank. Keep its tensors on the CPU: a pickle names rank 0's GPU."""
        if self.size == 1:
            return item
        box = [item]
        dist.broadcast_object_list(box, 0)
        return box[0]

    def gather(self, rows: Tensor, count: int) -> Tensor:
        """All `count` rows on every rank, from each rank's share of them."""
        return rows if self.size == 1 else _Collective.apply(rows, lambda plain: self._all_gather(plain, count))

    def transpose(self, rows: Tensor, count: int) -> Tensor:
        """From this rank's rows of a (count, N) matrix to its columns, of shape (count, share of N)."""
        return rows if self.size == 1 else _Collective.apply(rows, lambda plain: self._all_to_all(plain, count))

    def _all_gather(self, rows: Tensor, count: int) -> Tensor:
        counts = self.counts(count)
        # gloo takes equal shares only.
        outgoing = _to_wire(torch.cat([rows, rows.new_zeros(max(counts) - len(rows), *rows.shape[1:])]))
        incoming = [torch.empty_like(outgoing) for _ in counts]
        dist.all_gather(incoming, outgoing)
        return _from_wire(torch.cat([part[:share] for part, share in zip(incoming, counts, strict=True)]), rows)

    def _all_to_all(self, rows: Tensor, count: int) -> Tensor:
        columns = self.counts(rows.shape[1])
        outgoing = _to_wire(torch.cat([block.flatten() for block in rows.split(columns, dim=1)]))
        incoming = outgoing.new_empty(count * columns[self.rank], *outgoing.shape[1:])
        received = [share * columns[self.rank] for share in self.counts(count)]
        dist.all_to_all_single(incoming, outgoing, received, [len(rows) * width for width in columns])
        return _from_wire(incoming, rows).reshape(count, columns[self.rank])


class _Collective(torch.autograd.Function):
    """Runs a collective on a plain tensor, since the backends cannot take the wrappers of `torch.func`."""

    @staticmethod
    def forward(values: Tensor, collective: Callable[[Tensor], Tensor]) -> Tensor:
        return collective(values)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        """Nothing to save."""

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        raise InputError("second derivatives are not available across ranks; use one process")

    jvp = backward

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int, None], values: Tensor, collective: Callable[[Tensor], Tensor]) -> Any:
        return torch.stack([_Collective.apply(entry.clone(), collective) for entry in values.unbind(in_dims[0])]), 0


def _all_reduce(values: Tensor) -> Tensor:
    wire = _to_wire(values)
    dist.all_reduce(wire)
    return _from_wire(wire, values)


def _to_wire(values: Tensor) -> Tensor:
    """A tensor that the backend takes: real, contiguous, and on the GPU for NCCL or the CPU for gloo."""
    values = values.detach().resolve_conj().resolve_neg()
    # A caller's own group may have a backend per device, and then `get_backend` names none of them.
    backends = dist.get_backend_config()
    on_gpu = "cuda:nccl" in backends and (values.is_cuda or "cpu:" not in backends)
    values = values.to("cuda" if on_gpu else "cpu").contiguous()
    return torch.view_as_real(values) if values.is_complex() else values


def _from_wire(wire: Tensor, like: Tensor) -> Tensor:
    return (torch.view_as_complex(wire) if like.is_complex() else wire).to(like.device)
