"""Whether a recording's echoes are speckle, and down to what depth."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.linalg.spectral import gaussian_windows, transform
from fwi_torch.parallel.memory import require_memory
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.travel import central_firing_times
from fwi_torch.tomography.migration import Migration
from fwi_torch.tomography.plane_waves import PlaneWaves, plane_waves

FEWEST_ELEMENTS = 16  # fewer cannot part one received angle from the next
SURVEYED_WAVES = 6  # the middle ones, which a wrong speed shifts least against each other
WINDOW = 3.0  # wavelengths, a Gaussian's deviation
FEWEST_WINDOWS = 4  # in depth; over less, rays gather no phase to measure
EVEN = 0.4  # geometric over arithmetic mean of the intensity. Speckle and noise have 0.56, and a point far less.
COHERENT = 0.27  # between two sets of waves; noise reaches about 0.15
DYNAMIC_RANGE = 10 ** (-30 / 10)  # of the brightest window; below it lie a bright point's own side lobes
LEAST_SHARE = 0.3  # of the windows, in a row and in the image, that must hold speckle
SEARCH = np.linspace(0.86, 1.14, 9)  # times the stated speed; the peak of agreement is about one step wide
SEARCHED_WAVES, SEARCHED_STEP, SEARCHED_BAND = 4, math.radians(7), 0.3
CHANCE_AGREEMENT = 1.1  # the power of the images' sum over the sum of their powers, which is 1 for unrelated ones
CLEARLY = 1.03  # times the agreement at the stated speed; waves of nearly one angle agree at any
NEAR = 0.035  # of the stated speed. Within it, the steps of the fit find their own way.
FIRST_LOOK = 300.0  # wavelengths; tissue takes some 45 dB from an echo that deep
GOES_ON = 0.9  # of the imaged depth; speckle that reaches it has not been seen to end
REMEDY = "narrow data.z_range or data.band"


class Survey(NamedTuple):
    """What the echoes of a recording are.

    Attributes:
        kind: "speckle", from unresolved scatterers; "points", from a few reflectors; or "noise".
        depth: The z in m down to which there is speckle.
        waves: The plane waves that were imaged, for the speed that the echoes suggest if the stated one is far off.
            None if the probe or the record is too small to make any.
    """

    kind: Literal["speckle", "points", "noise"]
    depth: float
    waves: PlaneWaves | None


_surveys: WeakKeyDictionary[Echoes, tuple[tuple[float, float], Survey]] = WeakKeyDictionary()


def survey_speckle(echoes: Echoes, speed: float, depth: float) -> Survey:
    """Image a recording at `speed` in m/s down to z = `depth` in m. The answer is kept while the echoes live."""
    if echoes not in _surveys or _surveys[echoes][0] != (speed, depth):
        _surveys[echoes] = (speed, depth), _deepening_survey(echoes, speed, depth)
    return _surveys[echoes][1]


def _deepening_survey(echoes: Echoes, speed: float, depth: float) -> Survey:
    """An image costs the square of its depth, so a long record is imaged only as far as its speckle goes on."""
    recording, reach = echoes.recording, FIRST_LOOK * speed / echoes.center_frequency
    unrecorded = max(float(np.median(recording.start_times - central_firing_times(recording))), 0.0)
    top = float(recording.positions[:, 1].max()) + speed * unrecorded / 2
    while top + reach < depth:
        found = _survey(echoes, speed, top + reach)
        if found.waves is None or found.kind != "speckle":
            return found._replace(depth=depth)
        if found.depth < top + GOES_ON * reach:
            return found._replace(waves=plane_waves(echoes, found.waves.speed, found.depth))
        reach *= 2
    return _survey(echoes, speed, depth)


def _survey(echoes: Echoes, speed: float, depth: float) -> Survey:
    (x, z), window = echoes.recording.positions.T, WINDOW * speed / echoes.center_frequency
    rows = math.floor((depth - z.max()) / window)
    in_a_row = len(x) >= FEWEST_ELEMENTS and x.max() - x.min() > max(z.max() - z.min(), 4 * window)
    if rows < FEWEST_WINDOWS or not in_a_row:
        return Survey("points", depth, None)
    waves = plane_waves(echoes, speed, depth)
    grid = Grid(Domain(waves.x_range, (waves.surface, depth)), (rows, 2))
    if abs((best := _best_speed(waves, grid)) / speed - 1) > NEAR:
        waves, speed = plane_waves(echoes, best, depth), best
    first = max(0, (len(waves.angles) - SURVEYED_WAVES) // 2)
    migration = Migration(waves.part(slice(first, first + SURVEYED_WAVES), waves.sent.real), grid)
    require_memory(migration.memory + waves.sent.nbytes + waves.heard.nbytes, waves.sent.device, REMEDY)
    images = migration(waves.sent.real.new_tensor(1 / speed))
    centres = grid.axes["z"], torch.arange(waves.x_range[0] + window, waves.x_range[1], 2 * window, device="cpu")
    axes = zip(centres, (migration.z, migration.x), strict=True)
    windows = [gaussian_windows(*pair, window).to(images.real) for pair in axes]

    intensity = images.sum(0).abs().square().clamp_min(torch.finfo(images.dtype).tiny)
    level, typical = transform(intensity, windows), transform(intensity.log(), windows).exp()
    even, coherent = typical > EVEN * level, _coherence(images, windows) > COHERENT
    speckled = even & coherent & (typical > DYNAMIC_RANGE * level.max())
    filled = (speckled.float().mean(1) >= LEAST_SHARE).nonzero()
    deepest = int(filled.max()) + 1 if len(filled) else 0
    if len(filled) >= FEWEST_WINDOWS and speckled[:deepest].float().mean() >= LEAST_SHARE:
        return Survey("speckle", waves.surface + deepest * grid.spacing[0], waves)
    return Survey("noise" if (even & ~coherent).flatten()[level.argmax()] else "points", depth, waves)


def _best_speed(waves: PlaneWaves, grid: Grid) -> float:
    """The uniform speed in m/s at which a few waves' images agree best, or the waves' own if none stands out.

    The lowest frequencies serve, since their peak is the broadest, and they cost least.
    """
    count = len(waves.angles)
    if count < 2:
        return waves.speed
    stride = max(1, round(min(SEARCHED_STEP / float(waves.angles.diff().median()), (count - 1) / (SEARCHED_WAVES - 1))))
    first = max(0, (count - 1 - stride * (SEARCHED_WAVES - 1)) // 2)
    ratio = 1 + SEARCHED_BAND * (waves.band[1] / waves.band[0] - 1)
    some = waves.part(slice(first, first + stride * SEARCHED_WAVES, stride), waves.sent.real).below(ratio)
    grid = Grid(grid.domain, (max(grid.shape[0] // 2, 2), 2))
    migration, agreements = Migration(some, grid), []
    require_memory(migration.memory + waves.sent.nbytes + waves.heard.nbytes, waves.sent.device, REMEDY)
    for ratio in SEARCH:
        images = migration(waves.sent.real.new_tensor(1 / (ratio * waves.speed)))
        together, apart = images.sum(0).abs().square().sum(1), images.abs().square().sum((0, 2))
        agreements.append(float((together / (apart + 1e-3 * apart.max()).clamp_min(1e-30)).mean()))
    best, stated = int(np.argmax(agreements)), agreements[len(SEARCH) // 2]
    if not 0 < best < len(SEARCH) - 1 or agreements[best] < max(CHANCE_AGREEMENT, CLEARLY * stated):
        return waves.speed
    curvature, slope, _ = np.polyfit(SEARCH[best - 1 : best + 2], agreements[best - 1 : best + 2], 2)
    return float(-slope / (2 * curvature)) * waves.speed


def _coherence(images: Tensor, windows: list[Tensor]) -> Tensor:
    """Between the even and the odd waves' images. One wave alone cannot tell speckle from noise."""
    even, odd = images[::2].sum(0), images[1::2].sum(0) if len(images) > 1 else images[0]
    powers = transform(even.abs().square(), windows).sqrt() * transform(odd.abs().square(), windows).sqrt()
    return transform(even * odd.conj(), windows).abs() / powers.clamp_min(torch.finfo(powers.dtype).tiny)
