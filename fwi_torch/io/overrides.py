"""The keys that apply to data which are already in the frequency domain."""

from __future__ import annotations

import numpy as np

from fwi_torch.core.grid import Domain
from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import InputError
from fwi_torch.io.options import Options

COMMON_KEYS = ("background_speed", "background_attenuation", "x_range", "z_range", "y_range", "band", "frequencies")
FREQUENCY_TOLERANCE = 1e-4  # relative; lets a typed frequency match one stored in single precision


def chosen_domain(default: Domain, options: Options) -> Domain:
    """`default`, with the edges that the keys set."""
    return Domain(options.x_range or default.x, options.z_range or default.z, options.y_range or default.y)


def chosen_frequencies(measurement: Measurement, options: Options) -> Measurement:
    """The measurement at those of its frequencies that `band` and `frequencies` pick."""
    stored = measurement.acquisition.frequencies.numpy()
    held = f"the file holds {', '.join(f'{frequency:g}' for frequency in stored[:20])} Hz"
    keep = np.ones(len(stored), dtype=bool)
    if options.frequencies is not None:
        matches = np.isclose(options.frequencies[:, None], stored, rtol=FREQUENCY_TOLERANCE)
        if len(absent := options.frequencies[~matches.any(1)]):
            raise InputError(f"data.frequencies asks for {absent[0]:g} Hz, but {held}; choose from those")
        keep &= matches.any(0)
    if options.band is not None:
        low, high = options.band
        keep &= (stored >= low * (1 - FREQUENCY_TOLERANCE)) & (stored <= high * (1 + FREQUENCY_TOLERANCE))
        if not keep.any():
            raise InputError(f"data.band is {low:g} to {high:g} Hz, but {held}; give a band in Hz around some")
    return measurement if keep.all() else measurement.at(np.flatnonzero(keep).tolist())
