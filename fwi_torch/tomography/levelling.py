"""The band that tomography uses, and echoes of an even level within it."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d, median_filter
from torch import Tensor

from fwi_torch.core.grid import Range
from fwi_torch.linalg.spectral import smooth
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.spectrum import fade, power_spectrum

BAND_FLOOR = 10 ** (-22 / 10)  # of the peak's power; whitening would raise anything weaker into noise
WIDEST_BAND = 3.0  # highest over lowest frequency; no probe sends more
BAND_EDGE = 0.06  # of the band, faded at each end
LONGEST_GLINT = 12.0  # pulse lengths; the gain ignores shorter echoes
GAIN_PULSES = 3.0  # over which the gain is smoothed


def wide_band(echoes: Echoes, aliased: float) -> Range:
    """Where the echoes stand above the noise, which is far wider than their -6 dB band, in Hz.

    It ends at the frequency `aliased`, unless that would make it narrower than the -6 dB band.
    """
    if echoes.wanted is not None and echoes.wanted[0] < echoes.wanted[1]:
        return echoes.wanted
    (frequencies, power), (low, high) = power_spectrum(echoes.recording), echoes.band
    peak = power[(frequencies >= low) & (frequencies <= high)].max()
    weak = frequencies[power < max(BAND_FLOOR * peak, 2 * power.min())]
    reach = (WIDEST_BAND - 1) / (WIDEST_BAND + 1) * echoes.center_frequency
    lowest = max(weak[weak < low].max(initial=frequencies[0]), echoes.center_frequency - reach)
    highest = min(weak[weak > high].min(initial=frequencies[-1]), WIDEST_BAND * lowest)
    return float(lowest), float(min(highest, max(aliased, lowest + high - low)))


def levelled(spectra: Tensor, pulse_share: float) -> Tensor:
    """Echoes (F, T, E), timed from their wave's passing, with a flat level over time and then over frequency.

    The first keeps the wall's bright echoes from leaking over deep ones, and undoes any time gain. The second gives
    all waves the same spectrum. Neither changes how the spectrum tilts with depth, which tells the attenuation.
    `pulse_share` is a pulse's length over the record's.
    """
    count = len(spectra)
    index = torch.arange(count, device="cpu")
    edges = fade(torch.minimum(index + 1, count - index) / (BAND_EDGE * count))[:, None, None].to(spectra.real)
    traces = torch.fft.ifft(spectra * edges, 2 * count, dim=0)
    power, pulse = torch.view_as_real(traces).square().mean((1, 2, 3)).double().numpy(), 2 * count * pulse_share
    power = median_filter(power, min(2 * math.ceil(LONGEST_GLINT * pulse) + 1, count), mode="wrap")
    power = gaussian_filter1d(power, min(GAIN_PULSES * pulse, count), mode="wrap")
    # Like a scanner's, the gain never falls with depth: a row of wires would else darken the speckle beside it.
    peak = int(((power[:-1] >= np.median(power)) & (np.diff(power) < 0)).argmax())
    power[peak : 3 * count // 2] = np.minimum.accumulate(power[peak : 3 * count // 2])
    # The weaker half is not raised, since its end holds only noise.
    floor = max(np.median(power), 1e-5 * power.max(), 1e-12 * float(traces.abs().max()) ** 2, 1e-30)
    gain = torch.from_numpy(power.clip(floor) ** -0.5).to(edges)
    spectra = torch.fft.fft(traces * gain[:, None, None], dim=0)[:count]
    level = smooth(torch.view_as_real(spectra).square().mean((1, 2, 3)).sqrt(), [count / 60])
    return spectra * edges / level.clamp_min(torch.finfo(level.dtype).tiny)[:, None, None]
