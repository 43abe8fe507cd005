"""The plan of an inversion: which frequencies each step fits, on which mesh, and what it does there."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import accumulate

from fwi_torch.errors import InputError
from fwi_torch.grid import Domain, Grid
from fwi_torch.measurement import Measurement
from fwi_torch.method import Method

BAND_RATIO = 1.45  # each band ends at least this far above the one before
LEAST_BAND = 3.05  # times the lowest frequency, where no useful band suits a dense Hessian
DEEPEST = 11.0  # longest wavelengths that the domain's depth may hold
EARLY_MESH = 0.75  # of `cells_per_wavelength`, before the last band
MATRIX_FREE_MESH = 5.0  # cells per wavelength at most
USUAL_ATTEMPTS = 3  # at the regions; one for each way to begin
MOST_ROWS, LEARNED_STEPS = 9000, 4  # of the learned prior, which factors a matrix of so many rows in each step
# Unknown gains are sought by attempts that count up to 0. After the first, each changes the best so far: by a
# sign, and by moving the strongest lesion's far side this many range ghosts.
GAUGE_MOVES = ((1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1), (1, 1), (-1, 0))


class Action(Enum):
    """What a step does."""

    ADMM = auto()  # a Gauss-Newton step for the image, under the priors
    PROPOSE = auto()  # begin an attempt to describe the image by regions
    SEED = auto()  # a search, made only if the proposal holds no region
    REFIT = auto()  # a Gauss-Newton step for the regions
    SEARCH = auto()  # the same, then add, replace or drop lesions
    POLISH = auto()  # the same, then try the near variants of each lesion
    JUDGE = auto()  # keep the best attempt so far
    RESTART = auto()  # image again, from the best attempt's gains and regions
    ADOPT = auto()  # go on from the best attempt, or from the image if that explains the data better
    LEARN = auto()  # a Gauss-Newton step for the regions and the blobs, under the learned prior
    DETAIL = auto()  # a Gauss-Newton step for the speckle alone


@dataclass(frozen=True)
class Band:
    """The lowest `count` frequencies, and the modes of their dense Hessian; none when they go matrix-free."""

    count: int
    wavelength: float
    modes: int


@dataclass(frozen=True)
class Step:
    """Equal steps in a row form a stage, which ends early once it settles. Attempts at regions count from 0."""

    action: Action
    band: Band
    grid: Grid
    attempt: int | None = None
    stage: int = 0


def is_one_sided(measurement: Measurement) -> bool:
    """Whether every element lies above the domain, so that the data are echoes."""
    return float(measurement.acquisition.probe.positions[:, 2].max()) <= measurement.domain.z[0]


def needed_frequency(measurement: Measurement) -> float:
    """The data must reach down to this, in Hz, to tie a lesion's interior to its echoes."""
    depth = measurement.domain.lengths[0]
    return DEEPEST * measurement.background.speed / depth if is_one_sided(measurement) else math.inf


def slowdown(measurement: Measurement, method: Method) -> float:
    """How much shorter than in the background a wavelength may get, beyond what soft tissue does to it."""
    limits = method.speed_range or measurement.speed_range
    return max(1.0, 0.8 * measurement.background.speed / limits[0]) if limits else 1.0


def visible_modes(domain: Domain, wavelength: float) -> int:
    """The sines that data can see: those within twice the wavenumber, and a margin for the near field."""
    inside = 4 * math.pi * domain.lengths[0] * domain.lengths[-1] / wavelength**2
    # A linear array is even in y, and looks only so far out of its plane.
    elevation = 1 + domain.lengths[1] / wavelength if domain.ndim == 3 else 1
    return round(1.3 * inside * elevation + 450)


def choose_bands(measurement: Measurement, method: Method) -> list[Band]:
    """Ever wider bands of a measurement whose frequencies ascend."""
    frequencies = measurement.acquisition.frequencies.tolist()
    wavelengths = [measurement.background.speed / frequency for frequency in frequencies]
    needs = [visible_modes(measurement.domain, wavelength) for wavelength in wavelengths]
    dense = [need <= method.max_modes and not method.complex_unknown for need in needs]
    if method.highest_frequency is not None:
        count = sum(frequency <= method.highest_frequency * (1 + 1e-6) for frequency in frequencies)
        if not count:
            raise InputError(
                f"method.highest_frequency is {method.highest_frequency:g} Hz, below the data's lowest, "
                f"{frequencies[0]:g} Hz; give it in Hz"
            )
    elif not method.continuation:
        count = len(frequencies)
    elif any(dense) and frequencies[sum(dense) - 1] >= BAND_RATIO * frequencies[0]:
        count = sum(dense)
    else:
        count = sum(frequency <= LEAST_BAND * frequencies[0] for frequency in frequencies)
    counts = [count]
    # Without low frequencies a narrow band is no better a start than a wide one, and it has ghosts in depth.
    widening = method.continuation and frequencies[0] <= needed_frequency(measurement)
    while widening and (count := sum(f * BAND_RATIO <= frequencies[count - 1] for f in frequencies)):
        counts.insert(0, count)
    return [Band(count, wavelengths[count - 1], needs[count - 1] * dense[count - 1]) for count in counts]


