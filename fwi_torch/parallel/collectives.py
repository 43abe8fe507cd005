"""The calls to torch.distributed, on tensors that its backends take: real, contiguous, and on the backend's device."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from fwi_torch.errors import RankError

CPU = torch.device("cpu")
# How a wait ends without an answer, by the words of gloo, NCCL and the store.
WAITS = {
    "timed out": r"\btimed?[ -]?out\b",
    "lost its connection": r"connection (closed|reset|refused)|broken pipe|remote process exit",
}
LONGEST_CAUSE = 400  # characters


@dataclass(frozen=True)
class Collectives:
    """One rank's link to its group. Ranks are counted within the group, and a failed wait raises a `RankError`."""

    rank: int
    group: dist.ProcessGroup | None

    def of(self, values: Tensor) -> Tensor:
        """It may share their memory."""
        return as_real(values).to(self._device(values.device)).contiguous()

    def blank(self, like: Tensor, *shape: int) -> Tensor:
        """Room for values of this kind."""
        return as_real(torch.empty(shape, dtype=like.dtype, device=self._device(like.device)))

    def reduce(self, values: Tensor, operation: Any = dist.ReduceOp.SUM) -> Tensor:
        """Over all ranks, on all. It may overwrite `values`."""
        wire = self.of(values)
        with self._explained():
            dist.all_reduce(wire, operation, group=self.group)
        return from_wire(wire, values)

    def broadcast(self, wire: Tensor, source: int) -> Callable[[], object]:
        """Start it, and return the wait for its end."""
        if not wire.numel():
            return lambda: None
        with self._explained():
            work = dist.broadcast(wire, group=self.group, group_src=source, async_op=True)
        return self._explained()(work.wait)

    def broadcast_object(self, item: Any, source: int) -> Any:
        box = [item]
        with self._explained():
            dist.broadcast_object_list(box, group=self.group, group_src=source, device=self._device(CPU))
        return box[0]

    def trade(self, sent: list[tuple[int, Tensor]], received: list[tuple[int, Tensor]]) -> None:
        """Tensors to and from other ranks. Under gloo this is up to three times as fast as the collectives."""
        calls = [
            dist.P2POp(call, wire, group=self.group, group_peer=rank)
            for call, tensors in ((dist.irecv, received), (dist.isend, sent))
            for rank, wire in tensors
            if wire.numel()
        ]
        if calls:
            with self._explained(), torch.cuda.device_of(calls[0].tensor):  # NCCL hangs unless that GPU is current
                for work in dist.batch_isend_irecv(calls):
                    work.wait()

    def count_up(self, counter: str) -> int:
        """Add one to a counter that all ranks share, and return its value. No other rank need be listening."""
        group = self.group or dist.group.WORLD
        assert group is not None
        with self._explained():
            return group.get_group_store().add(counter, 1)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            text = " ".join(str(error).split())[:LONGEST_CAUSE]
            if not (cause := next((cause for cause, words in WAITS.items() if re.search(words, text, re.I)), None)):
                raise RankError(f"rank {self.rank} failed in an exchange with the others: {text}") from error
            raise RankError(
                f"rank {self.rank} {cause} while it waited for the others: one has failed, is far slower, or does not "
                f"make the same calls; see the other ranks' messages, or raise the timeout ({text})"
            ) from error

    def _device(self, device: torch.device) -> torch.device:
        """A GPU for NCCL, and the CPU for gloo."""
        # A caller's own group may have a backend per device, and then `get_backend` names none of them.
        backends = dist.get_backend_config(self.group)
        if "cuda:nccl" in backends and (device.type == "cuda" or "cpu:" not in backends):
            return device if device.type == "cuda" else own_gpu()
        return CPU


def own_gpu() -> torch.device:
    """The current GPU, if the caller has chosen or used one. Otherwise that of this rank's number on its node."""
    if torch.cuda.is_initialized():  # `set_device` starts CUDA, which tells a choice of GPU 0 from no choice
        return torch.device("cuda", torch.cuda.current_device())
    gpu = torch.device("cuda", int(os.environ.get("LOCAL_RANK", dist.get_rank())) % torch.cuda.device_count())
    torch.cuda.set_device(gpu)  # so that the next call finds the same
    return gpu


def as_real(values: Tensor) -> Tensor:
    values = values.detach().resolve_conj().resolve_neg()
    return torch.view_as_real(values) if values.is_complex() else values


def from_wire(wire: Tensor, like: Tensor) -> Tensor:
    return (torch.view_as_complex(wire) if like.is_complex() else wire).to(like.device)
