"""What a scan of a uniform phantom tells of the probe: its lens's delay, and how its beam's spectrum changes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from fwi_torch.core.grid import Grid
from fwi_torch.core.measurement import Reference
from fwi_torch.errors import InputError
from fwi_torch.parallel.sharding import Shards
from fwi_torch.recording.echoes import Echoes
from fwi_torch.recording.recording import Recording
from fwi_torch.tomography.continuation import MIDDLE_LAG, SHORT
from fwi_torch.tomography.model import ScanModel
from fwi_torch.tomography.plane_waves import PlaneWaves
from fwi_torch.tomography.suitability import surveyed

SAME_PLACE = 0.02  # of a wavelength, for the elements
SAME_TIME = 0.1  # of a period, for the transmits' delays
SAME_WEIGHT = 0.05  # of the largest apodization
SAME_BAND = 0.25  # of the centre frequency; a neck lowers the echoes' own more than a phantom does
LAGS = SHORT.lag, MIDDLE_LAG  # of the first steps, on the low band
MOST_STEPS, SETTLED = 7, 3.0  # a step that moves the speed by fewer m/s leaves far less to do
SAME_SPEED = 15.0  # m/s; phantoms are certified to about 10


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the reference scan gave.

    Attributes:
        delay: By how much its echoes come later than the file says, in s.
        beam: The tilt of its spectrum that is not the phantom's attenuation, (M, z, x). None if the band is too narrow.
        warnings: Reasons to doubt the scan's header.
    """

    delay: float
    beam: Tensor | None
    warnings: list[str]


def check_reference(reference: Reference, echoes: Echoes) -> None:
    """Refuse a reference of another probe or sequence, or one without speckle, naming what differs."""
    measurement = reference.measurement
    assert measurement.echoes is not None
    if difference := _difference(measurement.echoes, echoes, measurement.background.speed):
        raise InputError(
            f"reference.path is a scan with {difference}; scan the phantom with the same probe and sequence, "
            "or drop reference.path"
        )
    if surveyed(measurement.echoes, measurement.background.speed, measurement.domain.z[1]).kind != "speckle":
        raise InputError("reference.path holds no speckle that its transmits share; scan a uniform scattering phantom")


def _difference(reference: Echoes, echoes: Echoes, speed: float) -> str | None:
    theirs, ours, frequency = reference.recording, echoes.recording, echoes.center_frequency
    if len(theirs.probe) != len(ours.probe):
        return f"another probe: it has {len(theirs.probe)} elements, and the scan {len(ours.probe)}"
    if np.abs(theirs.positions - ours.positions).max() > SAME_PLACE * speed / frequency:
        pitches = (1e3 * np.ptp(own.positions[:, 0]) / (len(own.probe) - 1) for own in (theirs, ours))
        return "another probe: its element positions differ, at a pitch of {:.4g} mm for {:.4g}".format(*pitches)
    stated = [own.center_frequency for own in (theirs, ours)]
    centres = (stated[0], stated[1]) if stated[0] and stated[1] else (reference.center_frequency, frequency)
    if abs(centres[0] / centres[1] - 1) > (0.02 if all(stated) else SAME_BAND):
        return f"another probe or pulse: its centre frequency is {centres[0] / 1e6:.3g} MHz, for {centres[1] / 1e6:.3g}"
    sizes = {
        "element height": (theirs.probe.height, ours.probe.height),
        "elevation focus": (theirs.elevation_focus, ours.elevation_focus),
        "lens": (theirs.lens and theirs.lens.thickness, ours.lens and ours.lens.thickness),
    }
    for name, (one, other) in sizes.items():
        if one and other and not np.isclose(one, other, rtol=0.02, atol=0):
            return f"another probe: its {name} is {one * 1e3:.3g} mm, for {other * 1e3:.3g}"
    if len(theirs.delays) != len(ours.delays):
        return f"another sequence: it has {len(theirs.delays)} transmits, and the scan {len(ours.delays)}"
    # The order of firing does not matter.
    known = _transmits(theirs, frequency)
    for index, transmit in enumerate(_transmits(ours, frequency)):
        if np.abs(known - transmit).max(1).min() > 1:
            return (
                f"another sequence: none of its transmits has the delays and apodization of the scan's number {index}"
            )
    return None


def _transmits(recording: Recording, frequency: float) -> np.ndarray:
    """Each transmit's delays and weights (T, 2 E), in units of what counts as the same."""
    firing, weights = recording.apodization != 0, np.abs(recording.apodization)
    delays = recording.delays - recording.delays.min(1, keepdims=True, where=firing, initial=recording.delays.max())
    return np.hstack([delays * firing * frequency / SAME_TIME, weights / (SAME_WEIGHT * weights.max())])


_calibrations: WeakKeyDictionary[Reference, tuple[object, Calibration]] = WeakKeyDictionary()


def calibration(reference: Reference, scan: PlaneWaves, grid: Grid, device: torch.device) -> Calibration:
    """Fit one speed and one delay to the reference, on the scan's cells. The latest answer is kept while it lives."""
    key = scan.lens, grid, device, Shards.current()
    if reference not in _calibrations or _calibrations[reference][0] != key:
        _calibrations[reference] = key, _calibrated(reference, scan, grid, device)
    return _calibrations[reference][1]


def _calibrated(reference: Reference, scan: PlaneWaves, grid: Grid, device: torch.device) -> Calibration:
    measurement = reference.measurement
    assert measurement.echoes is not None
    waves = surveyed(measurement.echoes, measurement.background.speed, measurement.domain.z[1]).waves
    assert waves is not None
    like = torch.empty(0, dtype=torch.float32, device=device)
    model = ScanModel(replace(waves, lens=scan.lens), grid, like, Shards.current())
    # The two unknowns are about the speed's change in m/s, and the delay in ns.
    units, still = like.new_tensor([-1 / waves.speed**2, 1e-9]), like.new_zeros(model.motion.shape)
    values, flat = like.new_tensor([1 / waves.speed, 0.0]), like.new_ones(grid.shape)
    for step in range(MOST_STEPS):
        if step < len(LAGS):
            fit, images = model.low.fit, model.low.images(values[0] * flat, values[1], still)
            phases = fit.compare(images, LAGS[step])
        else:
            images = (fit := model.whole).images(values[0], values[1])
            phases = fit.compare(images)
        columns = fit.modelled(units.diag()[0, :, None, None] * flat, units.diag()[1])
        by_window = columns.permute(3, 4, 1, 2, 0)
        hessian = (by_window.mT @ phases.laplacian() @ by_window).sum((0, 1, 2))
        change = torch.linalg.solve(hessian, (columns * phases.weighted).flatten(1).sum(1))
        values = fit.shards.agree(values + units * change)
        if step >= len(LAGS) and fit.shards.largest(float(change[0].abs())) < SETTLED:
            break
    losses = model.losses
    beam = losses.measured_beam(images, reference.attenuation) if losses.meter.views else None
    return Calibration(float(values[1]), beam, _doubts(reference, float(1 / values[0])))


def _doubts(reference: Reference, speed: float) -> list[str]:
    """A warning if the speed in m/s that the phantom's echoes give is not the stated one."""
    if reference.speed is None or abs(speed - reference.speed) < SAME_SPEED:
        return []
    return [
        f"the reference scan gives {speed:.0f} m/s, but reference.speed is {reference.speed:.0f}; if that is "
        "right, every speed is off by as much, so check data.pitch and data.sampling_frequency"
    ]
