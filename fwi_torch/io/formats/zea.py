"""The HDF5 files of the zea toolbox, with tracks or in the older flat layout."""

from __future__ import annotations

import numpy as np

from fwi_torch.errors import InputError
from fwi_torch.io.containers.tree import Group
from fwi_torch.io.options import Options
from fwi_torch.io.scan import Scan, read_samples

AXES = ("frame", "transmit", "time", "receiver", "iq")
LEAST_GAIN = 1e-4  # of the largest; no amplifier spans more, so the receiver was off
WAVEFORM_RATE = 250e6  # Hz


def read_zea(root: Group, options: Options) -> Scan | None:
    """One frame of the first track, or of the `raw_data` that `data.samples` names. None for another format."""
    if "tracks" not in root and not ("scan" in root and isinstance(root.find("data"), Group)):
        return None
    path = (options.samples or ("tracks/track_0/" if "tracks" in root else "") + "data/raw_data").strip("/")
    if path not in root:
        raise InputError(f"the zea file has no {path}; give one with channel data, or set data.samples to its path")
    scan = root.group("/".join([*path.split("/")[:-2], "scan"]))
    probe = root.group("probe") if isinstance(root.find("probe"), Group) else scan
    samples = _without_gain(read_samples(root.variable(path), AXES, options.frame), scan)
    positions = probe.real("probe_geometry") if "probe_geometry" in probe else scan.real("probe_geometry")
    if positions is not None and (channels := scan.real("rx_aperture_indices")) is not None:
        samples = _on_elements(samples, channels.astype(int), len(positions))
    # In harmonic imaging the echoes lie about the demodulation frequency, not the transmitted one.
    demodulation = scan.real("demodulation_frequency")
    center = demodulation if demodulation is not None and demodulation.any() else scan.real("center_frequency")
    return Scan(
        "zea",
        samples,
        sampling_frequency=scan.real("sampling_frequency"),
        center_frequency=None if center is None else float(np.median(center)),
        demodulation_frequency=center,
        start_time=scan.real("initial_times"),
        pulse_delay=_pulse_delay(scan),
        lens_delay=_lens_delay(
            probe, scan, "verasonics" in f"{root.text('description')} {root.text('us_machine')}".lower()
        ),
        sound_speed=scan.real("sound_speed"),
        element_positions=positions,
        element_width=probe.real("element_width"),
        element_height=probe.real("element_height"),
        tx_delays=scan.real("t0_delays"),
        tx_apodization=scan.real("tx_apodizations"),
        time_zero="first_element",
        mixer_time="first_sample",
    )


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
    spread = np.zeros((len(samples), elements, samples.shape[2]), samples.dtype)
    spread[np.arange(len(samples))[:, None], channels] = samples
    return spread


def _pulse_delay(scan: Group) -> np.ndarray | None:
    """The time of the two-way waveform's peak."""
    if (node := scan.find("waveforms_two_way")) is None or "t_peak" in scan:
        return scan.real("t_peak")
    from scipy.signal import hilbert

    def peak_times(waveforms: np.ndarray) -> np.ndarray:
        return np.abs(hilbert(waveforms.squeeze())).argmax(-1) / WAVEFORM_RATE

    if not isinstance(node, Group):
        return peak_times(node.real())
    # Older files list each distinct waveform once.
    times = np.array([peak_times(node.variable(name).real()) for name in sorted(node.names) if name[-1].isdigit()])
    indices = scan.real("tx_waveform_indices")
    return times[0 if indices is None else indices.astype(int)]


def _lens_delay(probe: Group, scan: Group, is_converted: bool) -> float | None:
    thickness, lens_speed = probe.scalar("lens_thickness"), probe.scalar("lens_sound_speed")
    if thickness and lens_speed:
        if is_converted:  # the scanner gave a delay, and the converter made up a thickness that takes as long
            return thickness / lens_speed
        # zea's depths include the lens, so only its excess over the medium is a delay.
        return thickness * (1 / lens_speed - 1 / (scan.scalar("sound_speed") or 1540.0))
    wavelengths, center = scan.scalar("lens_correction"), scan.real("center_frequency")
    return wavelengths / float(np.median(center)) if wavelengths and center is not None else None
