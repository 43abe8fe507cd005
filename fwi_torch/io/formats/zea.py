"""The HDF5 files of the zea toolbox, with tracks or in the older flat layout."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.tree import Group, check_size
from fwi_torch.io.options import Options
from fwi_torch.io.scan import (
    Scan,
    check_frame_size,
    count_frames,
    read_samples,
    stacked_records,
    warn_of_others,
    with_late_quadrature,
)
from fwi_torch.recording.recording import SILICONE

AXES = ("frame", "transmit", "time", "receiver", "iq")
LEAST_GAIN = 1e-4  # of the largest; no amplifier spans more, so the receiver was off
WAVEFORM_RATE = 250e6  # Hz
SAME_PULSE = 0.9  # the correlation of two waveforms, above which they differ only in sign and size


def read_zea(root: Group, options: Options) -> Scan | None:
    """One frame of the first track with channel data, or of `data.samples`. None for another format."""
    if "tracks" not in root and not ("scan" in root and isinstance(root.find("data"), Group)):
        return None
    if (path := (options.samples or _first_raw_data(root)).strip("/")) not in root:
        raise InputError(f"the zea file has no {path}; give one with channel data, or set data.samples to its path")
    scan = root.group("/".join([*path.split("/")[:-2], "scan"]))
    probe = root.group("probe") if isinstance(root.find("probe"), Group) else scan
    # In harmonic imaging the echoes lie about the demodulation frequency, not the transmitted one.
    demodulation = scan.real("demodulation_frequency")
    center = demodulation if demodulation is not None and demodulation.any() else scan.real("center_frequency")
    is_converted = "verasonics" in f"{root.text('description')} {root.text('us_machine')}".lower()
    samples = read_samples(root.variable(path), AXES, options.frame)
    if is_converted and np.iscomplexobj(samples) and center is not None:
        samples = _in_step(samples, float(np.median(center)), scan.scalar("sampling_frequency"))
    samples = _without_gain(samples, scan)
    positions = probe.real("probe_geometry") if "probe_geometry" in probe else scan.real("probe_geometry")
    if positions is not None and (channels := scan.real("rx_aperture_indices")) is not None:
        samples = _on_elements(samples, channels.astype(int), len(positions))
    if is_converted and options.lens_delay is None:
        _doubt_lens(root.scalar("custom/lens_correction"), probe.scalar("probe_center_frequency"), scan)
    waveforms, weights = _waveforms(scan), scan.real("tx_apodizations")
    if weights is not None and waveforms is not None and len(waveforms) == len(weights):
        weights = weights * _polarities(waveforms, weights)[:, None]
    return Scan(
        "zea",
        samples,
        sampling_frequency=scan.real("sampling_frequency"),
        center_frequency=None if center is None else float(np.median(center)),
        demodulation_frequency=demodulation,
        likely_mixer=center,
        start_time=scan.real("initial_times"),
        # Without a waveform zea's beamformer guesses one period. That is no part of the file, and it would move
        # zea's conversions of PICMUS data away from their originals.
        pulse_delay=scan.real("t_peak") if waveforms is None or "t_peak" in scan else _peak_times(waveforms),
        sound_speed=scan.real("sound_speed"),
        element_positions=positions,
        element_width=probe.real("element_width"),
        element_height=probe.real("element_height"),
        tx_delays=scan.real("t0_delays"),
        tx_apodization=weights,
        time_zero="first_element",
        mixer_time="first_sample",
        frame_count=count_frames(root.variable(path), AXES),
        **_lens(probe, scan, is_converted),
    )


def _first_raw_data(root: Group) -> str:
    """A track that only transmits has none."""
    if "tracks" not in root:
        return "data/raw_data"
    paths = (f"tracks/track_{i}/data/raw_data" for i in range(len(root.group("tracks").names)))
    warn_of_others(found := [path for path in paths if path in root], "tracks of channel data")
    return found[0] if found else "tracks/track_0/data/raw_data"


def _in_step(samples: np.ndarray, mixer: float, rate: float | None) -> np.ndarray:
    """The converter pairs the scanner's I and Q as they come. Its band-pass modes take a pair every period or two."""
    if not rate or not np.isclose(mixer / rate, [1, 2], rtol=1e-4).any():
        return samples
    return with_late_quadrature(samples.real, samples.imag, mixer, rate)


