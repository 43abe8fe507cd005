"""When the speckle can give a speed, and when not to trust the one that it gave."""

from __future__ import annotations

from weakref import WeakKeyDictionary

from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import InputError
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.sparsity import has_few_reflectors
from fwi_torch.recording.speed import estimate_speed
from fwi_torch.recording.subaperture import Subaperture
from fwi_torch.tomography.plane_waves import PlaneWaves, plane_waves
from fwi_torch.tomography.speckle import FEWEST_ELEMENTS, Survey, survey_speckle

RECORD = "record 5 or more plane waves over ±10° or more, or single elements, or diverging or focused waves"


class IncoherentEchoes(InputError):
    """The transmits do not see the same speckle, for which a wrong header is the usual cause."""

    finding = "no speckle is the same from one transmit to the next"
    remedy = (
        "the traces may be noise, the probe may have moved, or the header may have two faults. Check the transmit "
        "delays, the pitch, the start time and the sampling frequency with fwi-inspect, or scan with more gain. "
        "For a few reflectors in noise, use method=waveform"
    )


_wide_surveys: WeakKeyDictionary[Echoes, tuple[tuple[float, float], Survey]] = WeakKeyDictionary()


def surveyed(echoes: Echoes, speed: float, depth: float) -> Survey:
    """As `survey_speckle`. A wide probe is judged on a `Subaperture`, and recombined whole only if that has speckle."""
    if (part := Subaperture.of(echoes.recording)).is_whole:
        return survey_speckle(echoes, speed, depth)
    if echoes not in _wide_surveys or _wide_surveys[echoes][0] != (speed, depth):
        found = survey_speckle(part.echoes(echoes), speed, depth)
        if found.waves is None:  # so fine a pitch leaves the part too narrow
            found = survey_speckle(echoes, speed, depth)
        elif found.kind == "speckle":
            found = found._replace(waves=plane_waves(echoes, found.waves.speed, found.depth))
        _wide_surveys[echoes] = (speed, depth), found
    return _wide_surveys[echoes][1]


def usable_speckle(measurement: Measurement) -> tuple[PlaneWaves, float]:
    """The plane waves, and the z in m down to which they hear speckle.

    Raises:
        InputError: If tomography could only invent a map.
    """
    if measurement.echoes is None:
        raise InputError(
            "tomography needs a recording's traces, but these data hold single frequencies; "
            "load the scanner's own file, or use method=waveform"
        )
    if measurement.domain.ndim != 2:
        raise InputError("tomography maps the plane under a linear probe; drop data.y_range, or use method=waveform")
    kind, depth, waves = surveyed(measurement.echoes, measurement.background.speed, measurement.domain.z[1])
    if waves is None:
        raise InputError(
            f"tomography needs a row of {FEWEST_ELEMENTS} or more elements and echoes from 12 or more wavelengths "
            "deep; check the element positions and data.z_range, or use method=waveform"
        )
    if len(waves.angles) < 2:
        found = estimate_speed(measurement.echoes).speed
        mean = "the echoes decide no mean speed either" if found is None else f"its mean speed is {found:.0f} m/s"
        raise InputError(
            "the transmits light the tissue from one direction only, and a map comes from comparing its speckle "
            f"from several; {mean}. For a map, {RECORD}"
        )
    if kind == "points" and has_few_reflectors(measurement.echoes, measurement.background.speed):
        raise InputError(
            "the echoes come from a few reflectors, and tomography needs speckle; "
            "scan tissue or a scattering phantom, or use method=waveform"
        )
    if kind != "speckle":
        raise IncoherentEchoes(f"{IncoherentEchoes.finding}; {IncoherentEchoes.remedy}")
    return waves, depth
