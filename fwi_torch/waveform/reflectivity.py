"""How strongly a change of tissue echoes.

An echo is δc/c + cos²h · δρ/ρ, where h is half the angle between the sent and the received wave.
"""

import math

MEAN_COSINE, COSINE_SPREAD = 0.7, 0.2  # of cos²h over the echoes that an array hears


def reflectivity(speed: float, density: float) -> float:
    """The RMS echo of these relative changes."""
    return math.hypot(speed + MEAN_COSINE * density, COSINE_SPREAD * density)
