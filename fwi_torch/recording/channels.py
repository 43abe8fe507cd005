"""Which traces can be used, and the samples without their faults."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter, median_filter

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.recording.recording import Recording

DEAD_LEVEL = 0.15  # of the RMS of a channel's neighbours
NEIGHBOURS = 15  # their median still stands with seven dead channels in a row
SPIKE = 8.0  # times the samples next to it, and times the peak of a usual trace
MOST_NAMED = 8


def cleaned_samples(recording: Recording) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The samples (T, R, N) with faulty traces zeroed, the usable traces (T, R), and the dead channels.

    Warns of each fault. RF loses its mean, which is the converter's offset.
    """
    finite = np.isfinite(recording.samples).all(-1)
    if not finite.any():
        raise InputError("the samples hold NaN or infinite values in every trace; check how the file was exported")
    if not finite.all():
        _warn("traces with samples that are not finite, at (transmit, receiver)", np.argwhere(~finite).tolist())
    samples = np.where(finite[..., None], recording.samples, 0)
    usable = (samples != samples[..., :1]).any(-1)
    if not usable.any():
        raise InputError("every trace of the samples is constant; choose another data.frame, or check the export")
    if spikes := _silenced_spikes(samples, usable):
        _warn("outliers far above all echoes, at (transmit, receiver, sample)", spikes)
    if not recording.is_iq:
        samples -= samples.mean(-1, keepdims=True)
    dead = (channel_levels(samples) < DEAD_LEVEL) & finite.any(0)
    dead &= usable.any(0) | (recording.apodization != 0).any(0)  # a multiplexer may leave an element unused
    if dead.any():
        _warn("dead channels, at receiver", np.flatnonzero(dead).tolist())
    # An element that hears nothing is unlikely to send, so a transmit needs one that is alive.
    usable &= ~dead & (recording.apodization[:, ~dead] != 0).any(-1, keepdims=True)
    if not usable.any():
        raise InputError("no transmit fires a live element; check data.tx_apodization")
    samples[~usable] = 0
    return samples, usable, np.flatnonzero(dead).tolist()


def _silenced_spikes(samples: np.ndarray, usable: np.ndarray) -> list[list[int]]:
    """Set each lone sample that towers over the echoes to its trace's median, and return their indices.

    A probe's band spreads every echo over several samples, however strong it is.
    """
    peaks = np.array([np.abs(traces - traces.mean(-1, keepdims=True)).max(-1) for traces in samples])
    limit, spikes = SPIKE * float(np.median(peaks[usable])), []
    for transmit, receiver in np.argwhere(peaks > limit).tolist():
        trace = samples[transmit, receiver]
        rest = 0 if np.iscomplexobj(trace) else np.median(trace)
        sizes = np.abs(trace - rest).astype(float)
        # RF passes through zero between its peaks, so two samples count on either side.
        beside = maximum_filter(sizes, footprint=[1, 1, 0, 1, 1], mode="constant")
        lone = np.flatnonzero(sizes > np.maximum(limit, SPIKE * beside))
        trace[lone] = rest
        spikes += [[transmit, receiver, sample] for sample in lone.tolist()]
    return spikes


def channel_levels(samples: np.ndarray) -> np.ndarray:
    """Each receiver's RMS over that of its neighbours, (R,). Echoes vary slowly along an array; faults do not."""
    energy = np.array([np.square(np.abs(traces), dtype=np.float64).sum(-1) for traces in samples])
    rms = np.sqrt(energy.sum(0) / np.maximum((energy > 0).sum(0), 1))
    heard = rms > 0
    rms[heard] /= median_filter(rms[heard], NEIGHBOURS, mode="mirror")
    return rms


def _warn(what: str, indices: Sequence[object]) -> None:
    named = ", ".join(map(str, indices[:MOST_NAMED]))
    rest = f" and {len(indices) - MOST_NAMED} more" if len(indices) > MOST_NAMED else ""
    warnings.warn(f"masked {what} {named}{rest} (counted from 0)", FwiWarning, stacklevel=3)
