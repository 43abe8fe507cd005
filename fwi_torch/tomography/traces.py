"""The parts of a scan's traces that are no echoes: ring-down, clipping, and elements that are off the skin."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.ndimage import binary_opening, uniform_filter

from fwi_torch.recording.echoes import Echoes, after_firing
from fwi_torch.recording.gate import after_direct_wave
from fwi_torch.recording.spectrum import detect_band, fade, fft_bins
from fwi_torch.recording.travel import central_firing_times

CROSSTALK, QUIET = 30.0, 4.0  # times the echoes' power: where ring-down begins, and where it nears them
DIED_AWAY = 1.35  # times the time that takes. It is the same in every view, so even a little passes for speckle.
SILENT = 0.3  # of the shallow echoes' power
RAIL = 0.98  # of the largest sample; taking each trace's mean off has moved the converter's limit a little
PILED_UP = 2.0  # times the count just below the rail, where unclipped echoes would be more frequent
FEWEST_CLIPPED = 16  # samples; a few may lie near the largest by chance
HEAVY_CLIPPING = 0.25  # of a stretch's samples. Below it, clipping costs the phases less than a gap would.
CLIPPED_STRETCH = 5, 3.0  # elements and pulse lengths
DEAF = 0.08  # of the echoes' power at the elements that touch the skin
REPEATING = 0.5, 2.5  # the share of a trace that is the same after every firing, and its ratio to the other elements'
NARROWEST_GAP = 4  # elements; fewer repeat themselves by chance, over one bright scatterer
MOST_COMPARED = 16  # transmits


@dataclass(frozen=True)
class LeftOut:
    """What tomography does not use.

    Attributes:
        ring_down: How long the elements ring after they fire, in s. Zero if the record does not hold that.
        clipped: The share of the later samples that are at the converter's limit.
        off_skin: The elements that hear no tissue, counted from 0.
    """

    ring_down: float = 0.0
    clipped: float = 0.0
    off_skin: tuple[int, ...] = ()


def tissue_echoes(echoes: Echoes, speed: float) -> tuple[Echoes, LeftOut]:
    """The echoes with all else silenced, and what that was. `speed` in m/s times the direct wave."""
    recording, ring_down = echoes.recording, _ring_down(echoes)
    samples, magnitudes = recording.samples.copy(), np.abs(recording.samples)
    rail, muted = magnitudes.max(), replace(echoes, ring_down=ring_down)
    for transmit in np.flatnonzero(echoes.usable.any(1)).tolist() if ring_down else ():
        window = after_direct_wave(muted, transmit, speed)
        samples[transmit] *= window
        magnitudes[transmit] *= window > 0.5
    clipped = _clipped(magnitudes, rail)
    for transmit in np.flatnonzero(clipped.any((1, 2))).tolist():
        stretch = CLIPPED_STRETCH[0], math.ceil(CLIPPED_STRETCH[1] * echoes.pulse_length * recording.sampling_frequency)
        samples[transmit] *= fade(2 - uniform_filter(clipped[transmit].astype(np.float32), stretch) / HEAVY_CLIPPING)

    echoes = replace(echoes, recording=replace(recording, samples=samples))
    off_skin = _deaf(echoes) | _ringing(echoes)
    apodization = recording.apodization * ~off_skin
    usable = echoes.usable & ~off_skin & apodization.any(1, keepdims=True)
    samples[~usable] = 0
    recording = replace(recording, samples=samples, apodization=apodization)
    # Ring-down has a spectrum of its own, which would pass for the echoes'.
    band = detect_band(recording, echoes.wanted) if (ring_down or off_skin.any()) and samples.any() else echoes.band
    left_out = LeftOut(ring_down, float(clipped.mean()), tuple(np.flatnonzero(off_skin).tolist()))
    return replace(echoes, recording=recording, usable=usable, band=band), left_out


def _ring_down(echoes: Echoes) -> float:
    """How long, in s, the firing itself drowns the echoes. Unlike the skin's echo, it is there from the start."""
    rate = echoes.recording.sampling_frequency
    level, _ = after_firing(echoes.recording, echoes.usable, echoes.pulse_length)
    if not level.any():
        return 0.0
    early = level[: (level > 0).argmax() + round(echoes.pulse_length * rate) + 1]  # a record may start within it
    if early.max() <= CROSSTALK * (usual := np.median(level[len(level) // 2 :])):
        return 0.0
    return DIED_AWAY * float(early.argmax() + (level[early.argmax() :] <= QUIET * usual).argmax()) / rate


def is_under_gel(echoes: Echoes) -> bool:
    """Whether the elements are heard to lie in something silent, as gel or a water bath is."""
    recording = echoes.recording
    if np.median(recording.start_times - central_firing_times(recording)) > 0:
        return False
    level, _ = after_firing(recording, echoes.usable, echoes.pulse_length)
    return bool(len(level) and level[0] < SILENT * np.median(level))


def _clipped(magnitudes: np.ndarray, rail: float) -> np.ndarray:
    """True for the samples at the rail, if more lie there than the echoes' own distribution would put."""
    at_rail = magnitudes >= RAIL * rail
    count = np.count_nonzero(at_rail)
    below = np.count_nonzero(magnitudes >= (2 * RAIL - 1) * rail) - count
    return at_rail & (count >= max(FEWEST_CLIPPED, PILED_UP * below))


def _deaf(echoes: Echoes) -> np.ndarray:
    """True for the elements (E,) that hear next to nothing in the middle of the record.

    An element listens over a wide angle, so no shadow in the tissue makes it that quiet.
    """
    samples, listened = echoes.recording.samples, echoes.usable.sum(0)
    middle = samples[..., samples.shape[-1] // 4 : samples.shape[-1] * 3 // 5]
    power = sum(np.square(np.abs(traces), dtype=np.float64).sum(-1) for traces in middle) / np.maximum(listened, 1)
    return (listened > 0) & (power < DEAF * np.percentile(power[listened > 0], 75))


def _ringing(echoes: Echoes) -> np.ndarray:
    """True for the elements (E,) that hear the same after each of their firings, as a lens does that faces air."""
    recording = echoes.recording
    firing = echoes.usable & (recording.apodization != 0)
    # Neighbouring beams hear much the same tissue, so the few that are compared are spread over all.
    firing &= firing.cumsum(0) % (firing.sum(0) // MOST_COMPARED + 1) == 0
    counts, length = firing.sum(0), recording.samples.shape[-1]
    frequencies, bins = fft_bins(recording, length, echoes.band)
    together, apart = np.zeros((len(counts), len(bins)), complex), np.zeros(len(counts))
    for transmit in np.flatnonzero(firing.any(1)):
        own = firing[transmit]
        spectra = fft.fft(recording.samples[transmit, own])[:, bins].astype(complex)
        since = recording.delays[transmit, own] - recording.start_times[transmit]
        together[own] += spectra * np.exp(2j * np.pi * np.outer(since, frequencies))
        apart[own] += np.square(np.abs(spectra)).sum(1)
    if not (judged := (counts >= 3) & (apart > 0)).any():
        return judged
    shares = np.square(np.abs(together)).sum(1) / np.where(judged, counts * apart, np.inf)
    repeating = shares > max(REPEATING[0], REPEATING[1] * np.percentile(shares[judged], 25))
    return binary_opening(repeating, np.ones(NARROWEST_GAP, bool))
