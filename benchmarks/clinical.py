"""Tomography's accuracy on clinical recordings, as they are and with the faults of real files.

    python benchmarks/clinical.py FOLDER/*.mat                    # each beside its NAME.truth.npz
    python benchmarks/clinical.py FOLDER/nodule.mat --faults each
    python benchmarks/clinical.py FOLDER/l8_*.mat --reference FOLDER/l8_phantom.mat

Both maps of slowness are blurred by 1 mm before they are compared, since no method resolves strands of fascia. A
lesion's contrast is its mean speed minus that of the tissue 2 to 5 mm round it. Attenuation is blurred by 2 mm.
A truth may hold a map `scored`, outside which nothing counts.
"""

import argparse
import sys
import time
import warnings
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from common import print_table
from scipy import ndimage

import fwi_torch as fwi
from fwi_torch.io.loading import read_file
from fwi_torch.io.options import Options
from fwi_torch.io.recording_setup import measure, survey

BLUR, RING = 1e-3, (2e-3, 5e-3)  # m
CONFIDENCES = (0.0, 0.3, 0.5, 0.7, 1.0)
PROBED_RADIUS = 3e-3  # m, of the discs that test the error bar away from the lesion


def late(recording, delay):
    return replace(recording, start_times=recording.start_times + delay)


def dead(recording, random):
    samples = recording.samples.copy()
    samples[:, random.choice(samples.shape[1], 5, replace=False)] = 0
    return replace(recording, samples=samples)


def gained(recording, _random):
    return replace(recording, samples=recording.samples * np.logspace(0, 1, len(recording.elapsed), dtype=np.float32))


def thinned(recording, _random):
    names = ("samples", "start_times", "delays", "apodization")
    return replace(recording, **{name: getattr(recording, name)[::3] for name in names})


def repeated(recording, _random):
    names = ("samples", "start_times", "delays", "apodization")
    return replace(recording, **{name: getattr(recording, name).repeat(10, 0) for name in names})


def jittered(recording, random):
    count, delays = len(recording.elapsed), 10e-9 * random.standard_normal((len(recording.probe), 1))
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(count, 1 / recording.sampling_frequency) * delays)
    return replace(recording, samples=np.fft.irfft(np.fft.rfft(recording.samples) * turns, count).astype(np.float32))


def noisy(recording, random):
    noise = 0.3 * recording.samples.std() * random.standard_normal(recording.samples.shape, np.float32)
    return replace(recording, samples=recording.samples + noise)


def several(recording, random):
    for fault in (gained, jittered, thinned, dead):
        recording = fault(recording, random)
    return late(recording, 0.15e-6)


FAULTS = {
    "none": {"": lambda recording, _: recording},
    "each": {
        "delay +0.3 µs": lambda recording, _: late(recording, 0.3e-6),
        "delay -0.3 µs": lambda recording, _: late(recording, -0.3e-6),
        "5 dead channels": dead,
        "20 dB of time gain": gained,
        "every third transmit": thinned,
        "10 ns in the receivers": jittered,
        "30% noise": noisy,
    },
    "tenfold": {"": lambda recording, _: recording, "with each transmit ten times": repeated},
    "several": {"several": several},
}


def sampled(values, grid, onto):
    """Interpolated linearly."""
    cells = [(onto.axes[name] - axis[0]) / (axis[1] - axis[0]) for name, axis in grid.axes.items()]
    return ndimage.map_coordinates(values.double().numpy(), np.meshgrid(*cells, indexing="ij"), order=1, mode="nearest")


def blurred(values, scored, width):
    return (
        ndimage.gaussian_filter(values * scored, width, mode="nearest")
        / ndimage.gaussian_filter(1.0 * scored, width, mode="nearest").clip(1e-9)
    )[scored]


def compared(result, truth, scored):
    """The RMSE and the lesion's contrast as text, and the error by scored pixel."""
    found, true, cell = sampled(result.speed, result.grid, truth.grid), truth.speed.numpy(), truth.grid.spacing[0]
    error = np.subtract(*(1 / blurred(1 / speed, scored, BLUR / cell) for speed in (found, true)))
    contrast = ""
    if (inside := truth.targets.numpy() == 1).any():
        distance = ndimage.distance_transform_edt(~inside) * cell
        ring = (distance > RING[0]) & (distance < RING[1]) & scored
        contrast = "{:+.1f} ({:+.1f})".format(
            *(values[inside].mean() - values[ring].mean() for values in (found, true))
        )
    return f"{np.sqrt(np.mean(error**2)):.2f}", contrast, error


