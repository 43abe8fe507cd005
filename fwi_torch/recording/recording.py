"""The one form that every time-domain format is read into."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from fwi_torch.core.acquisition import Probe
from fwi_torch.core.grid import Range

SILICONE = 1000.0  # m/s, the speed in nearly every probe's lens
THICKEST_LENS = 0.01  # m; real ones have a millimetre or two


@dataclass(frozen=True)
class Lens:
    """The slow layer on the elements. Its delay straight down is off the recording's clock, but it still refracts.

    Attributes:
        thickness: In m.
        speed: In m/s.
        face: How far below the elements' stated z its outer face lies, in m. Scanners count depth from that face,
            which makes it zero. A file whose depths include the lens has the thickness here.
    """

    thickness: float
    speed: float = SILICONE
    face: float = 0.0


@dataclass(frozen=True, eq=False)
class Recording:
    """One frame of channel data. Every element is a receiver.

    Attributes:
        samples: Of shape (T, R, N): real for RF, or complex for IQ whose mixer has phase zero at the first sample.
            A trace that was not recorded is all zero.
        sampling_frequency: In Hz.
        start_times: The first sample's time for each transmit, (T,) in s, on the clock of `delays`. The delays of
            the pulse and the lens are already taken off, so an echo peaks at its time of flight.
        probe: The elements.
        delays: When each element fires, (T, E) in s.
        apodization: How strongly, (T, E).
        demodulation_frequency: The mixer's frequency in Hz, with IQ = RF · exp(-j 2π f t). Zero for RF.
        center_frequency: Any frequency in the band, in Hz. It tells which alias of band-pass sampled RF is real.
        sound_speed: The speed in the file's header, in m/s.
        format_name: The format that it was read from.
        lens: The one that the file or the keys state, if any.
        elevation_focus: The depth in m at which the lens focuses across the probe's height, if stated.
        frame: Which of the file's frames this is, counted from 0.
        frame_count: How many the file holds.
        header: What the file and the keys stated, so that a check can name the key to change.
    """

    samples: np.ndarray
    sampling_frequency: float
    start_times: np.ndarray
    probe: Probe
    delays: np.ndarray
    apodization: np.ndarray
    demodulation_frequency: float = 0.0
    center_frequency: float | None = None
    sound_speed: float | None = None
    format_name: str = "generic"
    lens: Lens | None = None
    elevation_focus: float | None = None
    frame: int = 0
    frame_count: int = 1
    header: object = field(default=None, repr=False)

    @property
    def is_iq(self) -> bool:
        return bool(np.iscomplexobj(self.samples))

    @property
    def positions(self) -> np.ndarray:
        """The elements' x and z, (E, 2) in m."""
        return self.probe.positions.numpy()[:, ::2]

    @property
    def elapsed(self) -> np.ndarray:
        """Each sample's time after the first, (N,) in s."""
        return np.arange(self.samples.shape[-1]) / self.sampling_frequency

    @property
    def nyquist_zone(self) -> Range:
        """The frequencies, in Hz, that the samples stand for."""
        half = self.sampling_frequency / 2
        if self.is_iq:
            return max(self.demodulation_frequency - half, 0.0), self.demodulation_frequency + half
        low = (self.center_frequency or 0.0) // half * half
        return low, low + half
