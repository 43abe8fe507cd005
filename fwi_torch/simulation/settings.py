"""The checks of the settings that the simulations share."""

from __future__ import annotations

import math
import warnings

from fwi_torch.core.medium import check_speed
from fwi_torch.core.tensors import as_number
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.recording.recording import THICKEST_LENS, Lens


def checked_noise(noise: float, seed: int) -> tuple[float, int]:
    """The noise's share of the data's RMS and its seed, as Python's numbers."""
    noise, seed = as_number(noise), as_number(seed)
    if not 0 <= noise < math.inf:
        raise InputError(f"noise is {noise}; give a share of the data's RMS, such as 0.02")
    if noise > 1:
        warnings.warn(f"noise is {noise:g} times the data; if that was meant in percent, divide by 100", FwiWarning, 3)
    if not isinstance(seed, int) or not -(2**63) <= seed < 2**64:
        raise InputError(f"seed is {seed!r}; give a whole number below 2**64")
    return noise, seed


def checked_lens(thickness: float, speed: float) -> Lens | None:
    """The lens of a thickness in m and a speed in m/s, or None for a thickness of zero."""
    thickness, speed = as_number(thickness), as_number(speed)
    check_speed("lens_speed", speed)
    if not 0 <= thickness <= THICKEST_LENS:
        remedy = "it looks like mm, so divide by 1000" if thickness > 0 else "give zero or more"
        raise InputError(f"lens_thickness is {thickness:g} m; {remedy}")
    return Lens(thickness, speed) if thickness else None
