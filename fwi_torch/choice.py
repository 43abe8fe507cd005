"""Which fit suits a measurement."""

from __future__ import annotations

from functools import partial

import numpy as np

from fwi_torch.fitting.bands import needed_frequency
from fwi_torch.measurement import Measurement
from fwi_torch.method import Method
from fwi_torch.tomography.speckle import survey_speckle

WHITE = 0.8  # of the frequencies that the samples hold


def choose_fit(measurement: Measurement, method: Method, waveform_only: str | None) -> tuple[str, str]:
    """The fit, "waveform" or "tomography", and the reason for it.

    `waveform_only` names a setting of the caller's that only the waveform fit has.
    """
    if method.fit != "auto":
        return method.fit, "it was asked for"
    echoes, needed = measurement.echoes, needed_frequency(measurement)
    if echoes is None:
        return "waveform", "the data hold single frequencies"
    if measurement.domain.ndim == 3:
        return "waveform", "the domain is 3D"
    survey = partial(survey_speckle, echoes, measurement.background.speed, measurement.domain.z[1])
    # White noise reaches down to any frequency.
    white = np.ptp(echoes.band) > WHITE * np.ptp(echoes.recording.nyquist_zone) and survey().kind == "noise"
    if (lowest := float(measurement.acquisition.frequencies.min())) <= needed and not white:
        return "waveform", f"the band reaches down to {lowest / 1e6:.2g} MHz"
    kind = survey().kind
    if kind == "points":
        return "waveform", "the echoes hold no speckle"
    if waveform_only:
        return "waveform", f"tomography has no {waveform_only}"
    band = f"the band starts at {lowest / 1e6:.2g} MHz, where the waveform fit needs {needed / 1e6:.2g} MHz"
    return "tomography", f"{band}, and the echoes hold {kind}"
