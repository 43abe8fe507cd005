"""Check the recording readers and the speed estimate on reference data.

    python benchmarks/recordings.py FOLDER [--output-dir DIR]

FOLDER holds, at any depth, some of exact_disc.npz, ArraySteelPins.mat, RFdata1.mat, PWI_disk.mat, L7_focused.mat
and agar/.
docs/recordings.md says where the measured ones come from. Exits with 1 when a figure misses its bound.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml
from scipy.io import loadmat, savemat
from scipy.ndimage import binary_fill_holes, gaussian_filter, label

from fwi_torch.app.inspection import inspect_data
from fwi_torch.errors import FwiWarning
from fwi_torch.io.loading import load, load_with_bmode

PROJECT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(PROJECT / "tests" / "recording"))
from synthetic_scans import WRITERS, Scene  # noqa: E402  # the tests' own file writers

Figure = tuple[str, float, float, float]  # its name, the value found, the value expected, the tolerance
WRONG_SPEEDS = (1400.0, 1650.0)


def exact_disc(path: Path, scratch: Path, output: Path) -> Iterator[Figure]:
    """Make traces whose spectrum is the file's data, write them in every format, and read them back."""
    truth = load(path)
    frequencies, data = truth.acquisition.frequencies.numpy(), truth.data.numpy()
    x, speed = truth.acquisition.probe.positions.numpy()[:, 0], truth.background.speed
    angles = np.arcsin(truth.acquisition.delays.numpy()[:, -1] * speed / x[-1])
    # Under a Hann window of two periods of the frequency step, each tone leaves the others' frequencies untouched.
    begin, length = 22e-6, 2 / (frequencies[1] - frequencies[0])

    def signal(times: np.ndarray) -> np.ndarray:
        window = np.sin(np.pi * np.clip((times - begin) / length, 0, 1)) ** 2
        tones = np.exp(2j * np.pi * frequencies[:, None] * times[:, None]) * window[:, None]
        return 4 / length * data.transpose(1, 2, 0) @ tones

    keys = {"frequencies": frequencies, "gate": [0, 1e-4], "z_range": truth.domain.z, "x_range": truth.domain.x}
    for name, write in WRITERS.items():
        for kind, rate in (("RF", 12e6), ("IQ", 4e6)):
            scene = Scene(signal, x, truth.acquisition.probe.width, angles, speed, 1.6e6, rate, 5e-6, int(48e-6 * rate))
            found = load(write(scratch / "disc.mat", scene, kind == "IQ"), keys)
            # Formats that start the clock at the first firing shift the delays and the data alike.
            shift = (found.acquisition.delays - truth.acquisition.delays).mean(1).numpy()
            back = found.data.numpy() * np.exp(2j * np.pi * np.outer(frequencies, shift))[..., None]
            errors = np.linalg.norm(back - data, axis=(1, 2)) / np.linalg.norm(data, axis=(1, 2))
            yield f"{name} {kind}, worst frequency's error (%)", 100 * errors.max(), 0, 1


def steel_pins(path: Path, scratch: Path, output: Path) -> Iterator[Figure]:
    keys = yaml.safe_load((PROJECT / "configs" / "data" / "steel_pins.yaml").read_text())
    del keys["defaults"]
    yield "speed (m/s)", inspect_data(path, keys, output)["background_speed"], 1480, 15
    stored = loadmat(path)
    for wrong in WRONG_SPEEDS:
        savemat(scratch / "pins.mat", {"data": stored["data"], "fs": stored["fs"], "MWB": stored["MWB"], "cp": wrong})
        found = inspect_data(scratch / "pins.mat", keys, scratch)["background_speed"]
        yield f"speed with {wrong:g} in the header (m/s)", found, 1480, 15
    _, image = load_with_bmode(path, keys)
    for x, z in ((10.6, 37.6), (-9.4, 42.6)):
        side = np.where(image.x * x > 0, image.decibels, -np.inf)
        row, column = np.unravel_index(side.argmax(), side.shape)
        yield (
            f"B-mode peak from the pin at {x, z} (mm)",
            np.hypot(image.x[column] * 1e3 - x, image.z[row] * 1e3 - z),
            0,
            0.5,
        )


