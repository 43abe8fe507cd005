"""Small measurements with a known truth, simulated once per test run."""

import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

import fwi_torch as fwi
from fwi_torch.phantoms import Ellipse, Layer, Phantom

BACKGROUND = fwi.Background(1540, 0.5)
DOMAIN = fwi.Domain(x=(-7e-3, 7e-3), z=(1e-3, 12e-3))
CYST = Ellipse(centre=(0.5e-3, 7.5e-3), radius=2.6e-3, speed=1600, attenuation=1.2)
SHALLOW_CYST = Ellipse(centre=(0.0, 5e-3), radius=3e-3, speed=1600)
FAT = Layer(top=2e-3, bottom=4e-3, speed=1480)
QUICK = replace(fwi.load_method("fast"), admm_iterations=60, region_attempts=3)


@cache
def case(*shapes, noise=0.02):
    """The measurement and its truth."""
    truth = Phantom(DOMAIN, BACKGROUND, shapes, 3.0, 0.0, (1e-3, 0.5e-3), 0).draw(0.125e-3)
    probe = fwi.Probe.linear(18, pitch=0.78e-3, width=0.7e-3)
    acquisition = fwi.Acquisition.plane_waves(probe, [0.3e6, 0.6e6, 0.9e6], torch.linspace(-1, 1, 17), 1540)
    return fwi.simulate(truth, acquisition, BACKGROUND, noise=noise, points_per_wavelength=7), truth


class Run(NamedTuple):
    """An inversion, with the report and the checkpoint's bytes after each step."""

    result: fwi.Result
    reports: list
    checkpoints: list


def recorded(measurement, *arguments, **keys):
    reports, checkpoints = [], []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "checkpoint.pt")
        callbacks = [reports.append, lambda _: checkpoints.append(path.read_bytes())]
        return Run(
            fwi.invert(measurement, *arguments, callbacks=callbacks, checkpoint=path, **keys), reports, checkpoints
        )


@cache
def clean_run():
    return recorded(case(CYST)[0], QUICK)


def clean_result():
    return clean_run().result


@dataclass(frozen=True)
class Done:
    done: bool = False


class Once:
    """A user's stage that sets some fields of the estimate."""

    def __init__(self, **fields):
        self.fields = fields

    def memory(self):
        return 0

    def start(self, estimate):
        self.estimate = estimate
        return Done()

    def step(self, state):
        return Done(True), replace(self.estimate, **self.fields), fwi.Report(1.0, {}, {})

    def done(self, state):
        return state.done


def scores(result, truth):
    return fwi.score(result.grid, result.speed, result.attenuation, truth)
