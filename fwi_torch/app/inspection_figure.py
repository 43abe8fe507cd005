"""The panels of `inspection.png`."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from fwi_torch.core.grid import Domain
from fwi_torch.core.measurement import Measurement
from fwi_torch.recording.bmode import BMode
from fwi_torch.recording.channels import DEAD_LEVEL, channel_levels
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.recording import Recording
from fwi_torch.recording.spectrum import power_spectrum
from fwi_torch.recording.speed import SpeedEstimate

DYNAMIC_RANGE = 50.0  # dB
MOST_DELAY_CURVES = 9
MM, MICROSECONDS, MHZ = 1e3, 1e6, 1e-6  # from SI


def draw_recording(
    figure: Figure, raw: Recording, echoes: Echoes, estimate: SpeedEstimate, domain: Domain, bmode: BMode, speed: float
) -> None:
    """`raw` is the recording as read, with the faulty traces that `echoes` has lost."""
    panels = figure.subplot_mosaic(
        [["geometry", "delays", "bmode"], ["traces", "spectrum", "bmode"], ["channels", "speed", "bmode"]],
        width_ratios=[1, 1, 1.5],
    )
    _draw_geometry(panels["geometry"], raw.positions, domain)
    _draw_delays(panels["delays"], raw.delays, raw.apodization)
    _draw_traces(panels["traces"], echoes)
    _draw_spectrum(panels["spectrum"], echoes)
    _draw_channels(panels["channels"], channel_levels(_without_offset(raw)), echoes.dead_channels)
    _draw_speed(panels["speed"], estimate, raw.sound_speed)
    extent = (domain.x[0] * MM, domain.x[1] * MM, domain.z[1] * MM, domain.z[0] * MM)
    image = panels["bmode"].imshow(bmode.decibels, cmap="gray", vmin=-DYNAMIC_RANGE, vmax=0, extent=extent)
    panels["bmode"].set(title=f"B-mode at {speed:.0f} m/s", xlabel="x (mm)", ylabel="z (mm)")
    figure.colorbar(image, label="dB", shrink=0.5)


def draw_measurement(figure: Figure, measurement: Measurement) -> None:
    """The geometry, the level by frequency, and the data at the lowest frequency."""
    (geometry, delays), (spectrum, matrix) = figure.subplots(2, 2)
    acquisition = measurement.acquisition
    _draw_geometry(geometry, acquisition.probe.positions.numpy()[:, ::2], measurement.domain)
    _draw_delays(delays, acquisition.delays.numpy(), acquisition.apodization.numpy())
    frequencies, magnitude = acquisition.frequencies.numpy(), measurement.data.abs().double().numpy()
    level = _decibels(np.linalg.norm(magnitude, axis=(1, 2)))
    spectrum.plot(frequencies * MHZ, level, "o")
    spectrum.set(title="Level of the data", xlabel="frequency (MHz)", ylabel="dB")
    lowest = frequencies.argmin()
    shown = np.ma.masked_where(magnitude[lowest] == 0, _decibels(magnitude[lowest]))
    image = matrix.imshow(shown, aspect="auto", interpolation="nearest")
    matrix.set(
        title=f"Data at {frequencies[lowest] * MHZ:g} MHz; blank is masked", xlabel="receiver", ylabel="transmit"
    )
    figure.colorbar(image, label="dB")


def _decibels(amplitude: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.maximum(amplitude / (amplitude.max() or 1), 1e-6))


def _without_offset(recording: Recording) -> np.ndarray:
    samples = np.nan_to_num(recording.samples, posinf=0, neginf=0)
    return samples if recording.is_iq else samples - samples.mean(-1, keepdims=True)


def _draw_geometry(axes: Axes, positions: np.ndarray, domain: Domain) -> None:
    axes.plot(*positions.T * MM, ".", markersize=3)
    (left, right), (top, bottom) = np.multiply(domain.x, MM), np.multiply(domain.z, MM)
    axes.add_patch(Rectangle((left, top), right - left, bottom - top, color="C1", alpha=0.3))
    axes.set_aspect("equal", adjustable="datalim")
    axes.invert_yaxis()
    axes.set(title=f"{len(positions)} elements and the domain", xlabel="x (mm)", ylabel="z (mm)")


def _draw_delays(axes: Axes, delays: np.ndarray, apodization: np.ndarray) -> None:
    shown = np.unique(np.linspace(0, len(delays) - 1, MOST_DELAY_CURVES).round().astype(int))
    axes.plot(np.where(apodization != 0, delays * MICROSECONDS, np.nan)[shown].T, ".", markersize=3)
    axes.set(title=f"Firing times, {len(shown)} of {len(delays)} transmits", xlabel="element", ylabel="µs")


def _draw_traces(axes: Axes, echoes: Echoes) -> None:
    recording, usable = echoes.recording, np.flatnonzero(echoes.usable.any(1))
    transmit = usable[len(usable) // 2]
    first, last = (recording.start_times[transmit] + recording.elapsed[[0, -1]]) * MICROSECONDS
    level = _decibels(np.abs(recording.samples[transmit].T))
    axes.imshow(
        level, cmap="gray", vmin=-DYNAMIC_RANGE, aspect="auto", extent=(-0.5, level.shape[1] - 0.5, last, first)
    )
    axes.set(title=f"Traces of transmit {transmit}", xlabel="receiver", ylabel="µs")


def _draw_spectrum(axes: Axes, echoes: Echoes) -> None:
    frequencies, power = power_spectrum(echoes.recording)
    low, high = np.multiply(echoes.band, MHZ)
    near = frequencies * MHZ < 3 * high
    axes.plot(frequencies[near] * MHZ, _decibels(np.sqrt(power))[near])
    axes.axvspan(low, high, color="C1", alpha=0.3)
    axes.set(title=f"Spectrum: {low:.3g} to {high:.3g} MHz at -6 dB", xlabel="frequency (MHz)", ylabel="dB")
    axes.set_ylim(-DYNAMIC_RANGE, 3)


def _draw_channels(axes: Axes, levels: np.ndarray, dead: list[int]) -> None:
    axes.plot(levels, ".", markersize=3)
    axes.plot(dead, levels[dead], "x", color="C3")
    axes.axhline(DEAD_LEVEL, color="C3", linestyle=":")
    axes.set(title=f"Dead channels: {len(dead) or 'none'}", xlabel="receiver", ylabel="RMS over neighbours'")


def _draw_speed(axes: Axes, estimate: SpeedEstimate, stated: float | None) -> None:
    axes.plot(estimate.speeds, estimate.sharpness, ".-")
    for speed, label, colour in ((estimate.speed, "estimate", "C1"), (stated, "header", "0.5")):
        if speed is not None:
            axes.axvline(speed, color=colour, linestyle="--", label=label)
    if estimate.speed or stated:
        axes.legend(fontsize="small")
    found = "no clear peak" if estimate.speed is None else f"{estimate.speed:.0f} m/s"
    axes.set(title=f"Speed from the echoes: {found}", xlabel="m/s", ylabel="sharpness")