def phantom(path: Path, scratch: Path, output: Path) -> Iterator[Figure]:
    yield "speed (m/s)", inspect_data(path, None, output)["background_speed"], 1540, 15
    stored = loadmat(path, simplify_cells=True)
    for wrong in WRONG_SPEEDS:
        savemat(scratch / "phantom.mat", {"RF1": stored["RF1"], "param1": stored["param1"] | {"c": wrong}})
        found = inspect_data(scratch / "phantom.mat", None, scratch)["background_speed"]
        yield f"speed with {wrong:g} in the header (m/s)", found, 1540, 15
    late = {"RF2": stored["RF1"][400:], "param2": stored["param1"] | {"t0": 400 / stored["param1"]["fs"]}}
    savemat(scratch / "late.mat", late)
    found = inspect_data(scratch / "late.mat", None, scratch)["background_speed"]
    yield "speed as RF2, without the first 400 samples (m/s)", found, 1540, 15


def rotating_disc(path: Path, scratch: Path, output: Path) -> Iterator[Figure]:
    inspect_data(path, None, output)
    _, image = load_with_bmode(path)
    smooth = gaussian_filter(image.decibels, 4)
    regions, _ = label(binary_fill_holes(smooth > np.percentile(smooth, [25, 90]).mean()))
    disc = regions == regions.flat[smooth.argmax()]
    area = disc.sum() * (image.x[1] - image.x[0]) * (image.z[1] - image.z[0])
    yield "diameter of the bright region (mm)", 2e3 * np.sqrt(area / np.pi), 20, 2
    yield "depth of its centre (mm)", 1e3 * np.average(image.z, weights=disc.sum(1)), 22.5, 1


def agar(folder: Path, scratch: Path, output: Path) -> Iterator[Figure]:
    """Uniform phantoms under one plane wave, each with the speed that its makers measured."""
    keys, errors = yaml.safe_load((folder / "keys.yaml").read_text()), []
    del keys["defaults"]
    for path in sorted(folder.glob("*.mat")):
        metrics, true = inspect_data(path, keys, output / path.stem), loadmat(path)["sos_meas"].item()
        errors.append((metrics["background_speed"] or np.nan) - true)
        yield f"{path.name}, speed (m/s)", metrics["background_speed"], round(true, 1), 15
        yield f"{path.name}, changes advised for the header", float(metrics["header_advice"] is not None), 0, 0
    yield "RMS error (m/s)", np.sqrt(np.mean(np.square(errors))), 0, 10


def focused(path: Path, scratch: Path, output: Path) -> Iterator[Figure]:
    yield "speed (m/s)", inspect_data(path, None, output)["background_speed"], 1538, 12


CHECKS = {
    "exact_disc.npz": exact_disc,
    "ArraySteelPins.mat": steel_pins,
    "RFdata1.mat": phantom,
    "PWI_disk.mat": rotating_disc,
    "L7_focused.mat": focused,
    "agar": agar,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output-dir", type=Path, default=Path("outputs/recordings"), help="for the figures")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FwiWarning)
    passed = []
    for name, check in CHECKS.items():
        if (path := next(arguments.folder.rglob(name), None)) is None:
            print(f"{name}: not found, so not checked")
            continue
        started = time.process_time()
        with tempfile.TemporaryDirectory() as scratch:
            for what, found, expected, tolerance in check(path, Path(scratch), arguments.output_dir / path.stem):
                value = np.nan if found is None else found
                passed.append(abs(value - expected) <= tolerance)
                print(
                    f"{name}: {what}: {value:.5g}, expected {expected} ± {tolerance}{'' if passed[-1] else ' MISSED'}"
                )
        print(f"{name}: {time.process_time() - started:.0f} s of CPU time", flush=True)
    return 0 if passed and all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
