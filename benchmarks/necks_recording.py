"""Record the necks of necks_drawing.py with plane waves, by Deepwave's solver. Needs `pip install deepwave`.

    python benchmarks/necks_recording.py FOLDER --seeds 1 2 3

writes neck_SEED.mat, with `RF` (time, receiver, transmit) and `param` as MUST keeps them, and neck_SEED.truth.npz.
The first element fires at t = 0, and an echo's envelope peaks at its time of flight. A recording of gel alone, kept
in FOLDER, takes the direct wave away: delete it after any change to the settings here.

The elements push along z and sense the velocity towards them, which gives the cosine directivity of a soft baffle,
MUST's default. Without it, the grating lobes of the steep waves run along the skin and drown the speckle.

The solver is lossless. Attenuation is applied to the traces afterwards, as a decay with time and frequency, so it is
the same in every tissue, causes no dispersion and casts no shadows.
"""

from __future__ import annotations

import argparse
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import deepwave
import numpy as np
import torch
from deepwave.discretisation import critical_courant_number
from necks_drawing import CELL, GEL, MM, Neck, X, Z, draw_neck
from scipy import io, signal

ELEMENTS, PITCH, WIDTH = 128, 0.3 * MM, 0.27 * MM
POSITIONS = PITCH * (np.arange(ELEMENTS) - (ELEMENTS - 1) / 2)
ANGLES = np.radians(np.linspace(-24, 24, 13))
DELAYS = np.sin(ANGLES)[:, None] * POSITIONS / GEL.speed  # (transmit, element)
DELAYS -= DELAYS.min(1, keepdims=True)
CENTRE_FREQUENCY = 3.5e6
BAND = 0.65  # the pulse's width at -6 dB, over the centre frequency
SAMPLING_RATE = 4 * CENTRE_FREQUENCY
ATTENUATION = 0.5 * math.log(10) / 20 / 1e-2 / 1e6  # Np/m/Hz, from dB/cm/MHz
NOISE = 0.05  # of the RMS in the record's middle third
# Until the steepest wave's echo from the bottom, under the probe's middle, has reached the outer elements.
DURATION = DELAYS[-1].mean() + (Z[-1] * math.cos(ANGLES[-1]) + math.hypot(Z[-1], POSITIONS[-1])) / GEL.speed

COARSENING = 2
STEP = COARSENING * CELL
PROBE_ROW = int(np.abs(Z[::COARSENING] + STEP / 2).argmin())  # a row's vertical velocity lies half a cell below it
ORDER = 8
STENCIL = np.array([1225 / 1024, -245 / 3072, 49 / 5120, -5 / 7168])  # that order's staggered first derivative
TYPICAL_DIRECTION = math.radians(15)  # from the z axis, of the waves on their way down and back
PML_CELLS = 12
# One bound for all necks, which share the time step and the PML of the gel. It leaves room for the speckle.
FASTEST = 1740.0  # m/s
COURANT = 0.995 * critical_courant_number(ORDER, propagator="acoustic")
TIME_STEP = 0.999 * COURANT * STEP / FASTEST / math.sqrt(2)
LEAD = 0.7e-6  # s before t = 0, for the first half of the pulse
FADE = 0.5e-6  # s at the end of a run, so that its cut does not ring through the transforms

TRUTH_CELL = 0.25 * MM
TRUTH_Z, TRUTH_X = TRUTH_CELL * (np.arange(4, 120) + 0.5), TRUTH_CELL * (np.arange(-56, 56) + 0.5)


def on_solver_cells(neck: Neck) -> tuple[np.ndarray, np.ndarray]:
    """Speed and density from the low-passed compliance and density."""
    # The speckle stays out of the speed: its variance would add to the mean compliance and slow the gland by 2 m/s.
    smooth_density = neck.density / (1 + neck.speckle)
    compliance = _low_pass(1 / (smooth_density * neck.speed**2))
    return (compliance * _low_pass(smooth_density)) ** -0.5, _low_pass(neck.density)


def record(speed: np.ndarray, density: np.ndarray, delays=DELAYS, positions=POSITIONS, duration=DURATION) -> np.ndarray:
    """(time, receiver, transmit): attenuated traces, from maps on the solver's cells that are centred on x = 0."""
    models = [torch.tensor(model, dtype=torch.float32) for model in (speed, density)]
    columns = speed.shape[1]
    faces = _faces(positions, STEP * (np.arange(columns) - (columns - 1) / 2))
    row = torch.stack([torch.full((columns,), PROBE_ROW), torch.arange(columns)], 1)[None]
    steps = np.arange(-LEAD, duration, TIME_STEP)
    times = np.arange(0, duration, 1 / SAMPLING_RATE)
    frequencies = np.arange(0, SAMPLING_RATE / 2, 1 / (1.5 * duration))  # close enough that nothing wraps round
    omegas = 2 * np.pi * frequencies
    pulse = 0.5 ** (((frequencies / CENTRE_FREQUENCY - 1) / (BAND / 2)) ** 2)

    # The dispersion transforms: each frequency is sent, and read, where the solver carries its physics.
    carriers = _carriers(omegas)
    # A sample of the force acts half a step after the same sample of the velocity.
    send = np.gradient(carriers, omegas)[:, None] * np.exp(1j * carriers[:, None] * (steps + TIME_STEP / 2))
    fade = np.sin(np.pi / 2 * ((steps[-1] - steps) / FADE).clip(max=1)) ** 2
    read = fade[:, None] * np.exp(-1j * steps[:, None] * carriers) * TIME_STEP * frequencies[1]
    decay = ATTENUATION * GEL.speed * frequencies  # Np/s
    to_time = np.exp((1j * omegas - decay)[:, None] * times)

    shots = []
    for delay in delays[..., None]:
        sent = faces.T @ ((pulse * np.exp(-1j * omegas * delay)) @ send).real
        velocity = deepwave.acoustic(
            *models,
            STEP,
            TIME_STEP,
            source_amplitudes_y=torch.tensor(sent[None], dtype=torch.float32),
            source_locations_y=row,
            receiver_locations_y=row,
            accuracy=ORDER,
            pml_width=PML_CELLS,
            pml_freq=CENTRE_FREQUENCY * (1 - BAND / 2),
            max_vel=FASTEST,
            courant_number=COURANT,
        ).receiver_amplitudes_y[0]
        # Each trace decays from when its own element fired.
        shots.append(((faces @ -velocity.numpy() @ read * np.exp(decay * delay)) @ to_time).real)
    return np.stack(shots).T


