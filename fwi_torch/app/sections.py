"""What the figure and TensorBoard show: maps with their colour scales, and the planes that cut them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from matplotlib import colormaps
from scipy.ndimage import gaussian_filter
from torch import Tensor

from fwi_torch.analysis.metrics import SCORING_CELL, resample
from fwi_torch.analysis.outline import pixels
from fwi_torch.core.grid import Grid, Range
from fwi_torch.core.medium import Medium
from fwi_torch.core.regrid import regrid
from fwi_torch.errors import InputError
from fwi_torch.recording.bmode import BMode
from fwi_torch.stage import Estimate

MM = 1e3  # per m
BMODE_RANGE = 50.0  # dB
OVERLAY_OPACITY = 0.6
Point = dict[str, float]  # m by axis name
Plane = tuple[str, str]  # the vertical and the horizontal axis
Limits = Range | Mapping[str, Range]  # of the speed's colours, or of each map's by its name


@dataclass(frozen=True, eq=False)
class Panel:
    """A map, and how to colour it."""

    title: str
    unit: str
    grid: Grid
    values: np.ndarray
    limits: Range
    colours: str

    def cut(self, along: tuple[str, ...], point: Point) -> np.ndarray:
        """The plane or line through `point` that keeps the axes `along`."""
        index = tuple(
            slice(None) if name in along else int((axis - point[name]).abs().argmin())
            for name, axis in self.grid.axes.items()
        )
        return self.values[index]

    def coloured(self, values: np.ndarray) -> np.ndarray:
        """RGB in bytes."""
        (low, high), palette = self.limits, _palette(self.colours)
        return palette.take(((values - low) * (len(palette) / (high - low))).astype(int), axis=0, mode="clip")

    def edges(self, axis: str) -> Range:
        """In mm."""
        low, high = getattr(self.grid.domain, axis)
        return low * MM, high * MM


@cache
def _palette(name: str) -> np.ndarray:
    return colormaps[name](np.arange(colormaps[name].N), bytes=True)[:, :3].copy()


def planes(grid: Grid) -> list[Plane]:
    return [("z", "x")] if grid.ndim == 2 else [("z", "x"), ("z", "y"), ("y", "x")]


def panels(maps: Estimate, truth: Medium | None, known: dict[Grid, list[np.ndarray]] | None = None) -> dict[str, Panel]:
    """The estimate's maps by name. A truth adds its own and the error, and shares its colour scales.

    `known` keeps the truth's resampled maps from one call to the next.
    """
    speed, attenuation = _array(maps.speed), _array(maps.attenuation)
    speeds, attenuations = _limits(2.0, speed), _limits(0.1, attenuation)
    compared = {}
    if truth is not None:
        steps = zip(truth.grid.spacing, maps.grid.spacing, strict=True)
        cells = Grid.covering(truth.grid.domain, [max(true, min(found, SCORING_CELL)) for true, found in steps])
        known = {} if known is None else known
        if cells not in known:
            known[cells] = [_array(resample(values, truth.grid, cells)) for values in (truth.speed, truth.attenuation)]
        true_speed, true_attenuation = known[cells]
        error = _array(resample(maps.speed, maps.grid, cells)) - true_speed
        speeds, attenuations = _limits(2.0, speed, true_speed), _limits(0.1, attenuation, true_attenuation)
        largest = max(float(np.percentile(np.abs(error), 99.9)), 1.0)
        compared = {
            "true_speed": Panel("True speed", "m/s", cells, true_speed, speeds, "viridis"),
            "true_attenuation": Panel("True attenuation", "dB/cm/MHz", cells, true_attenuation, attenuations, "magma"),
            "error": Panel("Error", "m/s", cells, error, (-largest, largest), "RdBu_r"),
        }
    shown = {
        "speed": Panel("Speed", "m/s", maps.grid, speed, speeds, "viridis"),
        "attenuation": Panel("Attenuation", "dB/cm/MHz", maps.grid, attenuation, attenuations, "magma"),
        "confidence": Panel("Confidence", "0 prior, 1 data", maps.grid, _array(maps.confidence), (0, 1), "cividis"),
        **compared,
    }
    if maps.density is not None:
        density = _array(maps.density)
        shown["density"] = Panel(
            "Density: relative, from echoes alone", "kg/m³", maps.grid, density, _limits(20.0, density), "bone"
        )
    if maps.speed_spread is not None:
        spread = _array(maps.speed_spread)
        shown["speed_spread"] = Panel(
            "Spread over the frames", "m/s", maps.grid, spread, (0, max(float(spread.max()), 1.0)), "inferno"
        )
    if not maps.has_attenuation:
        shown = {name: panel for name, panel in shown.items() if "attenuation" not in name}
    if maps.focus is None:
        return shown
    images = {
        "bmode": ("B-mode through the map", maps.focus.bmode),
        "bmode_1540": ("B-mode at 1540 m/s", maps.focus.plain_bmode),
    }
    return shown | {name: bmode_panel(*image) for name, image in images.items()}


def bmode_panel(title: str, bmode: BMode) -> Panel:
    return Panel(title, "dB", pixels(bmode), bmode.decibels, (-BMODE_RANGE, 0), "gray")


def with_limits(shown: dict[str, Panel], limits: Limits | None) -> dict[str, Panel]:
    """The panels with the user's colour limits. A map shares its limits with its truth, as the B-mode images do."""
    scales = {name: name.removeprefix("true_").removesuffix("_1540") for name in shown}
    ranges = {}
    for name, given in ({} if limits is None else limits if isinstance(limits, Mapping) else {"speed": limits}).items():
        # Limits for the attenuation are harmless without its map, so that one setting serves a whole study.
        if name not in (known := dict.fromkeys([*scales.values(), "attenuation"])):
            raise InputError(f"limits names {name!r}; give any of {', '.join(known)}")
        try:
            low, high = map(float, given)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(f"limits has {given!r} for {name}; give two numbers, the lower first")
        ranges[name] = low, high
    return {name: replace(panel, limits=ranges.get(scales[name], panel.limits)) for name, panel in shown.items()}


