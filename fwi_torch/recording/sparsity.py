"""Whether the traces hold a few distinct echoes or are filled with them. No header can change the answer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from fwi_torch.recording.beamforming import analytic_signals, spread_transmits
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.gate import after_direct_wave

TRANSMITS = 3
REVERBERATION = 8  # pulse lengths after the direct wave, in which a lens rings as loudly as any reflector
SURROUNDINGS = 31  # pulse lengths, over which attenuation changes speckle little
DISTINCT = 10.0  # times the surroundings' median power; Rayleigh speckle exceeds it in one sample of 1,000
FEW_REFLECTORS = 0.95  # of the energy; pins in water have over 0.99 in distinct echoes, and wires in speckle 0.9


def has_few_reflectors(echoes: Echoes, speed: float) -> bool:
    """Whether nearly all the energy lies in echoes that stand out from their trace. `speed` is in m/s."""
    later, shares = replace(echoes, ring_down=echoes.ring_down + REVERBERATION * echoes.pulse_length), []
    for transmit in spread_transmits(echoes, TRANSMITS).tolist():
        traces = (echoes.recording.samples[transmit] * after_direct_wave(later, transmit, speed))[
            echoes.usable[transmit]
        ]
        signals, rate = analytic_signals(echoes, traces / (np.abs(traces).max() or 1))
        power = np.abs(signals[:, :: max(round(rate * echoes.pulse_length), 1)]).astype(float) ** 2
        distinct = power > DISTINCT * median_filter(power, (1, SURROUNDINGS), mode="mirror")
        shares.append(power[distinct].sum() / (power.sum() or 1))
    return bool(np.median(shares) > FEW_REFLECTORS)
