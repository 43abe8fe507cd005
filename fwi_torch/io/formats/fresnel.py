"""The Institut Fresnel's microwave measurements of 2001 and 2005.

TM waves on a cylinder obey the 2D equation of sound, with speed c0 / sqrt(permittivity). The file's (x, y) is our
(x, z). Each row is: source index, receiver index, GHz, total field (re, im), incident field (re, im).
"""

from __future__ import annotations

import re
import warnings

import numpy as np
import torch
from scipy.special import hankel2

from fwi_torch.core.acquisition import Acquisition, Probe
from fwi_torch.core.grid import Domain
from fwi_torch.core.measurement import Measurement
from fwi_torch.core.medium import Background
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.containers.text_table import Table
from fwi_torch.io.containers.tree import check_size
from fwi_torch.io.options import Options
from fwi_torch.io.overrides import chosen_domain, chosen_frequencies

COLUMNS = 7
LIGHT_SPEED = 299_792_458.0
SPEED_RANGE = (LIGHT_SPEED / 2.5, LIGHT_SPEED * 1.02)
DOMAIN = Domain(x=(-0.08, 0.08), z=(-0.08, 0.08))  # the targets of both sets lie within 75 mm of the axis
MOST_RECEIVERS = 360
HIGHEST_GHZ = 1000.0


def read_fresnel(table: Table, options: Options) -> Measurement:
    """The scattered field, calibrated so that each source is the Green's function -j/4 H0⁽²⁾(k0 r)."""
    options.allow_only(("x_range", "z_range", "band", "frequencies"), "an Institut Fresnel file")
    _check_rows(table)
    rows = table.rows
    (sources, source), (receivers, receiver), (gigahertz, frequency) = (
        np.unique(column, return_inverse=True) for column in rows[:, :3].T
    )
    source_points, receiver_points = _geometry(rows, sources, receivers)
    # In the 2005 set a source stands where a receiver does, and one element serves as both.
    is_shared = np.isclose(source_points[:, None], receiver_points).any(1)
    points = np.concatenate([receiver_points, source_points[~is_shared]])
    shape = (len(gigahertz), len(sources), len(points))
    check_size("the table of frequencies, sources and receivers", 16 * shape[0] * shape[1] * shape[2])
    at = (frequency, source, receiver)
    total, incident, mask = np.zeros(shape, complex), np.zeros(shape, complex), np.zeros(shape, bool)
    total[at], incident[at], mask[at] = rows[:, 3] + 1j * rows[:, 4], rows[:, 5] + 1j * rows[:, 6], True

    frequencies = gigahertz * 1e9
    with np.errstate(invalid="ignore"):  # Measurement masks and names what is not finite
        data = (total - incident) / _source_factors(incident, frequencies, source_points, points)
    positions = torch.from_numpy(np.stack([points.real, np.zeros(len(points)), points.imag], axis=1))
    apodization = torch.from_numpy(np.isclose(source_points[:, None], points).astype(float))
    measurement = Measurement(
        torch.from_numpy(data.astype(np.complex64)),
        Acquisition(Probe(positions), torch.from_numpy(frequencies), torch.zeros_like(apodization), apodization),
        Background(LIGHT_SPEED, 0.0),
        chosen_domain(DOMAIN, options),
        mask=torch.from_numpy(mask),
        speed_range=SPEED_RANGE,
    )
    return chosen_frequencies(measurement, options)


def _check_rows(table: Table) -> None:
    if re.search(r"polari[sz]ation\W*TE\b", table.header, re.IGNORECASE):
        raise InputError("the file's polarization is TE, which obeys another equation than sound; use its TM sibling")
    indices, gigahertz = table.rows[:, :2], table.rows[:, 2]
    valid = ((indices == indices.round()) & (indices >= 1) & (indices <= MOST_RECEIVERS)).all(1)
    valid &= (gigahertz > 0) & (gigahertz < HIGHEST_GHZ)
    if not valid.all():
        raise InputError(
            f"line {table.lines[~valid][0]} is no Institut Fresnel row; start it with a source and a receiver "
            f"index from 1 to {MOST_RECEIVERS} and a frequency in GHz"
        )
    _, first = np.unique(table.rows[:, :3], axis=0, return_index=True)
    if len(repeated := np.delete(table.lines, first)):
        raise InputError(f"line {repeated[0]} repeats an earlier source, receiver and frequency; remove one of the two")
    sources, counts = np.unique(indices[:, 0], return_counts=True)
    if len(counts) < 2 or counts[-1] < counts[:-1].min():
        raise InputError(
            f"the file ends after {counts[-1]} rows of source {sources[-1]:g}; it is cut off, so copy it again"
        )


def _geometry(rows: np.ndarray, sources: np.ndarray, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sources' and receivers' positions as x + jz in m. Copies lack the header, so the indices tell the set."""

    def circle(radius: float, indices: np.ndarray, count: float) -> np.ndarray:
        return radius * np.exp(2j * np.pi * (indices - 1) / count)

    def clearance(views: float) -> float:
        return round(np.abs(circle(1, rows[:, 0], views) - circle(1, rows[:, 1], MOST_RECEIVERS)).min(), 6)

    if receivers[-1] <= 72:
        views, source_radius, receiver_points = 36.0, 0.72, circle(0.76, receivers, 72)
    else:
        # Receivers stay 60 degrees clear of their source, which holds only for the true number of views.
        views = max((count for count in (sources[-1], 8.0, 18.0) if count >= sources[-1]), key=clearance)
        source_radius, receiver_points = 1.67, circle(1.67, receivers, MOST_RECEIVERS)
    if sources[-1] > views:
        raise InputError(
            f"source index {sources[-1]:g} is above the set's {views:g} views; put the source column first"
        )
    if len(sources) < views:
        message = f"the file holds {len(sources)} of the set's {views:g} views; it may be cut off"
        warnings.warn(message, FwiWarning, stacklevel=2)
    return circle(source_radius, sources, views), receiver_points


def _source_factors(
    incident: np.ndarray, frequencies: np.ndarray, sources: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Measured over modelled incident field at the receiver opposite each source, of shape (F, T, 1)."""
    distances = np.abs(sources[:, None] - points)
    usable = np.isfinite(incident) & (incident != 0)
    if not usable.any():
        raise InputError("the incident field (columns 6 and 7) is all zero or NaN; the calibration needs it")
    opposite = np.where(usable, distances, -1).argmax(-1, keepdims=True)
    distance = np.take_along_axis(distances[None], opposite, -1)
    modelled = -0.25j * hankel2(0, 2 * np.pi * frequencies[:, None, None] / LIGHT_SPEED * distance)
    return np.where(usable.any(-1, keepdims=True), np.take_along_axis(incident, opposite, -1) / modelled, np.nan)
