"""How well one set of echoes focuses under different headers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from fwi_torch.recording.beamforming import analytic_signals, receive_weights, spread_transmits
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.gate import after_direct_wave
from fwi_torch.recording.recording import Recording
from fwi_torch.recording.subaperture import Subaperture
from fwi_torch.recording.travel import central_firing_times, distances, wave_arrival

TRANSMITS = 5
STRIPS = 4  # of the record's time, one in each equal part
STRIP_PULSES, STRIP_ROWS = 6, 13
COLUMNS = 96
FAINTEST_STRIP = 1e-3  # of the brightest one's power; below it there are only other echoes' tails
CHANCE_AGREEMENT = 0.05
CLEARLY_BETTER = 2.0  # times another's score
IN_PHASE, MORE_IN_PHASE = 0.75, 0.25  # a focused point's coherence, and its gain over a blurred one's
AGREED_STRIPS, CLEAR_AGREEMENT = 3, 0.2
SILENCE = 1e-30  # keeps a strip outside the record from dividing by zero


@dataclass(frozen=True, eq=False)
class Focus:
    """Measures of an image, by strip.

    Attributes:
        kurtosis: Two for speckle at any focus, and more for sharp points.
        agreement: Of the transmits' images, from 0 to 1. They see the same speckle only when in focus.
        peaks: The brightest pixel's power.
        coherence: How well the traces add up there, from 0 to 1.
    """

    kurtosis: np.ndarray
    agreement: np.ndarray
    peaks: np.ndarray
    coherence: np.ndarray

    @property
    def score(self) -> float:
        """Only its ratios mean anything."""
        return float(np.exp(np.log(self.kurtosis * (self.agreement + CHANCE_AGREEMENT)).mean()))

    @property
    def transmits_agree(self) -> bool:
        """Whether they clearly see the same speckle, as they do only if each is timed and steered rightly."""
        return bool((self.agreement > CLEAR_AGREEMENT).sum() >= AGREED_STRIPS)

    def beats(self, other: Focus) -> bool:
        """A score also rises when echoes leave the image, so they must be seen to come into phase as well."""
        best, gains = self.peaks.argmax(), self.agreement - other.agreement
        is_point = self.coherence[best] > max(IN_PHASE, other.coherence[best] + MORE_IN_PHASE)
        is_point |= self.coherence[best] > IN_PHASE and gains[best] > MORE_IN_PHASE
        is_speckle = (gains > CHANCE_AGREEMENT).sum() >= AGREED_STRIPS
        is_brighter = self.peaks.max() > other.peaks.max()
        return bool(self.score > CLEARLY_BETTER * other.score and is_brighter and (is_point or is_speckle))


class FocusMeter:
    """Beamforms the brightest stretches of a few transmits. Every header is judged on those same samples.

    Of a wide probe it takes a `Subaperture`, so that a search over headers costs no more than for a usual one.
    """

    def __init__(self, stated: Recording, speed: float) -> None:
        self._part = Subaperture.of(stated)
        echoes = Echoes.of(self._part.recording(stated))
        recording, self._period = echoes.recording, 1 / echoes.center_frequency
        self._transmits = spread_transmits(echoes, TRANSMITS).tolist()
        traces = [recording.samples[t] * after_direct_wave(echoes, t, speed) for t in self._transmits]
        scale = max(np.abs(own).max() for own in traces) or 1.0
        self._signals = [analytic_signals(echoes, own / scale) for own in traces]
        # The least steered transmit ties times to depths, since a wrong header moves its echoes least.
        anchor = int(np.ptp(recording.delays[self._transmits], axis=1).argmin())
        self._anchor = self._transmits[anchor]
        power = np.abs(traces[anchor][:, : self._part.needed_samples(stated)] / scale) ** 2
        self._times = _brightest_times(power, echoes)

    def depths(self, header: Recording, speed: float) -> np.ndarray:
        """Where the stretches lie below the probe, (strips, rows) in m."""
        header = self._part.header(header)
        return speed / 2 * (self._times + (header.start_times - central_firing_times(header))[self._anchor])

    def __call__(self, header: Recording, speed: float) -> Focus:
        """`header` gives the probe, the delays and the start times. Its samples are not used."""
        depths, header = self.depths(header, speed), self._part.header(header)
        x, z = header.positions.T
        points = np.stack(np.meshgrid(np.linspace(x.min(), x.max(), COLUMNS), z.max() + depths.ravel()), -1)
        points, strips = points.reshape(len(depths), -1, 2), np.arange(len(depths))
        images = np.array([terms.sum(0) for terms in self._terms(header, points.reshape(-1, 2), speed)], complex)
        images = images.reshape(len(images), len(depths), -1) * (depths[:, :1] > 0)
        power, apart = np.abs(images.sum(0)) ** 2 + SILENCE, (np.abs(images) ** 2 + SILENCE).sum((0, 2))
        brightest = points[strips, power.argmax(1)]
        in_phase = np.sum([np.abs(terms).sum(0) for terms in self._terms(header, brightest, speed)], axis=0)
        return Focus(
            (power**2).mean(1) / power.mean(1) ** 2,
            np.maximum(power.sum(1) / apart - 1, 0) / max(len(images) - 1, 1),
            power.max(1),
            np.sqrt(power.max(1) - SILENCE) / (in_phase + SILENCE),
        )

    def _terms(self, header: Recording, points: np.ndarray, speed: float) -> Iterator[np.ndarray]:
        """What each receiver adds to each point (R, P), for one transmit after another."""
        flight_times, apertures = distances(header, points) / np.float32(speed), receive_weights(header, points)
        for transmit, (signals, rate) in zip(self._transmits, self._signals, strict=True):
            arrival, weights = wave_arrival(header, transmit, flight_times, self._period)
            times = flight_times + (arrival - float(header.start_times[transmit]))
            nearest = (times * rate + 0.5).clip(0, signals.shape[1] - 1).astype(np.intp)
            nearest += np.arange(len(signals))[:, None] * signals.shape[1]
            yield signals.take(nearest) * (apertures * weights)


def _brightest_times(power: np.ndarray, echoes: Echoes) -> np.ndarray:
    """Times after the first sample (strips, rows), from one transmit's power (R, N)."""
    elapsed, length = echoes.recording.elapsed, STRIP_PULSES * echoes.pulse_length
    level = uniform_filter1d(power.mean(0), max(round(length / 2 / elapsed[1]), 1))
    parts = np.array_split(np.arange(len(level)), STRIPS)
    peaks = np.array([part[level[part].argmax()] for part in parts])
    peaks = peaks[level[peaks] >= FAINTEST_STRIP * level.max()]
    return elapsed[peaks, None] + length * np.linspace(-0.5, 0.5, STRIP_ROWS)
