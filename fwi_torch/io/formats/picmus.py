"""The files of the Plane-wave Imaging Challenge in Medical UltraSound (PICMUS)."""

from __future__ import annotations

from fwi_torch.io.containers.tree import Group
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, read_samples, samples_shape

DATASET = "US/US_DATASET0000"
RF_FORMATS = ("0", "0.0", "rf")  # the attribute is an enumeration, stored as its number or its name


def read_picmus(root: Group, options: Options) -> Scan | None:
    """None for another format."""
    if DATASET not in root:
        return None
    group = root.group(DATASET)
    data = group.group("data")
    axes = ("frame", "transmit", "receiver", "time")[-max(len(samples_shape(data)), 2) :]
    samples = read_samples(data, axes, options.frame)
    modulation = group.real("modulation_frequency")
    is_rf = (group.text("signal_format") or "").lower() in RF_FORMATS
    return Scan(
        "PICMUS",
        samples.real if is_rf else samples,
        sampling_frequency=group.real("sampling_frequency"),
        center_frequency=modulation,
        demodulation_frequency=modulation,
        start_time=group.real("initial_time"),
        sound_speed=group.real("sound_speed"),
        element_positions=group.real("probe_geometry"),
        tx_angles=group.real("angles"),
        time_zero="origin",
        mixer_time="absolute",
    )