def _without_gain(samples: np.ndarray, scan: Group) -> np.ndarray:
    if (gain := scan.real("tgc_gain_curve")) is None:
        return samples
    if gain.size != samples.shape[2] or not (gain >= 0).all() or not gain.any():
        raise InputError(
            f"{scan.name_of('tgc_gain_curve')} must hold {samples.shape[2]} gains of zero or more; correct it"
        )
    heard = gain.ravel() > LEAST_GAIN * gain.max()
    return samples * np.divide(1, gain.ravel(), out=np.zeros(gain.size), where=heard).astype(np.float32)


def _on_elements(samples: np.ndarray, channels: np.ndarray, elements: int) -> np.ndarray:
    """Traces by element, for a receive aperture that moves. The elements outside it get zeros."""
    if channels.shape != samples.shape[:2] or channels.min() < 0 or channels.max() >= elements:
        raise InputError(f"rx_aperture_indices must hold {samples.shape[:2]} indices below {elements}; correct it")
    check_frame_size("the traces of all elements", len(samples) * elements * samples[0, 0].nbytes)
    spread = np.zeros((len(samples), elements, samples.shape[2]), samples.dtype)
    spread[np.arange(len(samples))[:, None], channels] = samples
    return spread


def _waveforms(scan: Group) -> np.ndarray | None:
    """The two-way pulses (T, N), or (1, N) for all transmits."""
    if (node := scan.find("waveforms_two_way")) is None:
        return None
    # Older files list each distinct waveform once.
    indices = scan.real("tx_waveform_indices")
    if isinstance(node, Group):
        names = [name for name in sorted(node.names) if name[-1].isdigit()]
        waveforms = stacked_records([node.variable(name).real().ravel() for name in names])
        indices = np.zeros(1) if indices is None else indices
    else:
        waveforms = np.atleast_2d(node.real().squeeze())
    if indices is None or (not isinstance(node, Group) and len(waveforms) == indices.size):
        return waveforms
    check_size(node.name, indices.size * waveforms[0].nbytes)
    return waveforms[indices.ravel().astype(int)]


def _peak_times(waveforms: np.ndarray) -> np.ndarray:
    from scipy.signal import hilbert

    return np.abs(hilbert(waveforms)).argmax(-1) / WAVEFORM_RATE


def _polarities(waveforms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """-1 where a pulse is the first one's inverse. The converter keeps a scanner's polarity only in the waveforms."""
    sizes = np.linalg.norm(waveforms, axis=1)
    likeness = np.divide(
        waveforms @ waveforms[0], sizes * sizes[0], out=np.ones(len(sizes)), where=sizes * sizes[0] > 0
    )
    if (np.abs(likeness) < SAME_PULSE).any():
        message = "waveforms_two_way differs between transmits, but one pulse is assumed for all"
        warnings.warn(f"{message}; save the transmits of each pulse apart", FwiWarning, stacklevel=3)
    # A writer that has put the signs into the weights must not have them applied twice.
    return np.where((likeness < -SAME_PULSE) & (weights >= 0).all(), -1.0, 1.0)


def _doubt_lens(correction: float | None, frequency: float | None, scan: Group) -> None:
    """The converter takes `lensCorrection` for wavelengths even if `Trans.units` is mm, and does not keep the unit.

    Probes are specified in mm, to a few decimals. A conversion to wavelengths leaves many more.
    """
    if not correction or not frequency or not np.isfinite(correction * frequency):
        return
    speed = scan.scalar("sound_speed") or 1540.0
    is_typed = abs(round(correction, 4) - correction) < 1e-9 < abs(round(correction, 1) - correction)
    in_mm = correction * 1e3 * speed / frequency
    if is_typed and abs(round(in_mm, 4) - in_mm) > 1e-6:
        warnings.warn(
            f"lens_correction is {correction:g}, which zea takes for wavelengths, but it looks like mm; "
            f"if the workspace's Trans.units was mm, set data.lens_delay={correction * 1e-3 / speed:.4g}",
            FwiWarning,
            stacklevel=3,
        )


def _lens(probe: Group, scan: Group, is_converted: bool) -> dict[str, Any]:
    """The fields of `Scan` that describe the lens."""
    thickness, speed = probe.scalar("lens_thickness"), probe.scalar("lens_sound_speed") or SILICONE
    if thickness and is_converted:  # the scanner gave a delay, and the converter made up a thickness that takes as long
        return {"lens_delay": thickness / speed, "lens_speed": speed}
    if thickness:  # zea's own depths include the lens
        medium = scan.scalar("sound_speed") or 1540.0
        return {"lens_thickness": thickness, "lens_speed": speed, "lens_depth_speed": medium}
    wavelengths, center = scan.scalar("lens_correction"), scan.real("center_frequency")
    return {"lens_delay": wavelengths / float(np.median(center))} if wavelengths and center is not None else {}
