"""The probe's lens and its elevation focus, checked, from the numbers that a file or the keys state."""

from __future__ import annotations

import math

from fwi_torch.core.medium import check_speed
from fwi_torch.errors import InputError
from fwi_torch.recording.recording import SILICONE, THICKEST_LENS, Lens

DEEPEST_FOCUS = 1.0  # m; no probe focuses deeper
UNFOCUSED = 1e3  # m; a deeper focus is no slip of the unit, but stands for none


def lens_of(thickness: float | None, speed: float | None, delay: float = 0.0) -> Lens | None:
    """The lens of a thickness in m, or else of a one-way delay in s. It is silicone unless a speed in m/s is given."""
    speed = SILICONE if speed is None else speed
    check_speed("lens_speed", speed)
    if thickness is None:
        # A longer delay is that of a wedge or a water path.
        return Lens(delay * speed, speed) if 0 < delay * speed <= THICKEST_LENS else None
    if not 0 <= thickness <= THICKEST_LENS:
        hint = f"it looks like mm, so set data.lens_thickness={thickness / 1e3:g}" if thickness > 0 else None
        raise InputError(f"lens_thickness is {thickness:g} m; {hint or 'set data.lens_thickness to 0 or more'}")
    return Lens(thickness, speed)


def elevation_focus_of(depth: float | None) -> float | None:
    """The depth in m, which is infinite for a probe that does not focus across its height."""
    if depth is None or 0 < depth <= DEEPEST_FOCUS:
        return depth
    if depth >= UNFOCUSED:
        return math.inf
    hint = f"it looks like mm, so set data.elevation_focus={depth / 1e3:g}" if depth > 0 else None
    raise InputError(f"elevation_focus is {depth:g} m; {hint or 'set data.elevation_focus to a depth in m, or to inf'}")
