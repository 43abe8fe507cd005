"""A stretch of a wide probe, for checks that more elements would only make slower."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.recording import Recording

MOST_ELEMENTS = 256  # as many as a scanner has channels


@dataclass(frozen=True, eq=False)
class Subaperture:
    """Neighbouring elements, and the transmits that fire among them."""

    transmits: np.ndarray | slice
    elements: slice

    @classmethod
    def of(cls, recording: Recording) -> Subaperture:
        """Those about the middle of the echoes. It is the whole probe if that is small or no row, or if none fires."""
        whole, spare = cls(slice(None), slice(None)), len(recording.probe) - MOST_ELEMENTS
        steps = np.diff(recording.positions[:, 0])
        if spare <= 0 or not ((steps > 0).all() or (steps < 0).all()):
            return whole
        swings = np.nan_to_num(np.ptp(recording.samples.real, axis=-1).astype(float), posinf=0)
        power = np.square(swings).sum(0).cumsum()
        first = int(np.clip(np.searchsorted(power, power[-1] / 2) - MOST_ELEMENTS // 2, 0, spare))
        elements = slice(first, first + MOST_ELEMENTS)
        firing = np.count_nonzero(recording.apodization[:, elements], axis=1)
        return cls(np.flatnonzero(2 * firing > firing.max()), elements) if firing.any() else whole

    @property
    def is_whole(self) -> bool:
        return self.elements == slice(None)

    def needed_samples(self, recording: Recording) -> int:
        """The record's length, less the time by which steering the whole probe has lengthened it."""
        whole, own = (_longest_firing(one) for one in (recording, self.header(recording)))
        count = recording.samples.shape[-1]
        return max(count - round((whole - own) * recording.sampling_frequency), count // 4)

    def header(self, recording: Recording) -> Recording:
        """With this part's probe, transmits and start times. The samples stay as they are."""
        return replace(
            recording,
            start_times=recording.start_times[self.transmits],
            probe=replace(recording.probe, positions=recording.probe.positions[self.elements]),
            delays=recording.delays[self.transmits, self.elements],
            apodization=recording.apodization[self.transmits, self.elements],
        )

    def recording(self, recording: Recording) -> Recording:
        """The same, with this part's samples."""
        return replace(self.header(recording), samples=recording.samples[self.transmits, self.elements])

    def echoes(self, echoes: Echoes) -> Echoes:
        """This part of a recording that has been surveyed whole. It keeps the band, and names no dead channels."""
        usable = echoes.usable[self.transmits, self.elements]
        return replace(echoes, recording=self.recording(echoes.recording), usable=usable, dead_channels=[])


def _longest_firing(recording: Recording) -> float:
    """From a transmit's first element to its last, in s."""
    delays = np.ma.masked_array(recording.delays, recording.apodization == 0)
    return float(delays.ptp(1).max())
