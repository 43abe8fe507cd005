"""Sources shared out over the ranks of torch.distributed. With one process every call is a no-op."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from itertools import cycle
from typing import Any, Literal, NoReturn, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from fwi_torch.errors import FwiError, InputError, RankError

Shared = TypeVar("Shared")
Group: TypeAlias = "dist.ProcessGroup | Literal['none'] | None"
_group: ContextVar[Group] = ContextVar("group", default=None)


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
    return _own_gpu() if device.type == "cuda" and device.index is None and Shards.current().size > 1 else device


@contextmanager
def process_group(device: str = "auto", timeout: float | None = None) -> Iterator[torch.device]:
    """Join torchrun's group, if there is one, and yield this rank's device.

    "auto" takes a GPU when each local rank can have its own. NCCL needs exactly that; otherwise gloo serves.
    `timeout` ends a wait for another rank after so many seconds. None keeps PyTorch's limit.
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
    limit: dict[str, Any] = {} if timeout is None else {"timeout": timedelta(seconds=timeout)}
    dist.init_process_group("nccl" if nccl else "gloo", device_id=chosen if nccl else None, **limit)
    try:
        yield chosen
    except BaseException:
        if not nccl:  # NCCL's shutdown can wait for ranks that are inside a collective; exiting ends them instead
            dist.destroy_process_group()
        raise
    dist.destroy_process_group()


@contextmanager
def sharded_over(group: Group) -> Iterator[Shards]:
    """Within it, work is shared over this group, or not at all for "none". None keeps the one that is in use."""
    if not (group is None or group == "none" or isinstance(group, dist.ProcessGroup)):
        raise InputError(f'group is {group!r}; give a process group that this rank is in, "none", or None')
    token = _group.set(_group.get() if group is None else group)
    try:
        yield Shards.current()
    finally:
        _group.reset(token)


