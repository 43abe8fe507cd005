"""A recording on which a fit could only waste time is refused, with the likely cause."""

from __future__ import annotations

from fwi_torch.choice import FEW_REFLECTORS
from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import InputError
from fwi_torch.io.header_check import header_advice
from fwi_torch.method import Method
from fwi_torch.tomography.suitability import IncoherentEchoes, usable_speckle


def check_recording(measurement: Measurement, method: Method, fit: str, reason: str) -> None:
    """Check the echoes and their header. `fit` and `reason` are those of `choose_fit`.

    A wrong sign can leave enough coherence to pass for speckle, so the header's quick trials run then too. Naming
    the fit skips them.

    Raises:
        InputError: If tomography has no speckle to work on, or another header focuses the echoes far better.
    """
    echoes, speed = measurement.echoes, measurement.background.speed
    if echoes is None or (fit == "waveform" and reason != FEW_REFLECTORS):
        return
    if fit == "tomography":
        try:
            usable_speckle(measurement)
        except IncoherentEchoes as error:
            advice = header_advice(echoes.recording, speed, search=True)
            cause = f"the header seems wrong: {advice}" if advice else f"no other header was found; {error.remedy}"
            raise InputError(f"{error.finding}, and {cause}") from None
    if method.fit == "auto" and (advice := header_advice(echoes.recording, speed, search=False)):
        raise InputError(f"the header seems wrong: {advice}. If it is right as it stands, set method={fit}")
