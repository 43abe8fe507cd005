"""Keys that would focus a recording's echoes much better than its header does."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.assembly import assemble, mixer_phases
from fwi_torch.io.scan import Scan
from fwi_torch.io.scan_keys import REPLACES
from fwi_torch.recording.channels import cleaned_samples
from fwi_torch.recording.focus import CLEARLY_BETTER, Focus, FocusMeter
from fwi_torch.recording.recording import Recording
from fwi_torch.recording.spectrum import detect_band
from fwi_torch.recording.subaperture import Subaperture

Keys = dict[str, Any]
Judge = Callable[[Keys], float]

AS_GOOD = 0.75  # of the best focus
FLAT_ENOUGH = 0.25  # of a probe's width; the meter looks straight down, in one plane
LEAST_APERTURE = 12  # wavelengths; a narrower probe brings almost any echo into phase
REAL_PITCHES = (0.1, 20.0)  # wavelengths
USUAL_FILLS = (0.5, 1.01)  # an element's width over the pitch
PITCHES = np.geomspace(0.25, 4, 56)  # wavelengths, in steps within which the focus holds
UNIT_FACTORS = (1e-6, 1e-3, 1e-2, 0.0254, 0.1, 10.0, 1e2, 1e3)
SAME_UNIT = 0.07  # a pitch so near to another unit's is that one, in a medium of another speed
LIKE_SPEED = 0.14  # echoes show only pitch over speed, and a speed is off by this much more often than a pitch
LATEST_START = 400  # periods
STRAIGHT = 0.1  # of a period, within which a plane wave's delays lie on a line; scanners round them
EVEN = 0.01  # of the pitch
RATE_RATIOS = (5 / 4, 4 / 3, 3 / 2, 2.0, 3.0, 4.0)  # between scanners' sample modes, and of a decimation
FAR_SIDE = -0.3  # of an aperture's move, by which its echoes move along the probe
REVERSED: Keys = {"receiver_order": "reversed"}

_quick_advice: WeakKeyDictionary[Recording, dict[float, str | None]] = WeakKeyDictionary()


def header_advice(recording: Recording, speed: float, search: bool) -> str | None:
    """As `better_header`, for a recording that was read from a file. It searches only if no quick trial helps."""
    if not isinstance(recording.header, Scan):
        return None
    scan = replace(recording.header, samples=recording.samples)
    if speed not in (known := _quick_advice.setdefault(recording, {})):  # a command checks a loop before it starts
        known[speed] = better_header(scan, recording, [speed], search=False)
    quick = known[speed]
    return better_header(scan, recording, [speed], search=True) if search and not quick else quick


def better_header(scan: Scan, recording: Recording, speeds: Sequence[float], search: bool) -> str | None:
    """Advice that names the keys and their values, or None if the header is as good as any that was tried.

    Args:
        scan: The header, with the user's keys.
        recording: What it assembles to.
        speeds: In m/s. Other headers are judged at the first, and this one at its best.
        search: Whether to try pitches, sampling frequencies and start times too, which takes some seconds.
    """
    width, height, depth = np.ptp(recording.probe.positions.numpy(), axis=0)
    if max(height, depth) > FLAT_ENOUGH * width:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FwiWarning)  # the caller has had those of the real header
        found = [REVERSED] if _hears_the_far_side(recording) else _best_keys(scan, recording, speeds, search)
    advice = (" ".join(f"data.{key}={_typed(value)}" for key, value in keys.items()) for keys in found)
    mirrored = " (one map is the other's mirror image)" if REVERSED in found and len(found) > 1 else ""
    return f"the echoes focus far better with {', or with '.join(advice)}{mirrored}" if found else None


def _hears_the_far_side(recording: Recording) -> bool:
    """Whether the echoes move against an aperture that walks along the probe. Beams share too little to compare."""
    x, fired = recording.positions[:, 0], np.abs(recording.apodization)
    sent = fired @ x / np.maximum(fired.sum(1), np.finfo(float).tiny)
    if np.ptp(sent) < np.ptp(x) / 4:
        return False
    shallow = recording.samples[..., : recording.samples.shape[-1] // 3]  # deep echoes reach all receivers alike
    energy = np.array([np.nan_to_num(traces.astype(complex).var(1)) for traces in shallow])
    live = energy.any(1) & fired.any(1)
    heard = energy[live] @ x / energy[live].sum(1)
    return bool(len(np.unique(sent[live])) > 2 and np.polyfit(sent[live], heard, 1)[0] < FAR_SIDE)


def _best_keys(scan: Scan, recording: Recording, speeds: Sequence[float], search: bool) -> list[Keys]:
    """The best first. Echoes from one depth cannot tell a wrong pitch from a wrong start, so both may come."""
    part = Subaperture.of(recording).recording(recording)
    frequency = float(np.mean(detect_band(replace(part, samples=cleaned_samples(part)[0]))))
    wavelength, pitch = speeds[0] / frequency, _even_pitch(recording)
    # A pitch in the wrong unit would stop the survey, whose findings hardly depend on it.
    is_absurd = pitch is not None and not REAL_PITCHES[0] < pitch / wavelength < REAL_PITCHES[1]
    surveyed = _header(scan, {"pitch": wavelength / 2, "element_width": 0, "element_height": 0} if is_absurd else {})
    meter = FocusMeter(replace(recording, probe=surveyed.probe, delays=surveyed.delays), speeds[0])

    def focus(keys: Keys) -> Focus:
        return meter(_header(scan, keys), speeds[0])

    def judge(keys: Keys) -> float:
        try:
            return focus(keys).score
        except InputError:  # no such header could be
            return 0.0

    if pitch is not None and is_absurd:
        # Its own image is single traces, which may look sharp. What counts is to stand out among real pitches.
        others = sorted((focus({"pitch": wavelength * other}) for other in PITCHES[::8]), key=lambda own: own.score)
        usual, found = others[len(others) // 2], [_best_pitch(judge, scan, recording, pitch, wavelength)]
    else:
        usual = max((meter(recording, speed) for speed in speeds), key=lambda own: own.score)
        found = []
        if search or not usual.transmits_agree:
            found += [max(_other_transmits(scan, recording, frequency), key=judge, default={}), REVERSED]
        if search and pitch is not None:
            found.append(_best_pitch(judge, scan, recording, pitch, wavelength))
        if search:
            found.append(_best_start(judge, scan, part, meter.depths(recording, speeds[0]), speeds[0], wavelength))
        if recording.is_iq and _conjugate_focus(scan, recording, speeds[0]).beats(usual):
            return [{"conjugate": "false" if scan.conjugate else "true"}]
    scored = sorted(((judge(keys), keys) for keys in found), key=lambda pair: -pair[0])
    good = (keys for score, keys in scored if score > AS_GOOD * scored[0][0])
    wide = (keys for keys in good if np.ptp(_header(scan, keys).positions[:, 0]) > LEAST_APERTURE * wavelength)
    better = sorted((keys for keys in wide if focus(keys).beats(usual)), key=lambda keys: keys == REVERSED)
    if search and not is_absurd and scan.sampling_frequency is not None:
        score, rate = _best_rate(recording, speeds[0], CLEARLY_BETTER * usual.score)
        if rate and not (better and score < AS_GOOD * scored[0][0]):
            return [{"sampling_frequency": rate}, *(keys for keys in better if judge(keys) > AS_GOOD * score)]
    return better


def _conjugate_focus(scan: Scan, recording: Recording, speed: float) -> Focus:
    """That of IQ whose stored samples are conjugated. Its envelopes stay in place, but its phases run the other way."""
    turns = mixer_phases(scan, recording.demodulation_frequency)[:, None, None] ** 2
    other = replace(recording, samples=recording.samples.conj() * turns)
    return FocusMeter(other, speed)(other, speed)


def _best_rate(recording: Recording, speed: float, least: float) -> tuple[float, float | None]:
    """The score of the best sampling frequency that beats the stated one and scores `least`, and that frequency in Hz.

    Another rate changes the samples' band, so each needs a meter of its own.
    """
    best: tuple[float, float | None] = least, None
    for ratio in (ratio**way for ratio in RATE_RATIOS for way in (1, -1)):
        other = replace(recording, sampling_frequency=float(f"{recording.sampling_frequency * ratio:.6g}"))
        with suppress(InputError):  # no such recording could be
            meter = FocusMeter(other, speed)
            # On the other clock, the stated header has shorter times and a faster medium.
            stated = replace(other, delays=other.delays / ratio, start_times=other.start_times / ratio)
            if (own := meter(other, speed)).score > best[0] and own.beats(meter(stated, speed * ratio)):
                best = own.score, other.sampling_frequency
    return best


def _header(scan: Scan, keys: Keys) -> Recording:
    """The recording that these keys would give, without its samples."""
    if keys == REVERSED:  # mirrored transmits give the mirror image, which is as sharp
        stated = _header(scan, {})
        return replace(stated, delays=stated.delays[:, ::-1], apodization=stated.apodization[:, ::-1])
    fields: Keys = {REPLACES[key]: None for key in keys if key in REPLACES} | keys
    return assemble(replace(scan, samples=np.broadcast_to(np.float32(0), scan.samples.shape), rx_delays=None, **fields))


def _other_transmits(scan: Scan, recording: Recording, frequency: float) -> Iterator[Keys]:
    """Plane waves with the other sign, the other time zero, or angles that were in degrees."""
    is_stated = scan.tx_delays is None and scan.tx_angles is not None
    angles = np.asarray(scan.tx_angles).ravel() if is_stated else _steering(recording, frequency)
    if angles is None or not angles.any() or recording.sound_speed is None:
        return
    for factor in (1, -1, np.pi / 180):
        for time_zero in ("first_element", "origin"):
            keys: Keys = {} if is_stated and factor == 1 else {"tx_angles": np.round(factor * angles, 6) + 0.0}
            yield keys if is_stated and time_zero == scan.time_zero else keys | {"time_zero": time_zero}


def _steering(recording: Recording, frequency: float) -> np.ndarray | None:
    """The angles, if a flat probe's delays are those of plane waves."""
    (x, z), slopes = recording.positions.T, []
    for delays, firing in zip(recording.delays, recording.apodization != 0, strict=True):
        if len(np.unique(x[firing])) < 3 or np.ptp(z) > 0:
            return None
        line = np.polynomial.Polynomial.fit(x[firing], delays[firing], 1)
        if np.abs(line(x[firing]) - delays[firing]).max() * frequency > STRAIGHT:
            return None
        slopes.append(line.deriv()(0.0))
    sines = np.array(slopes) * (recording.sound_speed or 0.0)
    return np.arcsin(sines) if np.abs(sines).max() < 0.99 else None


