"""The UltraSound ToolBox's file format (UFF)."""

from __future__ import annotations

import re
import warnings

import numpy as np

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, read_samples, samples_shape

PLANE, PHOTOACOUSTIC = 0, 2  # wavefronts
ON_ELEMENT = 1e-6  # m between a source and the one element that it stands for


def read_uff(root: Group, options: Options) -> Scan | None:
    """The first channel data in the file, or the group that `data.samples` names. None for another format."""
    if (group := _channel_data(root, options)) is None:
        return None
    waves, geometry = _waves(group.group("sequence")), group.variable("probe/geometry").real()
    if geometry.ndim != 2 or 7 not in geometry.shape:
        raise InputError(f"{group.name_of('probe/geometry')} has shape {geometry.shape}; UFF asks for (7, elements)")
    geometry = geometry if len(geometry) == 7 else geometry.T
    data = group.find("data") or group.variable("data")
    outer = {2: [], 3: ["transmit" if len(waves) > 1 else "frame"]}.get(len(samples_shape(data)), ["frame", "transmit"])
    samples = read_samples(data, [*outer, "receiver", "time"], options.frame)
    if samples.shape[:2] != (len(waves), geometry.shape[1]):
        raise InputError(
            f"{data.name} has {samples.shape[:2]} waves and channels, but its sequence and probe "
            f"give {(len(waves), geometry.shape[1])}; export it again in full"
        )
    speed, modulation = group.scalar("sound_speed"), group.scalar("modulation_frequency")
    initial_time = group.scalar("initial_time") or 0.0
    wave_delays = np.array([wave.scalar("delay") or 0.0 for wave in waves])
    delays, apodization = _transmits(waves, geometry[:3].T, wave_delays, speed, options)
    if np.iscomplexobj(samples) and options.mixer_time is None and np.ptp(wave_delays) * (modulation or 0) > 0.01:
        message = "UFF leaves the IQ mixer's time open, and USTB's is assumed; set data.mixer_time to choose"
        warnings.warn(message, FwiWarning, stacklevel=2)
    return Scan(
        "UFF",
        samples,
        sampling_frequency=group.real("sampling_frequency"),
        center_frequency=group.real("pulse/center_frequency"),
        demodulation_frequency=modulation,
        start_time=initial_time + wave_delays,
        sound_speed=speed,
        element_positions=geometry[:3].T,
        element_width=float(np.median(geometry[5])),
        element_height=float(np.median(geometry[6])),
        tx_delays=delays,
        tx_apodization=apodization,
        mixer_start=initial_time,  # USTB demodulates on a time vector without the waves' own delays
    )


def _channel_data(root: Group, options: Options) -> Group | None:
    candidates = [root.find(options.samples)] if options.samples else [root, *root.groups()]
    for group in candidates:
        if isinstance(group, Group) and "unique_waves" in group:
            raise InputError("the file is UFF v0.3, not USTB's UFF; describe its layout with data=generic")
        if isinstance(group, Group) and "sequence" in group and "sampling_frequency" in group and "scan" not in group:
            return group
    return None


def _waves(sequence: Group) -> list[Group]:
    if "source" in sequence:  # a single wave is not a list
        return [sequence]
    return sorted(sequence.groups(), key=lambda wave: [int(number) for number in re.findall(r"\d+", wave.name)])


def _transmits(
    waves: list[Group], positions: np.ndarray, wave_delays: np.ndarray, speed: float | None, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Delays and apodization (T, E). Time zero is when the wave passes the origin."""
    delays, apodization = np.zeros((2, len(waves), len(positions)))
    alone = np.zeros(len(waves), bool)
    for i, wave in enumerate(waves):
        paths, element = _paths(wave, positions)
        delays[i], alone[i] = paths / (wave.scalar("sound_speed") or speed or 1540.0), element is not None
        apodization[i] = (
            _apodization(wave, len(positions), options) if element is None else np.arange(len(paths)) == element
        )
    # Some writers count a single element's way to the origin with the sign opposite to USTB's. The waves' delays show
    # that, since they cancel it to start the record when the element fires.
    firing = delays[alone, 0]
    if alone.any() and np.ptp(wave_delays[alone] + firing) < 0.5 * np.ptp(wave_delays[alone] - firing):
        delays[alone] *= -1
    return delays, apodization


def _paths(wave: Group, positions: np.ndarray) -> tuple[np.ndarray, int | None]:
    """How far the wave has come from the origin when it is at each element, and the element if one fires alone."""
    wavefront = wave.scalar("wavefront")
    if wavefront == PHOTOACOUSTIC:
        raise InputError(f"{wave.name} is photoacoustic; give a recording whose elements transmit")
    (distance, direction), origin = _point(wave, "source"), np.multiply(*_point(wave, "origin"))
    if wavefront == PLANE or np.isinf(distance):
        return (positions - origin) @ direction, None
    source = distance * direction
    distance = float(np.linalg.norm(source - origin))
    to_source = np.linalg.norm(positions - source, axis=1)
    if to_source.min() < ON_ELEMENT:
        return np.full(len(positions), distance), int(to_source.argmin())
    return (to_source - distance) * (-1 if source[2] > ON_ELEMENT else 1), None


def _point(wave: Group, name: str) -> tuple[float, np.ndarray]:
    """Its distance, and the unit vector toward it."""
    distance, azimuth, elevation = (
        wave.scalar(f"{name}/{part}") or 0.0 for part in ("distance", "azimuth", "elevation")
    )
    return distance, np.array(
        [np.sin(azimuth) * np.cos(elevation), np.sin(elevation), np.cos(azimuth) * np.cos(elevation)]
    )


def _apodization(wave: Group, elements: int, options: Options) -> np.ndarray:
    if (vector := wave.real("apodization/apodization_vector")) is not None and vector.size == elements:
        return vector.ravel()
    if wave.scalar("apodization/window") and options.tx_apodization is None:
        message = "the waves name an apodization window but hold no weights, so all elements fire alike"
        warnings.warn(f"{message}; set data.tx_apodization", FwiWarning, stacklevel=1)
    return np.ones(elements)
