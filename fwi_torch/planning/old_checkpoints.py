"""Where a checkpoint of versions 1 to 3 goes on. It counted its stages, and later ones name them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from fwi_torch.errors import InputError
from fwi_torch.io.result_file import estimate_from_plain
from fwi_torch.parallel.serialisation import CLASS_KEY
from fwi_torch.stage import Estimate, Position, Stage
from fwi_torch.waveform.migration import migrated
from fwi_torch.waveform.problem import Problem


def waveform_position(
    problem: Problem, saved: dict[str, Any], stages: Mapping[str, Stage[Any]], first: Estimate
) -> Position:
    """Its state is that of a user's stage as plain data, or None."""
    names = list(stages)
    own = [name for name in names if not name.startswith(("before", "after"))]
    if "position" in saved:  # version 1 held one model, and no maps
        name, estimate = migrated(problem, own, saved, first, first)
        return Position(names.index(name), saved["steps"], estimate)
    estimate, state, parts = estimate_from_plain(saved["estimate"]), saved["state"], saved["estimate"]["parts"]
    if not any(isinstance(value, dict) and value.get(CLASS_KEY) == "Model" for value in state.values()):
        return Position(_users_stage(saved, stages, names.index(own[0]), estimate), saved["steps"], estimate, state)
    # Only the last stage adds error bars, or draws on finer cells than the mesh's.
    is_finer = estimate.speed.numel() > parts["image"][0].numel()
    if estimate.speed_errors is not None or is_finer or parts["final"]:
        return Position(names.index(own[-1]) + 1, saved["steps"], estimate)
    name, estimate = migrated(problem, own, parts, estimate, first)
    return Position(
        names.index(own[-1] if state.get("finished") and "model" in state else name), saved["steps"], estimate
    )


def _users_stage(saved: dict[str, Any], stages: Mapping[str, Stage[Any]], before: int, estimate: Estimate) -> int:
    """One that follows the fit is known by the fields of its state, since the fit had another number of stages."""
    if saved["stage"] < before:
        return saved["stage"]
    found = [
        index
        for index, (name, stage) in enumerate(stages.items())
        if name.startswith("after") and {field.name for field in fields(stage.start(estimate))} == set(saved["state"])
    ]
    if len(found) != 1:
        raise InputError(
            "the checkpoint of an earlier release does not say which of the stages in after= was at work, since their "
            "states have the same fields; finish the run with that release, or delete the checkpoint to start again"
        )
    return found[0]
