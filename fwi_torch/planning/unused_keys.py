"""Keys of the method that the user has set, and that a run would not read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cache
from typing import Any

from fwi_torch.method import Method, load_method, method_names
from fwi_torch.priors.base import Prior
from fwi_torch.priors.tv import TotalVariation
from fwi_torch.stage import Stage

TV_KEYS = ("tv_weight", "tv_threshold", "tv_lateral", "tv_edge")
TOMOGRAPHY_KEYS = (
    "fit",
    "tomography_steps",
    "lag_continuation",
    "bmode_guide",
    "speed_range",
    "reference_weight",
    "admm_iterations",
    "relaxation",
    *TV_KEYS[:2],
    "tv_edge",
)


def unused_keys(method: Method, stages: Mapping[str, Stage[Any]], priors: Sequence[Prior]) -> list[str]:
    """A warning for each. A value that some method of `configs/method` has is not the user's own."""
    if "tomography" in stages:
        unused = {
            field.name: "tomography has no use for it" for field in fields(Method) if field.name not in TOMOGRAPHY_KEYS
        }
    else:
        unused = dict.fromkeys(("tomography_steps", "lag_continuation", "bmode_guide"), "this is the waveform fit")
        if "search" not in stages:
            unused["region_attempts"] = "regions need TV, speckle, a dense band and an array above the domain"
        if "detail" not in stages:
            unused["detail_modes"] = "no further frequency suits it, or method.highest_frequency is set"
            if all(entry.band.modes for stage in stages.values() for entry in getattr(stage, "schedule", ())):
                unused["cg_iterations"] = "every step has a dense Hessian"
    if method.tv_weight and not any(isinstance(prior, TotalVariation) or prior._built_in for prior in priors):
        unused |= dict.fromkeys(TV_KEYS, "TV is not among the priors")
    default = Method()  # comparing with it first spares most runs the reading of the shipped methods
    return [
        f"method.{key} does nothing in this run, because {reason}; drop it"
        for key, reason in unused.items()
        if getattr(method, key) != getattr(default, key)
        and all(getattr(method, key) != getattr(shipped, key) for shipped in _shipped())
    ]


@cache
def _shipped() -> list[Method]:
    return [load_method(name) for name in method_names()]
