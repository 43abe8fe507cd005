"""Which fit suits a measurement."""

from __future__ import annotations

import numpy as np

from fwi_torch.core.measurement import Measurement
from fwi_torch.method import Method
from fwi_torch.recording.sparsity import has_few_reflectors
from fwi_torch.tomography.suitability import surveyed
from fwi_torch.waveform.bands import needed_frequency

WHITE = 0.8  # of the frequencies that the samples hold
FEW_REFLECTORS = "the echoes hold no speckle"


def choose_fit(measurement: Measurement, method: Method) -> tuple[str, str]:
    """The fit, "waveform" or "tomography", and the reason for it.

    Without low frequencies the waveform fit gives no speed and can take hours, so it needs a reason of its own. A
    scan that merely fails to focus is left to tomography, which refuses it.
    """
    if method.fit != "auto":
        return method.fit, "it was asked for"
    echoes, speed, needed = measurement.echoes, measurement.background.speed, needed_frequency(measurement)
    if echoes is None:
        return "waveform", "the data hold single frequencies"
    if measurement.domain.ndim == 3:
        return "waveform", "the domain is 3D"
    lowest = float(measurement.acquisition.frequencies.min())
    low_band = f"the band reaches down to {lowest / 1e6:.2g} MHz"
    # White noise reaches down to any frequency.
    if lowest <= needed and np.ptp(echoes.band) <= WHITE * np.ptp(echoes.recording.nyquist_zone):
        return "waveform", low_band
    kind, _, waves = surveyed(echoes, speed, measurement.domain.z[1])
    if kind == "points" and (waves is None or has_few_reflectors(echoes, speed)):
        return "waveform", low_band if lowest <= needed else FEW_REFLECTORS
    if kind == "speckle" and lowest <= needed:
        return "waveform", low_band
    band = f"the band starts at {lowest / 1e6:.2g} MHz, where the waveform fit needs {needed / 1e6:.2g} MHz"
    return "tomography", f"{band}, and the echoes hold {kind if kind == 'speckle' else 'no distinct reflectors'}"
