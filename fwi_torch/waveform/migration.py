"""Checkpoints of version 1, which held one state and its position in a flat list of every step that might be taken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import torch

from fwi_torch.parallel.serialisation import from_plain
from fwi_torch.physics.unknowns import completed
from fwi_torch.stage import Estimate, Position, Stage
from fwi_torch.waveform.detail import Detail
from fwi_torch.waveform.image import ImageFit
from fwi_torch.waveform.learned.stage import STEPS, LearnedFit
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.regions.shapes import Interface, Lesion, Region
from fwi_torch.waveform.search.attempts import Attempt
from fwi_torch.waveform.search.source import GUESSES, SourceSearch
from fwi_torch.waveform.search.stage import RegionSearch
from fwi_torch.waveform.step import History

KINDS: dict[str, type[Lesion | Interface]] = {"Lesion": Lesion, "Interface": Interface}


def from_version_1(
    packed: dict[str, Any], stages: Sequence[Stage[Any]], first: Estimate, device: torch.device
) -> Position:
    """The same maps, gains and regions in the stage that was at work. An attempt that was under way starts again."""
    old, index = from_plain(packed, device), 0
    position, model = old["position"], _model(old)
    while index < len(stages) - 1 and position >= sum(_parts(stages[index])):
        position, index = position - sum(_parts(stages[index])), index + 1
    stage, estimate = stages[index], replace(first, parts=model)
    ends = [0, *accumulate(_parts(stage))]
    part = sum(end <= position for end in ends) - 1
    state = stage.start(estimate)
    if isinstance(stage, ImageFit):
        history = History(
            old["splits"], old["merits"], None if old["refreshed"] is None else completed(old["refreshed"])
        )
        state = replace(state, leg=part, steps=position - ends[part], history=history)
    elif isinstance(stage, RegionSearch | SourceSearch):
        kept = old["best"] or (old if old["fitted"] and old["density"] else None)
        best = kept and Attempt(_model(kept), model.noise[:0], {"unexplained": kept["unexplained"]})
        best = best and replace(best, misfits=stage.fitter.assessed(best.model).misfits)
        state = replace(state, imaged=_model(old["imaged"] or old), best=best)
        if isinstance(stage, SourceSearch):
            state = replace(state, guesses=part, best=best and replace(best, misfits=best.misfits[: stage.band.count]))
        else:
            state = replace(state, attempts=part, confirmed=old["confirmed"])
    elif isinstance(stage, LearnedFit) and (learned := old.get("learned")):
        state = replace(
            state, steps=position, kept={name: learned[name] for name in ("image", "amounts", "smooth", "log_rates")}
        )
    return Position(index, old["steps"], estimate, state)


def _parts(stage: Stage[Any]) -> list[int]:
    """The places in the list of each of a stage's legs, attempts or guesses."""
    if isinstance(stage, ImageFit):
        return [leg.steps for leg in stage.legs]
    if isinstance(stage, SourceSearch):
        return [7] * (len(GUESSES) - 1) + [8]
    if isinstance(stage, RegionSearch):
        return [*(13 if number == 2 else 19 for number in range(stage.most_attempts)), 13, 4]
    return [STEPS] if isinstance(stage, LearnedFit) else [1] if isinstance(stage, Detail) else []


def _model(old: dict[str, Any]) -> Model:
    regions = [Region(KINDS[kind](**shape), *rest) for kind, shape, *rest in old["regions"]]
    regions = [r._replace(values=r.kind.with_lobes(r.values)) if isinstance(r.kind, Lesion) else r for r in regions]
    return Model(
        completed(old["reference"]),
        completed(old["image"]),
        completed(old["speckle"]),
        old["noise"],
        old["gains"],
        old["element_gains"],
        fitted=old["fitted"],
        spread=old["spread"],
        speckle_strength=old["density"],
        speckle_variance=old.get("learned", {}).get("variance"),
        regions=regions,
    )
