"""Which fit suits a measurement."""

from __future__ import annotations

from fwi_torch.inversion.schedule import needed_frequency
from fwi_torch.measurement import Measurement
from fwi_torch.method import Method
from fwi_torch.recording.speckle import survey_speckle


def choose_fit(measurement: Measurement, method: Method, waveform_only: str | None) -> tuple[str, str]:
    """ "waveform" or "tomography", and the reason.

    `waveform_only` names a setting of the caller's that only the waveform fit has.
    """
    if method.fit != "auto":
        return method.fit, "it was asked for"
    echoes, needed = measurement.echoes, needed_frequency(measurement)
    if echoes is None:
        return "waveform", "the data hold single frequencies"
    if measurement.domain.ndim == 3:
        return "waveform", "the domain is 3D"
    if (lowest := float(measurement.acquisition.frequencies.min())) <= needed:
        return "waveform", f"the band reaches down to {lowest / 1e6:.2g} MHz"
    kind = survey_speckle(echoes, measurement.background.speed, measurement.domain.z[1]).kind
    if kind == "points":
        return "waveform", "the echoes hold no speckle"
    if waveform_only:
        return "waveform", f"tomography has no {waveform_only}"
    band = f"the band starts at {lowest / 1e6:.2g} MHz, where the waveform fit needs {needed / 1e6:.2g} MHz"
    return "tomography", f"{band}, and the echoes hold {kind}"
