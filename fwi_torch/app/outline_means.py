"""A result's means inside the outlines, as `metrics.json` holds them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch

from fwi_torch.analysis.outline import Outline
from fwi_torch.analysis.regional_mean import inside
from fwi_torch.core.grid import Grid
from fwi_torch.errors import InputError, caught_warnings
from fwi_torch.result import Result

Means = dict[str, Any]

FIGURES = ("speed", "error", "attenuation", "attenuation_error")
LEFT_OUT = "the error bar leaves out the probe's pitch: each 1% of error in it moves a speed by about 17 m/s"


def outline_metrics(result: Result, outlines: Mapping[int, Outline]) -> tuple[Means, list[str]]:
    """The `FIGURES` of all labels together, and the warnings about them. A figure is None where there is no number.

    Unless the only label is 1, `labels` has each one's `label`, figures and `warnings`. An outline that does not lie
    on the maps gets a `failure`.
    """
    labels = [{"label": label, **_means(result, outline)} for label, outline in outlines.items()]
    if len(labels) > 1 and (masks := _masks(result, outlines)):
        together = _means(result, _on_maps(result, torch.stack(list(masks.values())).any(0)))
        messages = [
            f"label {own['label']}: {line}" for own in labels for line in (*own["warnings"], own.get("failure")) if line
        ]
    else:
        together, messages = labels[0], labels[0]["warnings"]
    metrics = {name: together[name] for name in (*FIGURES, "failure") if name in together}
    return metrics | ({} if list(outlines) == [1] else {"labels": labels}), messages


def on_the_maps(result: Result, outlines: Mapping[int, Outline]) -> dict[int, Outline]:
    """Those that can be drawn on the result."""
    return {label: outlines[label] for label in _masks(result, outlines)}


def held_in_place(result: Result, outlines: Mapping[int, Outline]) -> dict[int, Outline]:
    """The outlines, with bare masks fixed where they lie on this result. Another frame's image may differ in shape."""
    bare = {label: own for label, own in outlines.items() if own.grid is None and torch.is_tensor(own.region)}
    return {**outlines, **{label: _on_maps(result, mask) for label, mask in _masks(result, bare).items()}}


def described(means: Means) -> str:
    """The figures in words, such as "1584.0 ± 14.0 m/s"."""
    if means["speed"] is None:
        return "no number"
    speed = _with_error(means["speed"], means["error"], 1) + " m/s"
    if means["attenuation"] is None:
        return speed
    return f"{speed}, {_with_error(means['attenuation'], means['attenuation_error'], 2)} dB/cm/MHz"


def _with_error(value: float, error: float | None, decimals: int) -> str:
    return " ± ".join(f"{number:.{decimals}f}" for number in (value, error) if number is not None)


def _means(result: Result, outline: Outline) -> Means:
    means: Means = dict.fromkeys(FIGURES)
    with caught_warnings() as messages:
        try:
            figures = (*result.mean_speed(outline), *(result.mean_attenuation(outline) or (None, None)))
        except InputError as error:
            return means | {"warnings": messages, "failure": str(error)}
    # JSON has no NaN and no infinity.
    means |= {
        name: value for name, value in zip(FIGURES, figures, strict=True) if value is not None and math.isfinite(value)
    }
    return means | {"warnings": messages}


def _masks(result: Result, outlines: Mapping[int, Outline]) -> dict[int, torch.Tensor]:
    """Of those that lie on the maps. `outline_metrics` reports what is wrong with any."""
    masks = {}
    for label, outline in outlines.items():
        with caught_warnings(), suppress(InputError):
            masks[label] = inside(result, outline)
    return masks


def _on_maps(result: Result, mask: torch.Tensor) -> Outline:
    return Outline(mask, Grid(result.grid.domain, tuple(mask.shape)))
