"""Sources shared out over the ranks of torch.distributed. With one process every call is a no-op."""

from __future__ import annotations

import os
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from importlib import import_module
from itertools import cycle
from typing import Any, Literal, NoReturn, TypeAlias, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from fwi_torch.errors import FwiError, InputError, MachineWarning
from fwi_torch.parallel.collectives import CPU, Collectives, as_real, from_wire, own_gpu

Shared = TypeVar("Shared")
Group: TypeAlias = "dist.ProcessGroup | Literal['none'] | None"
_group: ContextVar[Group] = ContextVar("group", default=None)
LONG_ROW = 2**15  # values; a copy of fewer costs less than a message
# Counting the GPUs asks the driver's management library, which answers even if the driver is too old for CUDA.
NO_DRIVER = "PyTorch sees a GPU but cannot start CUDA, as when the driver is too old"


def resolve_device(name: str | torch.device | None) -> torch.device:
    """The device of that name, checked to work. None means the CPU, and "auto" a GPU if each local rank has one."""
    device = _named_device(name)
    if device.type == "cuda" and device.index is None and Shards.current().size > 1:
        device = own_gpu()
    return _working(device, may_fall_back=name == "auto" and Shards.current().size == 1)


def _named_device(name: str | torch.device | None) -> torch.device:
    """As far as it can be checked without starting CUDA."""
    if name == "auto":
        if not _has_gpu_per_rank():
            return CPU
        if not torch.cuda.is_available():
            warnings.warn(f"running on the CPU, because {NO_DRIVER}", MachineWarning, stacklevel=3)
            return CPU
        return torch.device("cuda")
    try:
        device = torch.device(name or "cpu")
    except (RuntimeError, TypeError):
        raise InputError(f"device is {name!r}; give cpu, cuda or cuda:N") from None
    if device.type not in ("cpu", "cuda"):
        raise InputError(f"device is {name!r}; give cpu, cuda or cuda:N")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"device is {name!r}, but PyTorch sees {torch.cuda.device_count()} GPUs; use device=cpu")
    if device.type == "cuda" and not torch.cuda.is_available():
        raise InputError(f"device is {name!r}, but {NO_DRIVER}; update the driver, or use device=cpu")
    return device


def _has_gpu_per_rank() -> bool:
    return torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def _working(device: torch.device, may_fall_back: bool) -> torch.device:
    """Only a kernel shows that a GPU is too old or too new for this build of PyTorch, or is another process's alone.

    One of several ranks may not fall back to the CPU, since the others would not know of it.
    """
    if device.type == "cuda" and torch.backends.cuda.is_built():
        try:
            torch.ones(1, device=device).item()
        except RuntimeError as error:
            cause = str(error).partition("\n")[0]
            if not may_fall_back:
                raise InputError(f"PyTorch cannot use {device} ({cause}); use device=cpu") from error
            warnings.warn(
                f"running on the CPU, because PyTorch cannot use the GPU ({cause})", MachineWarning, stacklevel=3
            )
            return CPU
    return device