def truth(neck: Neck) -> dict[str, np.ndarray]:
    """Maps of shape (TRUTH_Z, TRUTH_X), and those axes."""
    along_z, along_x = _overlaps(TRUTH_Z, Z), _overlaps(TRUTH_X, X)
    speed = 1 / (along_z @ (1 / neck.speed) @ along_x.T)
    target = along_z @ neck.target @ along_x.T > 0.5
    return {"speed": speed.astype(np.float32), "target": target.astype(np.uint8), "z": TRUTH_Z, "x": TRUTH_X}


def write_case(folder: Path, seed: int) -> None:
    neck = draw_neck(seed)
    speed, density = on_solver_cells(neck)
    echoes = record(speed, density) - _direct_wave(folder, speed.shape)
    middle = np.array_split(echoes, 3)[1]
    echoes += NOISE * np.sqrt(np.mean(middle**2)) * np.random.default_rng([seed, 1]).standard_normal(echoes.shape)
    param = {"fs": SAMPLING_RATE, "fc": CENTRE_FREQUENCY, "pitch": PITCH, "width": WIDTH}
    param |= {"c": float(GEL.speed), "t0": 0.0, "TXdelay": DELAYS}
    with _atomic(folder / f"neck_{seed}.truth.npz") as file:
        np.savez_compressed(file, **truth(neck))
    with _atomic(folder / f"neck_{seed}.mat") as file:  # last, because it marks the case as done
        io.savemat(file, {"RF": (echoes / np.abs(echoes).max()).astype(np.float32), "param": param})


def _low_pass(fine: np.ndarray) -> np.ndarray:
    """A sharp filter: echoes come from structure at twice the wavenumber, which is close to the cells' limit."""
    for axis in (0, 1):
        fine = signal.resample_poly(fine, 1, COARSENING, axis=axis, padtype="edge")
    return fine


def _carriers(omegas: np.ndarray) -> np.ndarray:
    """The angular frequencies at which the solver's waves have the wavenumbers that `omegas` should have.

    This undoes the time steps' error exactly. The stencil's error depends on
    the direction, and is undone for a typical one.
    """
    direction = np.array([math.cos(TYPICAL_DIRECTION), math.sin(TYPICAL_DIRECTION)])
    phases = omegas[:, None] / GEL.speed * direction * STEP
    wavenumbers = 2 / STEP * np.sin(phases[..., None] * (np.arange(len(STENCIL)) + 0.5)) @ STENCIL
    return 2 / TIME_STEP * np.arcsin(GEL.speed * np.linalg.norm(wavenumbers, axis=1) * TIME_STEP / 2)


def _faces(positions: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(element, x): the weights that average a row over each element's face, by windowed sincs."""
    points, weights = np.polynomial.legendre.leggauss(8)
    offsets = (x[:, None] - positions[:, None, None] - WIDTH / 2 * points) / STEP
    window = np.cos(np.pi / 2 * (offsets / 8).clip(-1, 1)) ** 2
    return (np.sinc(offsets) * window) @ weights / 2


def _overlaps(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """(coarse, fine): the share of each of the truth's cells that each drawn cell covers."""
    return ((TRUTH_CELL + CELL) / 2 - np.abs(coarse[:, None] - fine)).clip(0, CELL) / TRUTH_CELL


def _direct_wave(folder: Path, shape: tuple[int, ...]) -> np.ndarray:
    path = folder / "gel.npy"
    if not path.exists():
        traces = record(np.full(shape, GEL.speed), np.full(shape, GEL.density))
        with _atomic(path) as file:
            np.save(file, traces)
    return np.load(path)


@contextmanager
def _atomic(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="cases that are already here are skipped")
    parser.add_argument("--seeds", type=int, nargs="+", required=True)
    options = parser.parse_args()
    torch.set_flush_denormal(True)  # the field ahead of a wave front is full of denormals, which are slow
    options.folder.mkdir(parents=True, exist_ok=True)
    for seed in options.seeds:
        if not (options.folder / f"neck_{seed}.mat").exists():
            start = time.perf_counter()
            write_case(options.folder, seed)
            print(f"neck_{seed}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