def detail_band(measurement: Measurement, method: Method, top: Band) -> Band | None:
    """A wider band for a last, matrix-free step. It adds fine texture to the structure that a dense band has fixed."""
    if method.highest_frequency is not None or not top.modes or not method.speckle:
        return None
    wavelengths = (measurement.background.speed / measurement.acquisition.frequencies).tolist()
    count = sum(visible_modes(measurement.domain, wavelength) <= method.detail_modes for wavelength in wavelengths)
    return Band(count, wavelengths[count - 1], 0) if count > top.count else None


def independent_values(measurement: Measurement) -> list[int]:
    """About how many real values of each frequency's data are independent, given reciprocity and the wavelength."""
    positions = measurement.acquisition.probe.positions
    aperture = float((positions.amax(0) - positions.amin(0)).sum())
    waves = aperture * measurement.acquisition.frequencies / measurement.background.speed
    beams = (2.3 * waves + 5).clamp_max(len(positions))
    return (beams * (beams + 1)).long().tolist()


def learned_band(measurement: Measurement, method: Method, top: Band, widest: Band) -> Band:
    """As many frequencies as suit the learned prior's steps: the dense band's at least."""
    if not top.modes or not method.speckle:
        raise InputError(
            "the learned prior needs method.speckle, a speed_range well round the background, and a band with a dense "
            "Hessian; use method=default without complex_unknown, shrink the domain, or use prior=tv"
        )
    totals = accumulate(independent_values(measurement)[: widest.count])
    count, frequencies = sum(total <= MOST_ROWS for total in totals), measurement.acquisition.frequencies.tolist()
    if count < top.count:
        raise InputError(
            f"the learned prior can take only the lowest {count} of these frequencies; "
            "lower method.highest_frequency, keep fewer frequencies, or use prior=tv"
        )
    return Band(count, measurement.background.speed / frequencies[count - 1], 0)


def last_attempt(method: Method) -> int:
    """The index of the attempt that searches afresh in the widest dense band, after all the others."""
    return max(method.region_attempts, USUAL_ATTEMPTS)


def plan_steps(
    measurement: Measurement, method: Method, with_regions: bool, calibrating: bool, learned: bool = False
) -> list[Step]:
    """Every step that the inversion may take, in order."""
    bands = choose_bands(measurement, method)
    dense = [band for band in bands if band.modes] or bands
    top, searched = dense[-1], dense[-2 if len(dense) > 2 else -1]

    def mesh(band: Band, share: float) -> Grid:
        cells = method.cells_per_wavelength * share
        cells = cells if band.modes else min(cells, MATRIX_FREE_MESH)
        spacing = band.wavelength / slowdown(measurement, method) / cells
        return Grid.covering(measurement.domain, min(spacing, min(measurement.domain.lengths) / 8))

    fine, early = mesh(top, 1.0), mesh(searched, EARLY_MESH)
    coarse = bands[max(0, bands.index(searched) - 1)]
    plan: list[Step] = []

    def add(action: Action, band: Band, grid: Grid = fine, count: int = 1, attempt: int | None = None) -> None:
        plan.extend([Step(action, band, grid, attempt, plan[-1].stage + 1 if plan else 0)] * count)

    def at_least_fine(band: Band) -> Grid:
        return max(fine, mesh(band, 1.0), key=lambda grid: grid.size)

    def add_imaging(upto: list[Band], extra: int) -> None:
        for band in upto:  # the first band starts furthest from its answer, and costs least
            add(Action.ADMM, band, early, method.steps + extra * (band is bands[0]))

    def add_attempt(attempt: int, *stages: tuple[Action, Band, int]) -> None:
        for action, band, count in ((Action.PROPOSE, searched, 1), *stages, (Action.JUDGE, searched, 1)):
            add(action, band, fine, count, attempt)

    first_extra = 4 if calibrating and bands[0].modes else 1
    if with_regions and method.region_attempts and method.speckle and searched.modes and is_one_sided(measurement):
        imaged = bands[: bands.index(searched) + 1]
        if calibrating:
            add_imaging(bands[: bands.index(coarse) + 1], first_extra)
            for attempt in range(-len(GAUGE_MOVES), 0):
                add_attempt(attempt, (Action.SEED, coarse, 1), (Action.REFIT, coarse, 4))
            add(Action.RESTART, searched)
        add_imaging(imaged, 1)
        for attempt in range(last_attempt(method)):
            searches = [(Action.SEARCH, coarse, 6)] * (attempt != 2) + [(Action.SEARCH, searched, 8)]
            add_attempt(attempt, (Action.REFIT, searched, 3), *searches)
        # The widest band tells a lesion from its ghosts best, at several times the cost. It is judged as the others.
        widest = (Action.REFIT, searched, 2), (Action.SEARCH, top, 7), (Action.REFIT, searched, 2)
        add_attempt(last_attempt(method), *widest)
        add(Action.ADOPT, searched)
        add(Action.POLISH, top, count=3)
    else:
        add_imaging(dense[:-1], first_extra)
    for band in bands[bands.index(top) :]:
        add(Action.ADMM, band, at_least_fine(band), method.steps)
    detail = detail_band(measurement, method, bands[-1])
    if learned:
        detail = detail or replace(bands[-1], modes=0)
        add(Action.LEARN, learned_band(measurement, method, top, detail), at_least_fine(detail), LEARNED_STEPS)
    if detail:
        add(Action.DETAIL, detail, at_least_fine(detail))
    return plan
