"""How often the waveform fit's error bar holds the true mean speed, on small random phantoms.

Seeds below 100 are for tuning. Each phantom has three outlines: its lesion's, that lesion's core, and a disc anywhere.
"""

import argparse
import warnings
from statistics import median

import numpy as np
import torch

import fwi_torch as fwi
from fwi_torch.core.regrid import averaged
from fwi_torch.phantoms import Blob, Ellipse, Layer, Phantom

MM = 1e-3
BACKGROUND = fwi.Background(1540, 0.5)
DOMAIN = fwi.Domain(x=(-8 * MM, 8 * MM), z=(1 * MM, 13 * MM))
PROBE = fwi.Probe.linear(20, pitch=0.78 * MM, width=0.7 * MM)
ACQUISITION = fwi.Acquisition.plane_waves(PROBE, [0.3e6, 0.6e6, 0.9e6], torch.linspace(-1, 1, 19), 1540)
FITS = {
    "default": {"method": "default"},
    "tv": {"method": "tv"},
    "unknown gains": {"method": "default", "calibration": "source"},
}


def drawn(seed):
    """A measurement, its truth and the outlines. Half have a layer of fat, and a third an uneven lesion."""
    random = np.random.default_rng(seed)
    centre, radii = random.uniform((-2.5, 7.5), (2.5, 9)) * MM, random.uniform(1.8, 3, 2) * MM
    speed = 1540 + random.choice([-1, 1]) * random.uniform(25, 80)
    shapes = [Ellipse(centre=tuple(centre), radius=tuple(radii), speed=speed, attenuation=random.uniform(0.2, 1.2))]
    if seed % 2:
        shapes.append(Layer(top=2 * MM, bottom=random.uniform(3.2, 4.2) * MM, speed=random.uniform(1460, 1500)))
    if not seed % 3:
        spot = tuple(centre + random.uniform(-0.3, 0.3, 2) * radii)
        shapes.append(Blob(centre=spot, sigma=0.7 * MM, speed=1540 + random.uniform(-40, 40)))
    truth = Phantom(DOMAIN, BACKGROUND, tuple(shapes), 3.0, 0.0, (1 * MM, 0.5 * MM), seed).draw(0.125 * MM)
    noise = random.uniform(0.01, 0.05)
    measurement = fwi.simulate(truth, ACQUISITION, BACKGROUND, noise=noise, seed=seed, points_per_wavelength=7)
    outlines = {
        "lesion": fwi.Outline.ellipse(centre, radii),
        "core": fwi.Outline.ellipse(centre, 0.6 * radii),
        "anywhere": fwi.Outline.ellipse(random.uniform((-5, 4), (5, 10)) * MM, 1.5 * MM),
    }
    return measurement, truth, outlines


def true_mean(truth, outline):
    shares = averaged(outline.on(truth.grid).double(), truth.grid.shape)
    return float((shares * truth.speed).sum() / shares.sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 120), help="the first, and one past the last")
    parser.add_argument("--fits", choices=FITS, nargs="+", default=list(FITS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", fwi.FwiWarning)
    found = {}
    for seed in range(*options.seeds):
        measurement, truth, outlines = drawn(seed)
        for fit in options.fits:
            result = fwi.invert(measurement, **FITS[fit])
            for name, outline in outlines.items():
                (speed, bar), true = result.mean_speed(outline), true_mean(truth, outline)
                found.setdefault((fit, name), []).append((abs(speed - true), bar))
                warned = ", warned" * bool(result.warnings)
                print(f"seed {seed}, {fit}, {name}: {speed:.1f} ± {bar:.1f}, truly {true:.1f}{warned}", flush=True)
    for (fit, name), pairs in found.items():
        misses, bars = zip(*pairs, strict=True)
        held = sum(miss <= bar for miss, bar in pairs)
        print(f"{fit}, {name}: holds {held} of {len(pairs)}; median bar {median(bars):.1f}, miss {median(misses):.1f}")


if __name__ == "__main__":
    main()
