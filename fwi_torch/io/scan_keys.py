"""The keys that supply or correct a recording's header."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.options import UNITS, Options
from fwi_torch.io.scan import Scan

QUANTITIES = {
    "sampling_frequency": "frequency",
    "center_frequency": "frequency",
    "demodulation_frequency": "frequency",
    "start_time": "time",
    "pulse_delay": "time",
    "lens_delay": "time",
    "tx_delays": "time",
    "element_positions": "length",
    "pitch": "length",
    "element_width": "length",
    "element_height": "length",
    "elevation_focus": "length",
    "lens_thickness": "length",
    "tx_angles": "angle",
    "sound_speed": None,
    "lens_speed": None,
    "tx_apodization": None,
}
# Each key on the left stands in for the field on the right, which would otherwise win.
REPLACES = {
    "pitch": "element_positions",
    "tx_angles": "tx_delays",
    "mixer_time": "mixer_start",
    "demodulation_frequency": "likely_mixer",
}


def key_values(root: Group, options: Options, key: str) -> np.ndarray | None:
    """A header key in SI units: its own numbers, or those of the variable that it names."""
    source = getattr(options, key)
    if not isinstance(source, str):
        return source
    if (values := root.real(source)) is None:
        raise InputError(f"data.{key} names the variable {source}, but the file holds {root.listing()}; correct it")
    if (quantity := QUANTITIES[key]) is None:
        return values
    return values * UNITS[quantity].get(getattr(options, f"{quantity}_unit"), 1.0)


def with_keys(scan: Scan, root: Group, options: Options) -> Scan:
    """The scan with every header key that is set in place of the file's value."""
    named = {quantity for key, quantity in QUANTITIES.items() if isinstance(getattr(options, key), str)}
    for quantity in UNITS.keys() - named:
        if getattr(options, f"{quantity}_unit") is not None and options.axes is None:
            raise InputError(f"data.{quantity}_unit applies to variables that a key names, and none does; unset it")
    given: dict[str, Any] = {key: key_values(root, options, key) for key in QUANTITIES}
    given |= {"time_zero": options.time_zero, "mixer_time": options.mixer_time}
    given = {key: value for key, value in given.items() if value is not None}
    for key, replaced in REPLACES.items():
        if key in given and replaced in given:
            raise InputError(f"data.{key} and data.{replaced} are both set; keep one")
        if key in given:
            given[replaced] = None
    scan = replace(scan, frame=options.frame or 0, **given)
    if options.receiver_order == "reversed":
        scan.samples = np.ascontiguousarray(scan.samples[:, ::-1])
        scan.rx_delays = None if scan.rx_delays is None else np.flip(scan.rx_delays)
    if options.conjugate:
        if not np.iscomplexobj(scan.samples):
            raise InputError("data.conjugate applies to IQ samples, but these are real; leave it unset")
        scan.samples, scan.conjugate = scan.samples.conj(), True
    if options.lens_speed is not None and scan.lens_thickness is None and scan.lens_delay is None:
        raise InputError("data.lens_speed is set, but the file states no lens; set data.lens_thickness too")
    if options.time_zero is not None and scan.tx_delays is not None:
        raise InputError("data.time_zero applies to tx_angles, but this recording has tx_delays; set data.start_time")
    if scan.sound_speed is None:
        scan.sound_speed = options.background_speed
    return scan
