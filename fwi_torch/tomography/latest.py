"""A cache of one value, for work that a stage's next step may ask for again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor

from fwi_torch.parallel.sharding import Shards

T = TypeVar("T")


class Latest(Generic[T]):
    """It is keyed by the tensors of a state that decide the value, so a resumed run makes the same value again."""

    def __init__(self) -> None:
        self._keys: Sequence[Tensor] = ()
        self._value: T | None = None

    def __call__(self, keys: Sequence[Tensor], make: Callable[[], T]) -> T:
        """The kept value if the keys equal its own, and else a new one. Ranks decide together, as `make` exchanges."""
        is_same = self._value is not None and all(
            a is b or torch.equal(a, b) for a, b in zip(keys, self._keys, strict=True)
        )
        if Shards.current().any(not is_same) or self._value is None:
            self._value = None  # it would double the peak of memory
            self._keys, self._value = keys, make()
        return self._value