def overlay(speed: Panel, confidence: Panel, bmode: Panel) -> np.ndarray:
    """The speed's colours over a B-mode image, fading where there is no confidence: RGB in bytes on its pixels."""
    values, trust = (
        regrid(torch.from_numpy(panel.values), panel.grid, bmode.grid).numpy() for panel in (speed, confidence)
    )
    share = opacity(trust).astype(np.float32)[..., None]
    return ((1 - share) * bmode.coloured(bmode.values) + share * speed.coloured(values)).astype(np.uint8)


def opacity(confidence: np.ndarray) -> np.ndarray:
    """Of the speed over a B-mode image."""
    return OVERLAY_OPACITY * (2 * confidence).clip(0, 1)


def target_centres(truth: Medium | None) -> list[Point]:
    if truth is None or truth.targets is None:
        return []
    regions = ((truth.targets == label).cpu().nonzero() for label in range(1, int(truth.targets.max()) + 1))
    return [centroid(truth.grid, cells.numpy()) for cells in regions if len(cells)]


def strongest_feature(maps: Estimate) -> Point:
    """Where the smoothed speed is farthest from its median, or the middle of a uniform map."""
    speed = _array(maps.speed)
    deviation = np.abs(gaussian_filter(speed - np.median(speed), max(speed.shape) / 25))
    return centroid(maps.grid, np.argwhere(deviation == deviation.max()))


def centroid(grid: Grid, cells: np.ndarray) -> Point:
    """The mean position of cells whose indices are (N, ndim)."""
    return {name: float(axis.numpy()[cells[:, dim]].mean()) for dim, (name, axis) in enumerate(grid.axes.items())}


def _array(values: Tensor) -> np.ndarray:
    return np.nan_to_num(values.numpy(force=True).astype(float))


def _limits(narrowest: float, *maps: np.ndarray) -> Range:
    """The range of the maps, widened so that a uniform map does not show its rounding error."""
    low, high = min(float(values.min()) for values in maps), max(float(values.max()) for values in maps)
    margin = max(narrowest - (high - low), 0) / 2
    return low - margin, high + margin