def judged(result, truth, scored):
    """The table's cells; the errors and confidences by pixel; and each outline's error beside its bar."""
    (*cells, error), true, outlines = compared(result, truth, scored), truth.speed.numpy(), []
    lesion = losses = loss = ""
    if result.has_attenuation:
        difference = sampled(result.attenuation, result.grid, truth.grid) - truth.attenuation.numpy()
        losses = f"{np.sqrt(np.mean(blurred(difference, scored, 2 * BLUR / truth.grid.spacing[0]) ** 2)):.2f}"
    if (inside := truth.targets.numpy() == 1).any():
        speed, bar = result.mean_speed(outline := fwi.Outline(inside, truth.grid))
        lesion = f"{speed:.0f} ± {bar:.0f} ({true[inside].mean():.0f})"
        outlines.append(("lesions", speed - true[inside].mean(), bar))
        if mean := result.mean_attenuation(outline):
            real = float(truth.attenuation[inside].mean())
            loss = f"{mean.attenuation:.2f} ± {mean.error:.2f} ({real:.2f})"
            outlines.append(("lesions' attenuations", mean.attenuation - real, mean.error))
    cells += [lesion, losses, loss]
    (top, foot), (left, right) = truth.grid.domain.ranges
    z, x = np.meshgrid(*truth.grid.axes.values(), indexing="ij")
    for depth in np.linspace(top + PROBED_RADIUS, foot - PROBED_RADIUS, 4):
        for across in np.linspace(left + PROBED_RADIUS, right - PROBED_RADIUS, 3):
            disc = np.hypot(x - across, z - depth) < PROBED_RADIUS
            if not scored[disc].all():
                continue
            speed, bar = result.mean_speed(fwi.Outline(disc, truth.grid))
            outlines.append(("discs", speed - true[disc].mean(), bar))
    return cells, np.stack([error, sampled(result.confidence, result.grid, truth.grid)[scored]]), outlines


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--faults", choices=FAULTS, default="none")
    parser.add_argument("--reference", type=Path, help="a scan of 1540 m/s and 0.5 dB/cm/MHz by the same probe")
    arguments, keys, rows, pixels, outlines = parser.parse_args(), Options.parse(None), [], [], []
    warnings.simplefilter("ignore", fwi.FwiWarning)
    reference = arguments.reference and fwi.Reference(fwi.load(arguments.reference))
    for path in arguments.files:
        stored = np.load(path.with_suffix(".truth.npz"))
        scored = stored.get("scored", np.ones(stored["speed"].shape, bool))
        recording, truth = read_file(path, keys), fwi.load_medium(path.with_suffix(".truth.npz"))
        for name, fault in FAULTS[arguments.faults].items():
            start = time.perf_counter()
            result = fwi.invert(
                measure(survey(fault(recording, np.random.default_rng(0)), keys), keys), reference=reference
            )
            cells, by_pixel, by_outline = judged(result, truth, scored)
            focus = f"{result.focus.plain_coherence:.2f} → {result.focus.coherence:.2f}"
            rest = [
                focus,
                f"{result.focus.pulse_delay * 1e9:.0f}",
                f"{result.focus.motion * 1e6:.1f}",
                len(result.warnings),
            ]
            rows.append([f"{path.stem} {name}".strip(), *cells, *rest, f"{time.perf_counter() - start:.0f}"])
            print(*rows[-1], *result.warnings, sep=" | ", file=sys.stderr, flush=True)
            pixels.append(by_pixel)
            outlines += by_outline
    header = [
        "Case",
        "RMSE",
        "Contrast (true)",
        "Lesion (true)",
        "Attenuation RMSE",
        "Its mean (true)",
        "Coherence",
        "Delay, ns",
        "Motion, µm",
        "Warnings",
        "Seconds",
    ]
    print_table(header, rows)
    report_uncertainty(np.concatenate(pixels, 1), outlines)


def report_uncertainty(pixels, outlines):
    error, confidence = pixels
    for low, high in pairwise(CONFIDENCES):
        if (chosen := (low <= confidence) & (confidence < high)).any():
            rmse = np.sqrt(np.mean(error[chosen] ** 2))
            print(f"Confidence {low} to {high}: {chosen.mean():.0%} of pixels, RMSE {rmse:.1f}")
    for kind in sorted({kind for kind, *_ in outlines}):
        errors, bars = np.abs([values for name, *values in outlines if name == kind]).T
        print(f"The bar holds {(errors <= bars).sum()} of {len(bars)} {kind}; its median is {np.median(bars):.3g}")


if __name__ == "__main__":
    main()
