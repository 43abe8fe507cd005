"""The probe's lens, and the one unknown that stands for whatever the file does not say of it.

A lens of thickness d and speed v spreads a wave as d v / c of tissue does, but delays it far more. A scanner takes
that delay off its clock, so the echoes seem to come 2 d v / c² early. The phases cannot tell that from a pulse that
really is early. No pulse is, so an early delay is modelled as silicone, and a late one as the pulse's.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from fwi_torch.recording.recording import SILICONE, Lens

SCANNER_SPEED = 1540.0  # m/s


def lens_thickness(lens: Lens | None, delay: float) -> float:
    """In m: the stated lens, and the silicone that makes the echoes `delay` s late if that is negative."""
    return (lens.thickness if lens else 0.0) + max(-delay, 0.0) * SCANNER_SPEED**2 / (2 * SILICONE)


def lens_phases(lens: Lens | None, delay: float, frequencies: Tensor, lateral: Tensor, speed: float) -> Tensor:
    """What one passage adds to the phase (F, K) of the waves with these lateral wavenumbers (K,) in rad/m.

    A layer adds d (k - √(k² - kx²)) beside the delay straight down. `speed` is the tissue's, in m/s.
    """
    layers = [(lens_thickness(None, delay), SILICONE)]
    if lens:  # the map already carries the waves down to the lens's face, as if through tissue
        layers += [(lens.thickness, lens.speed), (-lens.face, speed)]
    omega = 2 * math.pi * frequencies[:, None]
    phases = [d * (omega / v - ((omega / v) ** 2 - lateral**2).relu().sqrt()) for d, v in layers]
    return torch.stack(phases).sum(0)
