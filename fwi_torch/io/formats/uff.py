"""The UltraSound ToolBox's file format (UFF)."""

from __future__ import annotations

import re
import warnings

import numpy as np

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, count_frames, read_samples, samples_shape, warn_of_others

PLANE, PHOTOACOUSTIC = 0, 2  # wavefronts
ON_ELEMENT = 1e-6  # m between a source and the one element that it stands for
BEHIND_PROBE = -1e-3  # m; USTB's beamformer takes only a source above this z for one that fires before time zero


def read_uff(root: Group, options: Options) -> Scan | None:
    """The first channel data in the file, or the group that `data.samples` names. None for another format."""
    if (group := _channel_data(root, options)) is None:
        return None
    waves, geometry = _waves(group.group("sequence")), _geometry(group)
    data = group.find("data") or group.variable("data")
    outer = {2: [], 3: ["transmit" if len(waves) > 1 else "frame"]}.get(len(samples_shape(data)), ["frame", "transmit"])
    samples = read_samples(data, axes := [*outer, "receiver", "time"], options.frame)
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
        frame_count=count_frames(data, axes),
    )


def _channel_data(root: Group, options: Options) -> Group | None:
    candidates = [root.find(options.samples)] if options.samples else [root, *root.groups()]
    groups = [group for group in candidates if isinstance(group, Group)]
    found = [group for group in groups if "sequence" in group and "sampling_frequency" in group and "scan" not in group]
    if not found and any("unique_waves" in group for group in groups):
        raise InputError("the file is UFF v0.3, not USTB's UFF; describe its layout with data=generic")
    warn_of_others([group.name for group in found], "sets of channel data")
    return found[0] if found else None


def _geometry(owner: Group) -> np.ndarray:
    """(7, E): x, y, z, two angles, width and height."""
    geometry = owner.variable("probe/geometry").real()
    if geometry.ndim != 2 or 7 not in geometry.shape:
        raise InputError(f"{owner.name_of('probe/geometry')} has shape {geometry.shape}; UFF asks for (7, elements)")
    return geometry if len(geometry) == 7 else geometry.T


def _waves(sequence: Group) -> list[Group]:
    if "source" in sequence:  # a single wave is not a list
        return [sequence]
    return sorted(sequence.groups(), key=lambda wave: [int(number) for number in re.findall(r"\d+", wave.name)])


def _transmits(
    waves: list[Group], positions: np.ndarray, wave_delays: np.ndarray, speed: float | None, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Delays and apodization (T, E). Time zero is when the wave passes the origin of the coordinates.

    A wave's own `origin` is the middle of its aperture. It does not move time zero in USTB's beamformer or importers.
    """
    delays, apodization = np.zeros((2, len(waves), len(positions)))
    alone = np.zeros(len(waves), bool)
    for i, wave in enumerate(waves):
        paths, element = _paths(wave, positions)
        delays[i], alone[i] = paths / (wave.scalar("sound_speed") or speed or 1540.0), element is not None
        apodization[i] = _apodization(wave, positions, options) if element is None else np.arange(len(paths)) == element
    if alone.any():
        depths = positions[apodization[alone].argmax(1), 2]
        delays[alone] *= _firing_signs(delays[alone, 0], depths, wave_delays[alone])[:, None]
    return delays, apodization


def _firing_signs(ways: np.ndarray, depths: np.ndarray, wave_delays: np.ndarray) -> np.ndarray:
    """Whether single elements, `ways` seconds from the origin, fire that long after time zero or before it.

    USTB's waves say before for z < 0, but its beamformer and other writers differ. The waves' delays show which rule
    the writer followed, since they cancel it to start each record when its element fires.
    """
    usual, beamformers = (np.where(depths < limit, -1.0, 1.0) for limit in (-ON_ELEMENT, BEHIND_PROBE))
    best = min((beamformers, -usual, np.ones(len(ways))), key=lambda signs: np.ptp(wave_delays - signs * ways))
    return best if np.ptp(wave_delays - best * ways) < 0.5 * np.ptp(wave_delays - usual * ways) else usual


def _paths(wave: Group, positions: np.ndarray) -> tuple[np.ndarray, int | None]:
    """How far the wave has come from the origin when it is at each element, and the element if one fires alone."""
    wavefront = wave.scalar("wavefront")
    if wavefront == PHOTOACOUSTIC:
        raise InputError(f"{wave.name} is photoacoustic; give a recording whose elements transmit")
    distance, azimuth, elevation = (
        wave.scalar(f"source/{part}") or 0.0 for part in ("distance", "azimuth", "elevation")
    )
    direction = np.array([np.sin(azimuth) * np.cos(elevation), np.sin(elevation), np.cos(azimuth) * np.cos(elevation)])
    if wavefront == PLANE or np.isinf(distance):
        return positions @ direction, None
    source, distance = distance * direction, abs(distance)
    to_source = np.linalg.norm(positions - source, axis=1)
    if to_source.min() < ON_ELEMENT:
        return np.full(len(positions), distance), int(to_source.argmin())
    if abs(source[2]) <= ON_ELEMENT:  # between elements, the nearest of which are timed as one alone would be
        return distance + to_source - to_source.min(), None
    return (distance - to_source) * np.sign(source[2]), None


def _apodization(wave: Group, positions: np.ndarray, options: Options) -> np.ndarray:
    if options.tx_apodization is not None:
        return np.ones(len(positions))
    senders = _senders(wave, positions)
    if (vector := wave.real("apodization/apodization_vector")) is not None and vector.size != len(senders):
        raise InputError(
            f"{wave.name_of('apodization/apodization_vector')} has {vector.size} weights for {len(senders)} elements; "
            "set data.tx_apodization"
        )
    if vector is None and wave.scalar("apodization/window"):
        message = "the waves name an apodization window but hold no weights, so all elements fire alike"
        warnings.warn(f"{message}; set data.tx_apodization", FwiWarning, stacklevel=1)
    weights = np.zeros(len(positions))
    weights[senders] = 1.0 if vector is None else vector.ravel()
    return weights


def _senders(wave: Group, positions: np.ndarray) -> np.ndarray:
    """Which of the receiving elements make up the wave's own probe."""
    if wave.find("probe/geometry") is None or np.array_equal(own := _geometry(wave)[:3].T, positions):
        return np.arange(len(positions))
    from scipy.spatial import KDTree

    gaps, nearest = KDTree(positions).query(own)
    if gaps.max() > ON_ELEMENT:
        raise InputError(
            f"{wave.name_of('probe')} has elements that do not receive, which cannot be modelled; "
            "set data.tx_apodization to fire the receiving elements in their place"
        )
    return nearest
