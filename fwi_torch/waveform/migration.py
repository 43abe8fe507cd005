"""The waveform fit's checkpoints of versions 1 to 3. Each goes on from its estimate, and no stage's state is read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fwi_torch.physics.unknowns import completed
from fwi_torch.stage import Estimate
from fwi_torch.waveform.estimates import model_of
from fwi_torch.waveform.margin import sampled
from fwi_torch.waveform.model import Model
from fwi_torch.waveform.problem import Problem
from fwi_torch.waveform.regions.interface import Interface
from fwi_torch.waveform.regions.lesion import Lesion
from fwi_torch.waveform.regions.shapes import Region


def migrated(
    problem: Problem, names: Sequence[str], old: dict[str, Any], estimate: Estimate, first: Estimate
) -> tuple[str, Estimate]:
    """The name of the stage that goes on, and the estimate that it starts from.

    Args:
        problem: On the domain of the first stage.
        names: Those of the fit's stages.
        old: The stored model, as plain data.
        estimate: The stored maps, or `first` for version 1, which had none.
        first: The run's first estimate.
    """
    reference, image, speckle = (completed(old[name]).to(problem.device) for name in ("reference", "image", "speckle"))
    if estimate is not first and estimate.grid.shape != image.shape[1:]:  # a body wall's fit had a domain of its own
        return names[0], replace(estimate, parts=None)
    kept = {name: old[name].to(problem.device) for name in ("noise", "gains", "element_gains")}
    model = Model(
        reference,
        image,
        speckle,
        mottle=torch.zeros_like(image),
        **kept,
        start=model_of(problem, first, first.grid).start,
        speckle_strength=old.get("speckle_strength", old.get("density")),
        density_ratio=old.get("density_ratio", 0.0),
        speed_ratio=old.get("stretch", 1.0),
    )
    if old["spread"] is not None and "polish" in names:  # the search is over, and its regions stay as they are
        regions = [_region(stored, problem.device) for stored in old["regions"]]
        model = replace(model, fitted=True, regions=regions, spread=old["spread"].to(problem.device))
        return names[names.index("polish") + 1], replace(estimate, parts=model)
    # The regions become an image, from which the search reads them again.
    stated, grid = problem.stated.domain, problem.grid(model)
    image, speckle = sampled(model.structure, stated, grid), sampled(model.speckle, stated, grid)
    model = replace(model, reference=model.mottle, image=image, speckle=speckle, margin=problem.margin)
    return "search" if old["fitted"] and "search" in names else names[0], replace(estimate, parts=model)


def _region(stored: Any, device: torch.device) -> Region:
    """Its parameters then had no density, and an interface's no inset."""
    if isinstance(stored, dict):
        shape, values, loss, density = (stored[name] for name in ("kind", "values", "loss", "density"))
    else:
        (_, shape, values, loss, *_), density = stored, 0.0
    values = _with_column(values.to(device), 1, density)
    if "wall" in shape:
        lesion = Lesion(tuple(shape["mesh"]), shape["wall"])
        return Region(lesion, lesion.with_lobes(values), loss)
    return Region(Interface(tuple(shape["mesh"]), shape.get("steps", 2)), _with_column(values, 4, 0.0), loss)


def _with_column(values: Tensor, index: int, value: float) -> Tensor:
    return torch.cat([values[:, :index], torch.full_like(values[:, :1], value), values[:, index:]], 1)
