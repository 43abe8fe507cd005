"""What one event sends and hears, element by element, and the sum of the events that share their rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.formats.verasonics.structs import entry
from fwi_torch.io.formats.verasonics.wiring import NO_CHANNEL, Wiring

SAME_DELAY = 0.02  # periods; the scanner's clock rounds delays by about as much
CANCELLED = 0.02  # of the weights that were summed
RECORD_FIELDS = ("startDepth", "endSample", "decimSampleRate", "quadDecim", "demodFrequency", "TGC")


@dataclass(frozen=True, eq=False)
class Firing:
    """One record of the buffer, and the transmit whose echoes it holds.

    Attributes:
        receive: The struct that tells its rows and how they were sampled.
        delays: In periods, (E,).
        apodization: With the pulse's polarity, (E,). Zero for an element that does not fire.
        pulse: What tells the pulse from others, whatever its polarity.
        peak: The pulse's delay, in periods.
        channels: Each element's column of the buffer, (E,), or `NO_CHANNEL` if it does not listen.
        gains: What the receivers have multiplied the echoes by, (E,).
        is_harmonic: Whether it sums transmits whose linear echoes cancel.
    """

    receive: Group
    delays: np.ndarray
    apodization: np.ndarray
    pulse: tuple[object, ...]
    peak: float
    channels: np.ndarray
    gains: np.ndarray
    is_harmonic: bool = False


def firing_of(tx: Group, receive: Group, waveforms: list[Group], wiring: Wiring) -> Firing:
    """One event's. `waveforms` are the TW structs, if the workspace has them."""
    sending, listening = wiring.channels(tx), wiring.channels(receive, tx)
    delays, weights = (wiring.by_element(tx, field, sending) for field in ("Delay", "Apod"))
    has_weights = receive.find("Apod") is not None
    gains = wiring.by_element(receive, "Apod", listening) if has_weights else 1.0 * (listening != NO_CHANNEL)
    pulse, polarity, peak = _pulse(waveforms, tx.scalar("waveform") or 1)
    return Firing(receive, delays, polarity * weights, pulse, peak, np.where(gains, listening, NO_CHANNEL), gains)


def accumulated(firings: Sequence[Firing]) -> Firing:
    """The one firing that stands for several, which the scanner has summed into the same rows."""
    first, last = firings[0], firings[-1]
    if len(firings) == 1:
        return first
    if len({tuple(firing.receive.scalar(field) for field in RECORD_FIELDS) for firing in firings}) > 1:
        raise _refusal(last, "records of different depths, rates or time gains")
    channels = np.array([firing.channels for firing in firings])
    wired = set(zip(np.nonzero(channels != NO_CHANNEL)[1], channels[channels != NO_CHANNEL], strict=True))
    is_one_to_one = all(len(set(side)) == len(wired) for side in zip(*wired, strict=True))
    if (channels != channels[0]).any() and not is_one_to_one:
        raise _refusal(last, "records of different apertures")
    delays, weights, gains = (
        np.array([getattr(firing, name) for firing in firings]) for name in ("delays", "apodization", "gains")
    )
    delays_fired = delays[np.abs(weights).argmax(0), np.arange(delays.shape[1])]
    if (np.abs(delays - delays_fired)[weights != 0] > SAME_DELAY).any():
        raise _refusal(last, "transmits that fire an element at different times")
    pulses = tuple(dict.fromkeys(firing.pulse for firing in firings))
    total = replace(first, delays=delays_fired, pulse=pulses[0] if len(pulses) == 1 else pulses)
    total = replace(total, channels=channels.max(0))
    if (weights == weights[0]).all() and (len(pulses) == 1 or (gains == gains[0]).all()):  # one transmit, repeated
        return replace(total, gains=gains.sum(0))
    # The receivers must weigh all transmits in one pattern, or each would hear another mixture of them.
    pattern = gains[np.abs(gains).sum(1).argmax()]
    shares = gains @ pattern / (pattern @ pattern or 1.0)
    if len(pulses) > 1 or not np.allclose(np.outer(shares, pattern), gains, atol=1e-3):
        raise _refusal(last, "transmits of different pulses or receive apertures")
    linear, size = shares @ weights, np.abs(shares) @ np.abs(weights)
    if is_harmonic := bool(np.abs(linear).max() <= CANCELLED * size.max()):
        linear = size
    scale = np.abs(linear).max() / np.abs(weights).max() or 1.0
    return replace(total, apodization=linear / scale, gains=pattern * scale, is_harmonic=is_harmonic)


def _refusal(firing: Firing, what: str) -> InputError:
    return InputError(f"{firing.receive.name_of('mode')} sums {what}, which no one transmit makes; record them apart")


def _pulse(waveforms: list[Group], place: float) -> tuple[tuple[float, ...], float, float]:
    """What tells a pulse from others, its polarity and its peak. Only a parametric one shows its polarity."""
    if not waveforms:
        return (), 1.0, 0.0
    waveform = entry(waveforms, place, "TW")
    peak = 0.0 if (peaks := waveform.real("peak")) is None else float(np.median(peaks))
    if (waveform.text("type") or "parametric").strip().lower() != "parametric":
        return (place,), 1.0, peak
    if (values := waveform.real("Parameters")) is None:
        return (), 1.0, peak
    if values.size % 4 or len(set((rows := values.reshape(-1, 4))[:, 3])) > 1:
        raise InputError("TW.Parameters must have four columns and one polarity; put the signs into TX.Apod")
    return tuple(rows[0, :3]), -1.0 if rows[0, 3] < 0 else 1.0, peak