@dataclass(frozen=True)
class Shards:
    """This process's place among the ranks. Every rank must make the same calls in the same order."""

    rank: int = 0
    size: int = 1
    group: dist.ProcessGroup | None = None

    @classmethod
    def current(cls) -> Shards:
        """The group of `sharded_over`, or else the default one, or else a single process."""
        if (group := _group.get()) == "none" or not (dist.is_available() and dist.is_initialized()):
            return cls()
        return cls(dist.get_rank(group), dist.get_world_size(group), group)

    def part(self, count: int, rank: int | None = None) -> slice:
        """A rank's share of `count` items. Shares differ by at most one, and may be empty."""
        rank = self.rank if rank is None else rank
        return slice(count * rank // self.size, count * (rank + 1) // self.size)

    def counts(self, count: int) -> list[int]:
        """The size of every rank's share."""
        return [len(range(count)[self.part(count, rank)]) for rank in range(self.size)]

    def sum(self, values: Tensor) -> Tensor:
        """The sum over the ranks, on every rank. It may overwrite `values`."""
        return values if self.size == 1 else _Collective.apply(values, self._all_reduce)

    def sum_in_turn(self, parts: Sequence[Tensor]) -> None:
        """Sum plain tensors in place, the first on rank 0, the next on rank 1, and so on. The others' stay partial."""
        if len(parts) < self.size:  # one rank would have to hold every other's
            for part in parts:
                part.copy_(self._all_reduce(part))
        elif self.size > 1:
            own, others = parts[self.rank :: self.size], [rank for rank in range(self.size) if rank != self.rank]
            sent = [(rank, self._to_wire(part)) for rank in others for part in parts[rank :: self.size]]
            received = [(rank, self._blank_wire(part)) for rank in others for part in own]
            self._trade(sent, received)
            for part, (_, wire) in zip(cycle(own), received):
                part += _from_wire(wire, part)

    def largest(self, value: float) -> float:
        """The maximum of a number over the ranks."""
        if self.size == 1:
            return value
        wire = self._to_wire(torch.tensor([value], dtype=torch.float64, device="cpu"))
        self._exchange(dist.all_reduce, wire, dist.ReduceOp.MAX)
        return float(wire)

    def any(self, flag: bool | Tensor) -> bool:
        """Whether it holds on any rank. Every branch that decides whether a collective runs goes through it."""
        return bool(self.largest(float(flag)))

    @contextmanager
    def together(self) -> Iterator[None]:
        """For work without collectives. If it fails on one rank, all raise that error."""
        failure: FwiError | None = None
        try:
            yield
        except FwiError as error:
            failure = error
        if found := self.largest(0 if failure is None else self.size - self.rank):
            if self.size > 1:
                box, source, cpu = [failure], self.size - round(found), torch.device("cpu")
                self._exchange(dist.broadcast_object_list, box, group_src=source, device=self._wire_device(cpu))
                failure = failure or box[0]
            assert failure is not None
            raise failure

    def agree(self, values: Tensor, source: int = 0) -> Tensor:
        """One rank's tensor on every rank, so that rounding cannot lead them apart. It may overwrite `values`."""
        return self.agree_later(values, source)()

    def agree_later(self, values: Tensor, source: int) -> Callable[[], Tensor]:
        """Start `agree`, and return the wait for its result. Until then `values` must stay as they are."""
        if self.size == 1:
            return lambda: values
        arrival = self._broadcast(wire := self._to_wire(values), source)

        def result() -> Tensor:
            arrival()
            return _from_wire(wire, values)

        return result

    def share(self, item: Shared) -> Shared:
        """Rank 0's Python object on every rank. Keep its tensors on the CPU: a pickle names rank 0's GPU."""
        if self.size == 1:
            return item
        box = [item]
        self._exchange(dist.broadcast_object_list, box, group_src=0, device=self._wire_device(torch.device("cpu")))
        return box[0]

    def common(self, values: Tensor) -> Tensor:
        """Rank 0's small tensor on every rank, even if theirs have another shape."""
        return values if self.size == 1 else self.share(values.cpu().clone()).to(values.device)

    def gather(self, rows: Tensor, count: int) -> Tensor:
        """All `count` rows on every rank, from each rank's share of them."""
        return rows if self.size == 1 else _Collective.apply(rows, lambda plain: self._all_gather(plain, count))

    def stack(self, values: Tensor) -> Tensor:
        """Every rank's plain tensor along a new first axis, outside autograd."""
        return self._all_gather(values[None], self.size)

    def transpose(self, rows: Tensor, count: int) -> Tensor:
        """From this rank's rows of a (count, N) matrix to its columns, of shape (count, share of N)."""
        return rows if self.size == 1 else _Collective.apply(rows, lambda plain: self._all_to_all(plain, count))

    def _all_gather(self, rows: Tensor, count: int) -> Tensor:
        """By broadcasts into place: gloo's own takes equal shares only, and copies them three times."""
        own = self._to_wire(rows)
        whole = own.new_empty(count, *own.shape[1:])
        parts = whole.split(self.counts(count))
        parts[self.rank].copy_(own)
        for arrival in [self._broadcast(part, source) for source, part in enumerate(parts)]:
            arrival()
        return _from_wire(whole, rows)

    def _broadcast(self, wire: Tensor, source: int) -> Callable[[], object]:
        """Start it, and return the wait for its end."""
        if not wire.numel():
            return lambda: None
        with self._explained():
            work = dist.broadcast(wire, group=self.group, group_src=source, async_op=True)
        return self._explained()(work.wait)

    def _all_to_all(self, rows: Tensor, count: int) -> Tensor:
        blocks = rows.split(self.counts(rows.shape[1]), dim=1)
        whole = self._blank_wire(rows.new_empty(()).expand(count, blocks[self.rank].shape[1]))
        parts, others = whole.split(self.counts(count)), [rank for rank in range(self.size) if rank != self.rank]
        parts[self.rank].copy_(_as_real(blocks[self.rank]))
        self._trade([(rank, self._to_wire(blocks[rank])) for rank in others], [(rank, parts[rank]) for rank in others])
        return _from_wire(whole, rows)

    def _trade(self, sent: list[tuple[int, Tensor]], received: list[tuple[int, Tensor]]) -> None:
        """Wires to and from other ranks. Under gloo this is up to three times as fast as the collectives."""
        calls = [
            dist.P2POp(call, wire, group=self.group, group_peer=rank)
            for call, wires in ((dist.irecv, received), (dist.isend, sent))
            for rank, wire in wires
            if wire.numel()
        ]
        with self._explained():
            for work in dist.batch_isend_irecv(calls) if calls else ():
                work.wait()

    def _all_reduce(self, values: Tensor) -> Tensor:
        wire = self._to_wire(values)
        self._exchange(dist.all_reduce, wire)
        return _from_wire(wire, values)

    def _exchange(self, collective: Callable[..., object], *arguments: Any, **keys: Any) -> None:
        with self._explained():
            collective(*arguments, group=self.group, **keys)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            cause = "timed out" if "time" in str(error).lower() else "lost its connection"
            raise RankError(
                f"rank {self.rank} {cause} while it waited for the others: one has failed, is far slower, or does not "
                f"make the same calls; see the other ranks' messages, or raise the timeout ({str(error)[-160:]})"
            ) from error

    def _to_wire(self, values: Tensor) -> Tensor:
        """A tensor that the backend takes: real and contiguous."""
        return _as_real(values).to(self._wire_device(values.device)).contiguous()

    def _blank_wire(self, like: Tensor) -> Tensor:
        return _as_real(torch.empty(like.shape, dtype=like.dtype, device=self._wire_device(like.device)))

    def _wire_device(self, device: torch.device) -> torch.device:
        """A GPU for NCCL, and the CPU for gloo."""
        # A caller's own group may have a backend per device, and then `get_backend` names none of them.
        backends = dist.get_backend_config(self.group)
        if "cuda:nccl" in backends and (device.type == "cuda" or "cpu:" not in backends):
            return device if device.type == "cuda" else _own_gpu()
        return torch.device("cpu")


ALONE = Shards()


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


def _own_gpu() -> torch.device:
    """The one that the caller has chosen, or else the one of this rank's number on its node."""
    local = int(os.environ.get("LOCAL_RANK", dist.get_rank())) % torch.cuda.device_count()
    return torch.device("cuda", torch.cuda.current_device() or local)


def _as_real(values: Tensor) -> Tensor:
    values = values.detach().resolve_conj().resolve_neg()
    return torch.view_as_real(values) if values.is_complex() else values


def _from_wire(wire: Tensor, like: Tensor) -> Tensor:
    return (torch.view_as_complex(wire) if like.is_complex() else wire).to(like.device)
