"""The mean and the spread of the maps of a cine loop's frames, gathered one frame at a time."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fwi_torch.core.regrid import regrid
from fwi_torch.stage import Estimate

MAPS = ("speed", "attenuation", "confidence", "density")
DRAWS = ("speed_errors", "attenuation_errors")
MOST_NAMED = 8  # frames that a message lists before it counts the rest


class FrameMean:
    """Sums on the first frame's grid. The mean keeps that frame's B-mode images and gains.

    The frames share their speckle and the prior, so their errors do not average out. The mean's draws of the error are
    therefore a sample of all frames' draws, and its error bar is that of a typical frame.
    """

    def __init__(self) -> None:
        self._first: Estimate | None = None
        self._numbers: list[int] = []
        self._sums: dict[str, Tensor] = {}
        self._counts: dict[str, int] = defaultdict(int)
        self._draws: dict[str, Tensor] = {}
        self._generator = torch.Generator().manual_seed(0)
        self._warnings: dict[int, Sequence[str]] = {}
        self._notes: dict[int, Sequence[str]] = {}

    def add(self, number: int, frame: Estimate) -> None:
        """Take in the frame of that number."""
        first = self._first = self._first or frame
        self._numbers.append(number)
        self._warnings[number], self._notes[number] = frame.warnings, frame.notes
        maps = {name: getattr(frame, name) for name in MAPS if name != "attenuation" or frame.has_attenuation}
        terms = {name: regrid(values, frame.grid, first.grid) for name, values in maps.items() if values is not None}
        terms["squared_speed"] = terms["speed"].square()
        for name in ("misfit", "background_speed"):
            if (value := getattr(frame, name)) is not None:
                terms[name] = torch.tensor(value, dtype=torch.float64, device="cpu")
        for name, values in terms.items():
            self._sums[name] = self._sums.get(name, 0) + values
            self._counts[name] += 1
        for name in DRAWS:
            if (draws := getattr(frame, name)) is not None:
                self._sample(name, torch.stack([regrid(draw, frame.grid, first.grid) for draw in draws]).float())

    def _sample(self, name: str, draws: Tensor) -> None:
        """Reservoir sampling: each draw that is kept is as likely to be any frame's as another's."""
        self._counts[name] += 1
        kept = self._draws.setdefault(name, draws)
        chosen = (
            torch.rand(min(len(kept), len(draws)), generator=self._generator, device="cpu") * self._counts[name] < 1
        )
        kept[: len(chosen)][chosen] = draws[: len(chosen)][chosen]

    def estimate(self) -> Estimate:
        """The mean so far. `speed_spread` needs two frames."""
        assert self._first is not None
        means = {name: total / self._counts[name] for name, total in self._sums.items()}
        count, spread, notes = len(self._numbers), None, _merged(self._notes)
        if count > 1:
            variance = (means["squared_speed"] - means["speed"].square()).clamp_min(0) * count / (count - 1)
            spread = variance.sqrt().float()
            shown = f"; the B-mode images are those of frame {self._numbers[0]}" if self._first.focus else ""
            notes = (f"the maps are the mean of {_named(self._numbers)} (counted from 0){shown}", *notes)
        values: dict[str, Any] = {name: means[name].float() for name in MAPS if name in means}
        values |= {name: float(means[name]) for name in ("misfit", "background_speed") if name in means}
        values |= self._draws | ({"parameters": {}} if count > 1 else {})  # no generator has drawn the mean
        return replace(self._first, **values, speed_spread=spread, warnings=_merged(self._warnings), notes=notes)


def _merged(messages: Mapping[int, Sequence[str]]) -> tuple[str, ...]:
    """Each kind of message once, with the frames that it concerns. Of those that differ in figures, the first stays."""
    kinds: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for number, own in messages.items():
        for message in own:
            kinds[re.sub(r"-?\d+(\.\d+)?", "0", message)][number].append(message)
    merged = []
    for kind in kinds.values():
        (number, texts), *others = kind.items()
        alike = all(other == texts for _, other in others)
        lead = f"{_named(list(kind))}: " if alike else f"frame {number}, and likewise {_named(list(kind)[1:])}: "
        merged += [text if alike and len(kind) == len(messages) else lead + text for text in texts]
    return tuple(merged)


def _named(numbers: Sequence[int]) -> str:
    rest = f" and {len(numbers) - MOST_NAMED} more" if len(numbers) > MOST_NAMED else ""
    return f"frame{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:MOST_NAMED]))}{rest}"
