"""The outlines in a file, by label."""

from __future__ import annotations

import os

import numpy as np

from fwi_torch.io.containers.opening import open_tree
from fwi_torch.io.medium_file import read_grid
from fwi_torch.outline import Outline


def load_outlines(path: str | os.PathLike[str]) -> dict[int, Outline]:
    """Read a file of outlines, and return them by label in rising order."""
    with open_tree(path) as root:
        mask = root.variable("mask").real()
        grid = read_grid(root, mask.ndim) if "x" in root or "z" in root else None
    if not mask.any() or (mask != mask.round()).any():
        return {1: Outline(mask, grid)}
    return {int(label): Outline(mask == label, grid) for label in np.unique(mask) if label}
