"""Spectra that were made for the time dependence exp(-jωt), which are the conjugates of ours."""

from __future__ import annotations

import math

import numpy as np

from fwi_torch.core.measurement import Measurement
from fwi_torch.errors import InputError

POINTS = 1500  # of the domain, drawn at random
MOST_FREQUENCIES, MOST_TRANSMITS = 3, 32
ITERATIONS = 8  # enough for echoes, and too few to fit noise
CLEARLY = 0.2  # of the data's power. The right convention leads by 0.4 for flat layers, and by more for a lesion.


def check_time_convention(measurement: Measurement) -> None:
    """Refuse data whose conjugates are plainly echoes from the domain, while they themselves are not.

    Conjugate waves run backward, so they focus behind the probe. Inside a ring they focus either way, and pass.
    """
    lowest = measurement.acquisition.frequencies.argsort()[:MOST_FREQUENCIES].tolist()
    stated, conjugate = np.mean([_explained(measurement, index) for index in lowest], 0)
    if conjugate > stated + CLEARLY:
        raise InputError(
            f"echoes from the domain explain {stated:.0%} of the data but {conjugate:.0%} of their conjugates, so the "
            "data seem to follow the other time convention, exp(-jωt); set data.conjugate=true, or give Measurement "
            "data.conj(). If they are right as they stand, set method=waveform"
        )


def _explained(measurement: Measurement, index: int) -> tuple[float, float]:
    """The share of one frequency's power that Born scattering from points in the domain fits, and of its conjugate."""
    from scipy.sparse.linalg import LinearOperator, lsqr  # they load slowly, and no recording needs them
    from scipy.spatial.distance import cdist

    acquisition, domain = measurement.acquisition.at([index]), measurement.domain
    some = slice(None, None, math.ceil(len(acquisition.delays) / MOST_TRANSMITS))
    data = measurement.data[index, some].numpy(force=True).astype(complex)
    if not data.any():
        return 0.0, 0.0
    data, measured = (data / np.linalg.norm(data)).astype(np.complex64), data != 0
    points, axes = np.zeros((POINTS, 3)), ["xyz".index(name) for name in domain.axis_names]
    low, high = np.transpose(domain.ranges)
    points[:, axes] = np.random.default_rng(0).uniform(low, high, (POINTS, domain.ndim))
    wavenumber = 2 * np.pi * acquisition.frequencies.item() / measurement.background.speed
    phases = (wavenumber * cdist(acquisition.probe.positions.numpy(force=True), points)).astype(np.float32)
    heard = (np.cos(phases) - 1j * np.sin(phases)) / (1 + phases) ** ((domain.ndim - 1) / 2)
    sent = acquisition.weights()[0, some].numpy(force=True).astype(np.complex64) @ heard
    sent /= np.maximum(np.linalg.norm(sent, axis=0) * np.linalg.norm(heard, axis=0), 1e-30)
    born = LinearOperator(
        (data.size, POINTS),
        lambda strengths: (sent * strengths) @ heard.T * measured,
        lambda residual: (sent * (residual.reshape(data.shape).conj() @ heard)).sum(0).conj(),
        dtype=np.complex64,
    )
    stated, conjugate = (1 - lsqr(born, values.ravel(), iter_lim=ITERATIONS)[3] ** 2 for values in (data, data.conj()))
    return stated, conjugate
