"""Whether enough receivers listen to each transmit."""

from __future__ import annotations

import math

from fwi_torch.tomography.plane_waves import PlaneWaves

FRESNEL_ZONES = 5.6  # across the aperture. A uniform medium reads 12 m/s off with 4.9, and 2 m/s off with 6.6.
WHOLE = 0.8  # of the columns that ever listen; an aperture that wide hardly moves


def aperture_warning(waves: PlaneWaves, depth: float) -> str | None:
    """A warning if a receive aperture that follows the transmits is too narrow for speckle down to z = `depth` in m.

    The aperture's edges diffract within a Fresnel zone √(λ z), which shifts the views' phases as a wrong speed would.
    """
    heard = waves.recorded[len(waves.angles) // 2] > 0.5
    listening, everyone = int(heard.sum(1).max()), int(heard.any(0).sum())
    zone = math.sqrt(waves.wavelength * (depth - waves.surface)) / waves.pitch
    needed = math.ceil(min(FRESNEL_ZONES * zone, WHOLE * everyone))
    if listening >= needed:
        return None
    return (
        f"only {listening} of {everyone} receivers hear each element's echoes, and so narrow a moving aperture can "
        f"bias the speed by tens of m/s; record with {needed} or more, or repeat each transmit for the other receivers"
    )
