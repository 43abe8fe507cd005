"""The files of the Plane-wave Imaging Challenge in Medical UltraSound (PICMUS), as HDF5 or as MATLAB's."""

from __future__ import annotations

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, count_frames, read_samples, samples_shape, warn_of_others

DATASET, STRUCT = "US/US_DATASET0000", "PARAM"
AXES = ("frame", "transmit", "receiver", "time")
# These attributes are enumerations, stored as a number or a name. Each lists the spellings of one value.
RF_FORMAT = ("0", "0.0", "rf")
CHANNEL_DATA = ("0", "0.0", "us")
PLANE_WAVES = ("1", "1.0", "cpw")


def read_picmus(root: Group, options: Options) -> Scan | None:
    """The first dataset, or the one that `data.samples` names. None for another format."""
    if DATASET in root:
        group = root.group("/".join((options.samples or DATASET).strip("/").split("/")[:2]))
        _check_kind(group, options)
        if options.samples is None:
            warn_of_others(sorted(each.name for each in root.group("US").groups() if "data" in each), "datasets")
        data = group.group("data")
        axes = AXES[-max(len(samples_shape(data)), 2) :]
    elif all(f"{STRUCT}/{field}" in root for field in ("real", "probe_geometry", "angles")):
        data = group = root.group(STRUCT)
        axes = AXES[::-1][: max(len(samples_shape(data)), 2)]
    else:
        return None
    samples, modulation = read_samples(data, axes, options.frame), group.real("modulation_frequency")
    return Scan(
        "PICMUS",
        samples.real if _enumeration(group, "signal_format") in RF_FORMAT else samples,
        sampling_frequency=group.real("sampling_frequency"),
        center_frequency=modulation,
        demodulation_frequency=modulation,
        start_time=group.real("initial_time"),
        sound_speed=group.real("sound_speed", "c0"),
        element_positions=group.real("probe_geometry"),
        tx_angles=group.real("angles"),
        time_zero="origin",
        mixer_time="absolute",
        frame_count=count_frames(data, axes),
    )


def _enumeration(group: Group, name: str) -> str:
    return (group.text(name) or "").strip("\0 ").lower()


def _check_kind(group: Group, options: Options) -> None:
    if (kind := _enumeration(group, "type")) and kind not in CHANNEL_DATA:
        raise InputError(f"{group.name_of('type')} marks a beamformed image; give the file of channel data")
    described = options.tx_delays is not None or options.tx_angles is not None
    if (kind := _enumeration(group, "subtype")) and kind not in PLANE_WAVES and not described:
        raise InputError(f"{group.name_of('subtype')} is {kind}, which is not plane waves; set data.tx_delays")
