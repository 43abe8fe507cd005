"""Inversions of real measurements, by the command line, checked against what is known of their targets.

FOLDER holds dielTM_dec8f.txt and FoamDielExtTM.exp of the Institut Fresnel, and ArraySteelPins.mat of Synaptus.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

SCRIPT = Path(__file__).parents[1] / "scripts" / "invert.py"
# Name, centre (x, z) and radius in mm, as the authors state them.
RODS = {
    "dielTM_dec8f.txt": [("rod, permittivity 3", (1.4, 26.2), 15)],
    "FoamDielExtTM.exp": [("foam, permittivity 1.45", (0, 0), 40), ("rod, permittivity 3", (-55.5, 0), 15.5)],
}
PINS = {"ArraySteelPins.mat": [(10.6, 37.6), (-9.4, 42.6)]}


def invert(path, output, *keys):
    """The speed, and x and z in mm at each cell."""
    if not (output / "metrics.json").exists():
        subprocess.run([sys.executable, SCRIPT, *keys, f"data.path={path}", f"output_dir={output}"], check=True)
    metrics, result = json.loads((output / "metrics.json").read_text()), np.load(output / "result.npz")
    print(f"{path.name}: {metrics['seconds']} s, {metrics['peak_memory_gb']} GB, misfit {metrics['misfit']:.2f}")
    return result["speed"], *np.meshgrid(1e3 * result["x"], 1e3 * result["z"])


def report_rods(speed, x, z, rods):
    permittivity = (speed_of_light / speed) ** 2
    for name, centre, radius in rods:
        print(f"  {name}: median {np.median(permittivity[np.hypot(x - centre[0], z - centre[1]) < radius]):.2f}")
    found, centre = permittivity > 2.2, rods[-1][1]
    print(f"  the rod lies {np.hypot(x[found].mean() - centre[0], z[found].mean() - centre[1]):.1f} mm from its place")


def report_pins(speed, x, z, pins):
    """The two strongest peaks of the whole map that are 3 mm apart."""
    strength = np.abs(speed - np.median(speed))
    for _ in pins:
        peak = np.unravel_index(strength.argmax(), strength.shape)
        miss = min(np.hypot(x[peak] - pin[0], z[peak] - pin[1]) for pin in pins)
        print(f"  a peak at ({x[peak]:.2f}, {z[peak]:.2f}) mm, {miss:.2f} mm from a pin")
        strength[np.hypot(x - x[peak], z - z[peak]) < 3] = 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks"), help="finished runs are reused")
    parser.add_argument("--only", choices=[*RODS, *PINS], nargs="+", default=[*RODS, *PINS])
    options = parser.parse_args()
    for name in options.only:
        path, output = options.folder / name, options.output / Path(name).stem
        if name in RODS:
            report_rods(*invert(path, output), RODS[name])
        else:
            report_pins(*invert(path, output, "data=steel_pins"), PINS[name])


if __name__ == "__main__":
    main()
