"""Which frequencies the waveform fit takes, and in which order."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fwi_torch.core.grid import Domain
from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import InputError
from fwi_torch.method import Method

BAND_RATIO = 1.45  # each band ends at least this far above the one before
LEAST_BAND = 3.05  # times the lowest frequency, where no useful band suits a dense Hessian
DEEPEST = 11.0  # longest wavelengths that the domain's depth may hold


@dataclass(frozen=True)
class Band:
    """The lowest `count` frequencies, and the modes of their dense Hessian; none when they go matrix-free."""

    count: int
    wavelength: float
    modes: int

    @property
    def work(self) -> float:
        """The time of one step, in a unit that only the progress bar sees."""
        return self.modes**1.5 if self.modes else 2e4 * self.count**2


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


def mode_count(domain: Domain, wavelength: float) -> int:
    """The DST modes that data can see: those within twice the wavenumber, and a margin for the near field."""
    inside = 4 * math.pi * domain.lengths[0] * domain.lengths[-1] / wavelength**2
    # A linear array is even in y, and looks only so far out of its plane.
    elevation = 1 + domain.lengths[1] / wavelength if domain.ndim == 3 else 1
    return round(1.3 * inside * elevation + 450)


def choose_bands(measurement: Measurement, method: Method) -> list[Band]:
    """Ever wider bands of a measurement whose frequencies ascend."""
    frequencies = measurement.acquisition.frequencies.tolist()
    wavelengths = [measurement.background.speed / frequency for frequency in frequencies]
    needs = [mode_count(measurement.domain, wavelength) for wavelength in wavelengths]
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
    count = sum(mode_count(measurement.domain, wavelength) <= method.detail_modes for wavelength in wavelengths)
    return Band(count, wavelengths[count - 1], 0) if count > top.count else None