def _even_pitch(recording: Recording) -> float | None:
    """The pitch, if `data.pitch` could describe this probe."""
    steps = np.diff(recording.probe.positions.numpy(), axis=0)
    pitch = float(steps[:, 0].mean())
    return pitch if np.abs(steps - [pitch, 0, 0]).max() < EVEN * pitch else None


def _best_pitch(judge: Judge, scan: Scan, recording: Recording, pitch: float, wavelength: float) -> Keys:
    best = _peak(lambda value: judge({"pitch": value}), wavelength * PITCHES)
    nominal = (recording.sound_speed or 0.0) / (recording.center_frequency or np.inf) or wavelength
    in_units = pitch * np.array([*UNIT_FACTORS, nominal, 1e3 * nominal, 1e-3 / nominal])
    nearest = in_units[np.abs(np.log(in_units / best)).argmin()]
    best = float(f"{nearest:.4g}" if abs(nearest / best - 1) < SAME_UNIT else f"{best:.3g}")
    if abs(best / pitch - 1) < LIKE_SPEED:
        return {}
    # The elements' sizes come along if they are in the same wrong unit.
    width, height = recording.probe.width, recording.probe.height
    if scan.element_width is None or USUAL_FILLS[0] < width / best <= USUAL_FILLS[1] or width < USUAL_FILLS[0] * pitch:
        return {"pitch": best}
    sizes = {"element_width": width, "element_height": height} if width <= USUAL_FILLS[1] * pitch else {}
    return {"pitch": best} | {key: size * best / pitch for key, size in sizes.items() if size}


