"""A first look at a file, before any inversion."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fwi_torch.app.inspection_figure import draw_measurement, draw_recording
from fwi_torch.app.output_folder import write_metrics
from fwi_torch.core.grid import Domain
from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.assembly import assemble
from fwi_torch.io.atomic import atomic_write
from fwi_torch.io.header_check import better_header
from fwi_torch.io.loading import read_unchecked
from fwi_torch.io.options import Options
from fwi_torch.io.recording_setup import recording_domain, survey
from fwi_torch.io.scan import Scan
from fwi_torch.recording.bmode import form_bmode
from fwi_torch.recording.speed import USUAL_SPEED, estimate_speed

SPEED_MISMATCH = 0.015  # between the echoes' speed and the one that an inversion would use, before a warning
USUAL_DELAY = 2e-6  # s; a pulse and a lens add less, so more hints at a wrong start time


def inspect_data(path: str | os.PathLike[str], options: Mapping[str, Any] | None, output_dir: Path) -> dict[str, Any]:
    """Write `inspection.png` and `metrics.json` to `output_dir`, and return the metrics, in SI units.

    A recording's `background_speed` is estimated from its echoes, and None when they favour no speed. That of a
    frequency-domain file is the stated one. `background_speed_source` tells which, and `speed_from` what in
    the echoes decided it. `header_advice` names the keys that focus a recording far better than its header does.
    """
    keys = Options.parse(options)
    content = read_unchecked(path, keys)
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    if isinstance(content, Measurement):
        metrics = _inspect_measurement(content, figure)
    else:
        metrics = _inspect_recording(content, keys, figure)
    figure.suptitle(f"{Path(path).name}: {metrics['format']}", parse_math=False)
    with atomic_write(Path(output_dir) / "inspection.png") as file:
        figure.savefig(file, format="png", dpi=110)
    write_metrics(Path(output_dir), metrics)
    return metrics


def _inspect_recording(scan: Scan, options: Options, figure: Figure) -> dict[str, Any]:
    recording = assemble(scan)
    stated = recording.sound_speed if options.background_speed is None else options.background_speed
    try:
        echoes = survey(recording, options)
        estimate = estimate_speed(echoes)
    except InputError as error:  # a pitch in the wrong unit ends here
        if advice := better_header(scan, recording, [stated or USUAL_SPEED], search=False):
            raise InputError(f"{error}; {advice}") from None
        raise
    is_off = estimate.speed is not None and stated is not None and abs(estimate.speed / stated - 1) > SPEED_MISMATCH
    is_focused = estimate.speed is not None and not is_off and abs(estimate.delay or 0.0) < USUAL_DELAY
    speeds = [speed for speed in (stated, estimate.speed) if speed] or [USUAL_SPEED]
    if advice := better_header(scan, recording, speeds, search=not is_focused):
        warnings.warn(f"the header seems wrong: {advice}", FwiWarning, stacklevel=3)
    elif estimate.speed is None:
        message = (
            "the echoes decide no speed; that takes point targets, speckle under several transmits, "
            "or under one transmit speckle with a grain"
        )
        warnings.warn(message, FwiWarning, stacklevel=3)
    elif is_off:
        message = f"the echoes focus at {estimate.speed:.0f} m/s, but an inversion would use {stated:g}"
        warnings.warn(f"{message}; set data.background_speed={estimate.speed:.0f}", FwiWarning, stacklevel=3)
    speed = estimate.speed or stated or USUAL_SPEED
    domain = recording_domain(echoes, speed, options)
    draw_recording(figure, recording, echoes, estimate, domain, form_bmode(echoes, domain, speed), speed)
    transmits, elements, samples = recording.samples.shape
    return {
        "format": f"{recording.format_name} {'IQ' if recording.is_iq else 'RF'}",
        "background_speed": None if estimate.speed is None else round(estimate.speed, 1),
        "background_speed_source": "echoes",
        "speed_from": estimate.basis,
        "header_speed": recording.sound_speed,
        "header_advice": advice,
        "echo_delay": None if estimate.delay is None else round(estimate.delay, 8),
        "band": [round(edge) for edge in echoes.band],
        "sampling_frequency": recording.sampling_frequency,
        "transmits": transmits,
        "elements": elements,
        "samples": samples,
        "frames": recording.frame_count,
        "frame": recording.frame,
        "lens": None if recording.lens is None else {k: round(v, 7) for k, v in asdict(recording.lens).items()},
        "dead_channels": echoes.dead_channels,
        **_ranges(domain),
    }


def _inspect_measurement(measurement: Measurement, figure: Figure) -> dict[str, Any]:
    draw_measurement(figure, measurement)
    count, transmits, elements = measurement.acquisition.shape
    frequencies = measurement.acquisition.frequencies
    measured = np.ones((1, 1, elements), bool) if measurement.mask is None else measurement.mask.numpy()
    # Short of a full matrix, an element that fires alone and never listens is a source, not a dead channel.
    firing = measurement.acquisition.apodization.numpy() != 0
    is_source = firing[firing.sum(1) == 1].any(0) & (transmits < elements)
    return {
        "format": "frequency-domain data",
        "background_speed": measurement.background.speed,
        "background_speed_source": "stated",
        "band": [float(frequencies.min()), float(frequencies.max())],
        "frequency_count": count,
        "transmits": transmits,
        "elements": elements,
        "dead_channels": np.flatnonzero(~measured.any((0, 1)) & ~is_source).tolist(),
        "measured_share": round(float(measured.mean()), 4),
        "calibrated": measurement.calibrated,
        **_ranges(measurement.domain),
    }


def _ranges(domain: Domain) -> dict[str, list[float]]:
    return {f"{name}_range": [round(edge, 6) for edge in getattr(domain, name)] for name in domain.axis_names}
