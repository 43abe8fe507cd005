"""What outlasts a Gauss-Newton step for a user's priors: the run's progress, and their memories.

The pipeline keeps both, so no stage has to hand them on. `checked_proximal` finds them here.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from fwi_torch.priors.base import Prior, PriorContext

Shape = tuple[int, ...]
_current: ContextVar[PriorRun | None] = ContextVar("prior_run", default=None)


class PriorRun:
    """One inversion, as the user's priors among `priors` see it. It goes on from an earlier one's `state`.

    Attributes:
        priors: The user's.
        progress: What they were last told, from 0 to 1.
    """

    def __init__(self, priors: Sequence[Prior], state: dict[str, Any] | None = None) -> None:
        self.priors = [prior for prior in priors if not prior._built_in]
        state = state or {}
        self.progress: float = state.get("progress", 0.0)
        self._memories: list[dict[str, Tensor]] = state.get("memories", [{} for _ in self.priors])
        self._meshes: list[tuple[Shape, ...]] = state.get("meshes", [() for _ in self.priors])
        self._span = self.progress, self.progress

    @property
    def state(self) -> dict[str, Any]:
        """What a checkpoint must hold."""
        return {"progress": self.progress, "memories": self._memories, "meshes": self._meshes}

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the priors have to warn of by now."""
        return tuple(text for prior, memory in self._pairs() for text in prior._warnings(memory))

    @property
    def parameters(self) -> dict[str, Tensor]:
        """What the priors have fitted, on the CPU. If several have, each name starts with its number, as in "0."."""
        fitted = [found for prior, memory in self._pairs() if (found := prior._fitted(memory))]
        return {
            f"{number}.{name}" if len(fitted) > 1 else name: value.cpu()
            for number, found in enumerate(fitted)
            for name, value in found.items()
        }

    @contextmanager
    def step(self, goal: float) -> Iterator[None]:
        """Within it, the progress rises to `goal` over ADMM's iterations. It never falls, even if a fit restarts."""
        self._span, token = (self.progress, max(self.progress, min(goal, 1.0))), _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def context(self, prior: Prior, values: Tensor, given: PriorContext) -> PriorContext:
        """ADMM's context, with the progress and the memory of the whole run in place of the step's."""
        index = next((index for index, own in enumerate(self.priors) if own is prior), None)
        if index is None:
            return given
        memory, old, mesh = self._memories[index], self._meshes[index], tuple(given.reference.shape)
        meshes = self._meshes[index] = (mesh, tuple(values.shape[-len(mesh) :]))  # differences have a cell more
        if not old:
            memory.update(given.memory)  # an earlier release's checkpoint has it there
        elif old != meshes:
            fitted, moves = prior._fitted(memory), dict(zip(old, meshes, strict=True))
            memory.update({name: _remeshed(kept, moves) for name, kept in memory.items() if name not in fitted})
        start, goal = self._span
        self.progress = max(self.progress, goal - (goal - start) * (1 - given.progress))
        return replace(given, progress=self.progress, memory=memory)

    def _pairs(self) -> Iterator[tuple[Prior, dict[str, Tensor]]]:
        return zip(self.priors, self._memories, strict=True)


def in_run(prior: Prior, values: Tensor, context: PriorContext) -> PriorContext:
    """The context of the inversion that is at work. Outside one, it stays as it is."""
    run = _current.get()
    return run.context(prior, values, context) if run else context


def _remeshed(kept: Tensor, moves: dict[Shape, Shape]) -> Tensor:
    """A tensor that ends in an old mesh, on the new one. Nearest cells suit masks and complex numbers too."""
    for old, new in moves.items():
        if isinstance(kept, Tensor) and kept.shape[-len(old) :] == old:
            for axis in range(-len(old), 0):
                nearest = (2 * torch.arange(new[axis], device=kept.device) + 1) * old[axis] // (2 * new[axis])
                kept = kept.index_select(axis, nearest)
            break
    return kept
