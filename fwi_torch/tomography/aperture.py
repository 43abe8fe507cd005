"""A receive aperture that follows the transmits: what its edges do to the phases, and whether it is wide enough."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from fwi_torch.core.tensors import phasor
from fwi_torch.tomography.plane_waves import PlaneWaves

FRESNEL_ZONES = 4.2  # across the aperture. A uniform medium reads 7 m/s off with 3, and 2 m/s off with 4.2.
WHOLE = 0.8  # of the columns that ever listen; an aperture that wide hardly moves
DEPTHS, FREQUENCIES = 12, 7  # at which the edges' diffraction is computed
RECEIVED_WIDTH = math.radians(6)  # the deviation of the received angles that a view passes


def edge_phases(waves: PlaneWaves, depth: float) -> Tensor | None:
    """The phase that the edges of a moving receive aperture give a point's echo, or None if the aperture stays.

    A view gathers a Fresnel zone of senders and one of receivers. Where the record ends within them, their sum has a
    phase, which changes with the angles as a wrong speed's does.

    Returns:
        In radians, (depths, X, X), by the columns at which the sent and the received ray start. The depths' square
        roots are evenly spaced, down to `depth` in m below the surface.
    """
    recorded = waves.recorded[len(waves.angles) // 2]
    used = (recorded.amax(0) > 0.5) & (recorded.amax(1, keepdim=True) > 0.5)
    if not (used & (recorded < 0.5)).any():
        return None
    count = len(recorded)
    padded = pad(recorded.where(used, 1.0)[None], [count // 2] * 4, "replicate")[0]
    q = 2 * math.pi * torch.fft.fftfreq(len(padded), waves.pitch, dtype=padded.dtype, device="cpu")
    z = depth * torch.linspace(0, 1, DEPTHS, dtype=q.dtype, device="cpu")[:, None, None] ** 2
    low, high = (2 * edge / sum(waves.band) for edge in waves.band)
    shares = [low + (high - low) * (index + 0.5) / FREQUENCIES for index in range(FREQUENCIES)]
    fresnel = (q**2 + q[:, None] ** 2) * z * waves.wavelength / (4 * math.pi)
    kernels = sum(phasor(fresnel / share) for share in shares) * torch.exp(-0.5 * (q * z * RECEIVED_WIDTH) ** 2)
    inside = slice(count // 2, count // 2 + count)
    return torch.fft.ifft2(torch.fft.fft2(padded) * kernels)[:, inside, inside].angle()


def aperture_warning(waves: PlaneWaves, depth: float) -> str | None:
    """A warning if a receive aperture that follows the transmits is too narrow for speckle down to z = `depth` in m.

    `edge_phases` is a model, and errs the more, the fewer Fresnel zones √(λ z) the aperture spans.
    """
    heard = waves.recorded[len(waves.angles) // 2] > 0.5
    listening, everyone = int(heard.sum(1).max()), int(heard.any(0).sum())
    zone = math.sqrt(waves.wavelength * (depth - waves.surface)) / waves.pitch
    needed = math.ceil(min(FRESNEL_ZONES * zone, WHOLE * everyone))
    if listening >= needed:
        return None
    return (
        f"only {listening} of {everyone} receivers hear each element's echoes, and so narrow a moving aperture can "
        f"bias the speed by 10 m/s, and the top of the map by far more; record with {needed} or more, "
        "or repeat each transmit for the other receivers"
    )