@contextmanager
def process_group(device: str = "auto", timeout: float | None = None) -> Iterator[torch.device]:
    """Join torchrun's group, if there is one, and yield this rank's device.

    "auto" takes a GPU when each local rank can have its own. NCCL needs exactly that; otherwise gloo serves.
    `timeout` ends a wait for another rank after so many seconds. None keeps PyTorch's limit.
    """
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or dist.is_initialized():
        yield resolve_device(device)
        return
    chosen = _named_device(device)
    nccl = chosen.type == "cuda" and chosen.index is None and _has_gpu_per_rank() and dist.is_nccl_available()
    if chosen.type == "cuda":
        if chosen.index is None:
            chosen = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
        torch.cuda.set_device(_working(chosen, may_fall_back=False))
    limit: dict[str, Any] = {} if timeout is None else {"timeout": timedelta(seconds=timeout)}
    # `torch.func.vjp` loads this module, whose default arguments would then keep the group and its threads alive.
    # Those threads can abort the interpreter while it exits.
    import_module("torch.distributed.nn")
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

    def take_turns(self, count: int) -> Iterator[int]:
        """This rank's share of `count` tasks: the one of its own number, and then always the first that is not taken.

        No rank waits for another after the start, so tasks of unequal length keep all ranks busy.
        """
        if self.size == 1:
            yield from range(count)
            return
        counter, task = f"turns/{self.share(uuid.uuid4().hex)}", self.rank
        while task < count:
            yield task
            task = self.size + self._collectives.count_up(counter) - 1

    def sum(self, values: Tensor) -> Tensor:
        """The sum over the ranks, on every rank. It may overwrite `values`."""
        return values if self.size == 1 else _Collective.apply(values, self._collectives.reduce)

    def sum_in_turn(self, parts: Sequence[Tensor]) -> None:
        """Sum plain tensors in place, the first on rank 0, the next on rank 1, and so on. The others' stay partial."""
        if len(parts) < self.size:  # one rank would have to hold every other's
            for part in parts:
                part.copy_(self._collectives.reduce(part))
        elif self.size > 1:
            collectives, own = self._collectives, parts[self.rank :: self.size]
            sent = [(rank, collectives.of(part)) for rank in self._others for part in parts[rank :: self.size]]
            received = [(rank, collectives.blank(part, *part.shape)) for rank in self._others for part in own]
            collectives.trade(sent, received)
            for part, (_, wire) in zip(cycle(own), received):
                part += from_wire(wire, part)

    def largest(self, value: float) -> float:
        """The maximum of a number over the ranks."""
        if self.size == 1:
            return value
        return float(
            self._collectives.reduce(torch.tensor([value], dtype=torch.float64, device="cpu"), dist.ReduceOp.MAX)
        )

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
                first = self._collectives.broadcast_object(failure, self.size - round(found))
                failure = failure or first
            assert failure is not None
            raise failure

    def agree(self, values: Tensor, source: int = 0) -> Tensor:
        """One rank's tensor on every rank, so that rounding cannot lead them apart. It may overwrite `values`."""
        return self.agree_later(values, source)()

    def agree_later(self, values: Tensor, source: int) -> Callable[[], Tensor]:
        """Start `agree`, and return the wait for its result. Until then `values` must stay as they are."""
        if self.size == 1:
            return lambda: values
        arrival = self._collectives.broadcast(wire := self._collectives.of(values), source)

        def result() -> Tensor:
            arrival()
            return from_wire(wire, values)

        return result

    def share(self, item: Shared) -> Shared:
        """Rank 0's Python object on every rank. Keep its tensors on the CPU: a pickle names rank 0's GPU."""
        return item if self.size == 1 else self._collectives.broadcast_object(item, 0)

    def collect(self, item: Shared) -> list[Shared]:
        """Every rank's Python object on every rank, in the ranks' order."""
        return (
            [item] if self.size == 1 else [self._collectives.broadcast_object(item, rank) for rank in range(self.size)]
        )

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
        return rows if self.size == 1 else _Collective.apply(rows, lambda plain: self._to_columns(plain, count))

    def transpose_back(self, columns: Tensor, count: int) -> Tensor:
        """From this rank's columns of a plain (N, count) matrix to its rows."""
        if self.size == 1:
            return columns
        rows = self._collectives.blank(columns, self.counts(len(columns))[self.rank], count)
        self._all_to_all(columns.split(self.counts(len(columns))), rows.split(self.counts(count), 1))
        return from_wire(rows, columns)

    def _all_gather(self, rows: Tensor, count: int) -> Tensor:
        """By broadcasts into place: gloo's own takes equal shares only, and is several times slower."""
        whole = self._collectives.blank(rows, count, *rows.shape[1:])
        parts = whole.split(self.counts(count))
        parts[self.rank].copy_(as_real(rows))
        for arrival in [self._collectives.broadcast(part, source) for source, part in enumerate(parts)]:
            arrival()
        return from_wire(whole, rows)

    def _to_columns(self, rows: Tensor, count: int) -> Tensor:
        columns = self._collectives.blank(rows, count, self.counts(rows.shape[1])[self.rank])
        self._all_to_all(rows.split(self.counts(rows.shape[1]), 1), columns.split(self.counts(count)))
        return from_wire(columns, rows)

    def _all_to_all(self, blocks: Sequence[Tensor], places: Sequence[Tensor]) -> None:
        """Send each rank its block, and put what it sends in its place."""
        collectives = self._collectives
        places[self.rank].copy_(as_real(blocks[self.rank]))
        sent = [(rank, collectives.of(run)) for rank in self._others for run in _runs(blocks[rank])]
        runs = [(rank, run) for rank in self._others for run in _runs(places[rank])]
        received = [(rank, run if run.is_contiguous() else run.new_empty(run.shape)) for rank, run in runs]
        collectives.trade(sent, received)
        for (_, run), (_, arrived) in zip(runs, received, strict=True):
            if arrived is not run:
                run.copy_(arrived)

    @property
    def _others(self) -> list[int]:
        return [rank for rank in range(self.size) if rank != self.rank]

    @property
    def _collectives(self) -> Collectives:
        return Collectives(self.rank, self.group)


ALONE = Shards()


def _runs(block: Tensor) -> Sequence[Tensor]:
    """Long rows travel one by one, since each is contiguous where it lies. Short ones are copied into one message."""
    return block.unbind() if block.shape[1] >= LONG_ROW else [block]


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
