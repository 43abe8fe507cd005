"""Image quality of `method=default` on the reference cases, and on the solid cyst under harder conditions."""

from dataclasses import replace
from itertools import product

import torch
from common import arguments, load_case, print_table, scored_run

import fwi_torch as fwi

CASES = ("simple_cyst", "solid_cyst", "solid_cyst_deep", "solid_cyst_speckled", "muscle_cyst")


def noisier(measurement, share=0.1, present=0.02):
    level = (share**2 - present**2) ** 0.5 * measurement.data.abs().square().mean((1, 2), keepdim=True).sqrt()
    noise = torch.randn(measurement.data.shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    return replace(measurement, data=measurement.data + level * noise)


def wrong_background(measurement, error):
    background = measurement.background
    return replace(measurement, background=fwi.Background(background.speed + error, background.attenuation))


def high_band(measurement, lowest=0.6e6):
    return measurement.at((measurement.acquisition.frequencies >= lowest).nonzero()[:, 0].tolist())


def unknown_pulse(measurement, scale, delay, phase):
    frequencies = measurement.acquisition.frequencies
    pulse = scale * torch.exp(-(((frequencies - 1.2e6) / 1e6) ** 2) + 1j * (phase - 2 * torch.pi * frequencies * delay))
    return replace(measurement, data=measurement.data * pulse[:, None, None], calibrated=False)


CONDITIONS = {
    "noise_10_percent": (noisier, {}),
    "nothing_below_0.6_mhz": (high_band, {}),
    "pulse_a": (lambda measurement: unknown_pulse(measurement, 1e-10, 0.7e-6, 2.0), {}),
    "pulse_b": (lambda measurement: unknown_pulse(measurement, 1e6, -0.3e-6, -2.6), {}),
    "tv_alone": (lambda measurement: measurement, {"region_attempts": 0}),
    "matrix_free": (lambda measurement: measurement, {"max_modes": 0}),
}


def row(name, scores):
    target = scores["targets"][0]
    interior = [f"{target[key]} ({target['true_' + key]})" for key in ("speed", "attenuation")]
    return [name, scores["rmse_of_1540"], scores["rmse"], scores["ssim"], *interior, len(scores["warnings"])]


def backgrounds(options):
    rows = []
    for case, error in product(("simple_cyst", "solid_cyst", "muscle_cyst"), (-30, -10, 10, 30)):
        measurement, truth = load_case(options.cases, case)
        scores = scored_run(options.output, f"{case}_{error:+}", wrong_background(measurement, error), truth)[1]
        rows.append([case, error, f"{scores['background']:.1f}", scores["rmse"], len(scores["warnings"])])
    print_table(["Case", "Stated speed's error", "Found", "RMSE", "Warnings"], rows)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=[*CASES, *CONDITIONS], nargs="+", default=[*CASES, *CONDITIONS])
    parser.add_argument("--backgrounds", action="store_true", help="instead, three cysts under a wrong stated speed")
    options = parser.parse_args()
    if options.backgrounds:
        return backgrounds(options)
    rows = []
    for name in options.only:
        measurement, truth = load_case(options.cases, name if name in CASES else "solid_cyst")
        change, keys = CONDITIONS.get(name, (lambda same: same, {}))
        rows.append(row(name, scored_run(options.output, name, change(measurement), truth, fwi.Method(**keys))[1]))
    print_table(["Case", "Start", "RMSE", "SSIM", "Speed (true)", "Attenuation (true)", "Warnings"], rows)


if __name__ == "__main__":
    main()
