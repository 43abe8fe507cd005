"""The probe's lens, and the one unknown that stands for whatever the file does not say of it.

A lens of thickness d and speed v spreads a wave as d v / c of tissue does, but delays it far more. A scanner takes
that delay off its clock, so the echoes seem to come 2 d v / c² early. The phases cannot tell that from a pulse that
really is early. No pulse is, so an early delay is modelled as silicone, and a late one as the pulse's.
"""

from __future__ import annotations

import math

from torch import Tensor

from fwi_torch.recording.recording import SILICONE, Lens

SCANNER_SPEED = 1540.0  # m/s


def lens_thickness(lens: Lens | None, delay: float) -> float:
    """In m: the stated lens, and the silicone that makes the echoes `delay` s late if that is negative."""
    return (lens.thickness if lens else 0.0) + max(-delay, 0.0) * SCANNER_SPEED**2 / (2 * SILICONE)


def lens_phases(lens: Lens | None, early: Tensor, frequencies: Tensor, lateral: Tensor, speed: float) -> Tensor:
    """What one passage adds to the phase (F, K) of the waves with these lateral wavenumbers (K,) in rad/m.

    A layer adds d (k - √(k² - kx²)) beside the delay straight down. The echoes come `early` s early beyond what the
    stated lens explains, and `speed` is the tissue's, in m/s.
    """

    def per_metre(own: float) -> Tensor:
        k = 2 * math.pi * frequencies[:, None] / own
        return k - (k**2 - lateral**2).relu().sqrt()

    phases = early * lens_thickness(None, -1.0) * per_metre(SILICONE)
    if lens:  # the map already carries the waves down to the lens's face, as if through tissue
        phases = phases + lens.thickness * per_metre(lens.speed) - lens.face * per_metre(speed)
    return phases
