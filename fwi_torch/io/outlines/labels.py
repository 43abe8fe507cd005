"""From a map of labels to one outline for each."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fwi_torch.analysis.outline import Outline
from fwi_torch.core.grid import Grid
from fwi_torch.errors import InputError

MOST_PIXELS = 2**25
MOST_LABELS = 64
ROUNDING = 0.02  # a label that was stored with a scale factor is not quite whole


def check_pixels(shape: Sequence[int]) -> None:
    """Refuse a label map before it is unpacked."""
    if min(shape, default=0) < 1 or math.prod(map(int, shape)) > MOST_PIXELS:
        size = " × ".join(map(str, shape))
        raise InputError(f"it has {size} pixels; give from 1 to {MOST_PIXELS:,}, such as those of the exported image")


def check_count(labels: int) -> None:
    """Refuse a file in which nothing is drawn, or which is an image and no drawing."""
    if not labels:
        raise InputError("it is empty; fill each region with a label, and leave 0 or black outside")
    if labels > MOST_LABELS:
        raise InputError(f"it has {labels} labels, above the limit of {MOST_LABELS}; give the drawing, not the image")


def are_labels(values: np.ndarray) -> bool:
    """Whether all values are whole numbers, none of them negative."""
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all() or values.min() < -ROUNDING:
        return False
    return values.dtype.kind != "f" or bool(np.abs(values - values.round()).max() <= ROUNDING)


def outlines_by_label(values: np.ndarray, grid: Grid | None) -> dict[int, Outline]:
    """`values` is indexed as the maps are, and is 0 outside the outlines."""
    if not are_labels(values):
        raise InputError("it holds values that are not labels; give the drawing, with 0 outside and 1, 2, ... inside")
    values = values.round() if values.dtype.kind == "f" else values
    labels = np.unique(values[values != 0])
    check_count(len(labels))
    return {int(label): Outline(values == label, grid) for label in labels}