def _best_start(
    judge: Judge, scan: Scan, recording: Recording, depths: np.ndarray, speed: float, wavelength: float
) -> Keys:
    """One shift of all transmits' times."""
    stated = np.zeros(1) if scan.start_time is None else np.ravel(scan.start_time)

    def keys(shift: float) -> Keys:
        if not np.ptp(stated):
            return {"start_time": round(float(stated[0]) + shift, 8)}
        return {
            "pulse_delay": round(float(np.median(0.0 if scan.pulse_delay is None else scan.pulse_delay)) - shift, 8)
        }

    # The steps follow the depth of focus, which grows once the whole aperture is in use.
    aperture, tried = np.ptp(recording.positions[:, 0]), [2 * wavelength]
    while tried[-1] < max(depths.min(), 0) + LATEST_START / 2 * wavelength:
        tried.append(tried[-1] + wavelength * max(2, 4 * (tried[-1] / aperture) ** 2))
    return keys(_peak(lambda shift: judge(keys(shift)), 2 * (np.array(tried) - depths.min()) / speed))


def _peak(function: Callable[[float], float], coarse: np.ndarray) -> float:
    best = int(np.argmax([function(value) for value in coarse.tolist()]))
    fine = np.linspace(coarse[max(best - 1, 0)], coarse[min(best + 1, len(coarse) - 1)], 9).tolist()
    return max(fine, key=function)


def _typed(value: Any) -> str:
    """As on a command line."""
    if isinstance(value, np.ndarray):
        return "[" + ",".join(f"{entry:g}" for entry in value) + "]"
    return value if isinstance(value, str) else f"{value:.6g}"
