"""Work that only one rank may do."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from fwi_torch.errors import FwiError, InputError
from fwi_torch.parallel.sharding import Shards

Value = TypeVar("Value")


def is_first_rank() -> bool:
    return Shards.current().rank == 0


def on_first_rank(work: Callable[[], Value]) -> Value:
    """Run `work` on rank 0, and give every rank its value or its error, so that none is left waiting."""
    outcome: Any = None
    if is_first_rank():
        try:
            outcome = work()
        except (FwiError, OSError) as error:
            outcome = error
    outcome = Shards.current().share(outcome)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def timeout_of(config: Mapping[str, Any]) -> float:
    if isinstance(timeout := config["timeout"], bool) or not isinstance(timeout, int | float) or not 0 < timeout < 1e9:
        raise InputError(f"timeout is {timeout!r}; give a positive number of seconds")
    return timeout
