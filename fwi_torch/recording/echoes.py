"""A recording together with what its samples tell: the faulty traces, the band and the direct wave's length."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from fwi_torch.core.acquisition import Acquisition
from fwi_torch.core.grid import Domain, Range
from fwi_torch.core.medium import Background
from fwi_torch.core.units import check_units
from fwi_torch.errors import InputError
from fwi_torch.recording.channels import cleaned_samples
from fwi_torch.recording.recording import Recording
from fwi_torch.recording.spectrum import detect_band

LONGEST_RING_DOWN = 20  # pulse lengths; what lasts longer is echoes
RING_DOWN_LEVEL = 10 ** (-25 / 10)  # of the crosstalk's peak power
ABOVE_ECHOES = 4.0  # times the record's median power; anything weaker is no crosstalk


@dataclass(frozen=True, eq=False)
class Echoes:
    """What gating, imaging and the speed estimate start from.

    Attributes:
        recording: With faulty traces zeroed.
        usable: True for the traces that are not, (T, R).
        dead_channels: Receivers counted from 0.
        band: The echoes' -6 dB band in Hz.
        ring_down: How long the direct wave lasts after it arrives, in s.
        wanted: The frequencies that the user has asked for, in Hz. None leaves the choice to the method.
    """

    recording: Recording
    usable: np.ndarray
    dead_channels: list[int]
    band: Range
    ring_down: float
    wanted: Range | None = None

    @classmethod
    def of(cls, recording: Recording, wanted: Range | None = None) -> Echoes:
        """Survey a recording. `wanted` is the range of frequencies, in Hz, that the caller will ask for."""
        if wanted is not None:
            recording = _holding(recording, wanted)
        samples, usable, dead_channels = cleaned_samples(recording)
        recording = replace(recording, samples=samples)
        band = detect_band(recording, wanted)
        ring_down = _ring_down(recording, usable, 1 / (band[1] - band[0]))
        echoes = cls(recording, usable, dead_channels, band, ring_down, wanted)
        # Sizes in the wrong unit must stop here, before an image is laid out in wavelengths.
        background = Background(recording.sound_speed or Background.speed)
        wavelength = (0.0, background.speed / band[1])
        check_units(echoes.acquisition(np.array(band)), background, Domain(wavelength, wavelength))
        return echoes

    @property
    def pulse_length(self) -> float:
        """In s."""
        return 1 / (self.band[1] - self.band[0])

    @property
    def center_frequency(self) -> float:
        return sum(self.band) / 2

    def acquisition(self, frequencies: np.ndarray) -> Acquisition:
        recording = self.recording
        arrays = frequencies, recording.delays, recording.apodization
        return Acquisition(recording.probe, *(torch.tensor(values, device="cpu") for values in arrays))


def _holding(recording: Recording, wanted: Range) -> Recording:
    """The recording, once it is sure to hold the wanted frequencies."""
    low, high = recording.nyquist_zone
    if not low < wanted[0] <= wanted[1] < high:
        remedy = "give them in Hz, within that range"
        if not recording.is_iq and wanted[0] >= high:
            remedy += ", or set data.center_frequency if the RF is band-pass sampled"
        raise InputError(
            f"data.band or data.frequencies spans {wanted[0]:g} to {wanted[1]:g} Hz, "
            f"but the samples hold {low:g} to {high:g} Hz; {remedy}"
        )
    if wanted[0] * recording.elapsed[-1] < 0.5:
        raise InputError(
            f"data.band or data.frequencies starts at {wanted[0]:g} Hz, whose period dwarfs the recording; "
            "it looks like kHz or MHz, so give it in Hz"
        )
    return recording


def after_firing(recording: Recording, usable: np.ndarray, pulse_length: float) -> tuple[np.ndarray, np.ndarray]:
    """The power that an element hears in each sample after it fires, by the median over some of those that do.

    Also returns the whole traces' power, (some, N). Both are empty if no element both fires and listens.
    """
    rate, count = recording.sampling_frequency, recording.samples.shape[-1]
    transmit, element = np.nonzero(usable & (recording.apodization != 0))
    if not len(transmit):
        return np.zeros(0), np.zeros((0, count))
    some = slice(None, None, len(transmit) // 256 + 1)
    transmit, element = transmit[some], element[some]
    power = np.square(np.abs(recording.samples[transmit, element]), dtype=np.float64)
    power = uniform_filter1d(power, max(round(pulse_length * rate), 1))
    firing = np.round((recording.delays[transmit, element] - recording.start_times[transmit]) * rate).astype(int)
    after = np.arange(min(round(LONGEST_RING_DOWN * pulse_length * rate), count) + 1)
    indices = firing[:, None] + after
    return np.median(np.take_along_axis(power, indices.clip(0, count - 1), 1) * (indices >= 0), axis=0), power


def _ring_down(recording: Recording, usable: np.ndarray, pulse_length: float) -> float:
    """How long an element hears its own firing. At least one pulse length."""
    rate, (level, power) = recording.sampling_frequency, after_firing(recording, usable, pulse_length)
    if not len(level):
        return pulse_length
    # The peak is sought right after the firing, so that an early echo does not count as crosstalk.
    peak = level[: round(2 * pulse_length * rate) + 1].argmax()
    quiet = level[peak:] <= max(RING_DOWN_LEVEL * level[peak], ABOVE_ECHOES * np.median(power), 1e-6 * power.max())
    if quiet[0]:
        return pulse_length
    return max(float(peak + (quiet.argmax() if quiet.any() else len(quiet))) / rate, pulse_length)
