"""The estimate is the peak of a run's tensors, with a CPU's batches and with a GPU's."""

from dataclasses import replace
from functools import cache

import pytest
import torch
from allocations import Allocations

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.parallel import memory
from fwi_torch.phantoms import Ellipse, Phantom
from fwi_torch.waveform.memory import INTERPRETER


@cache
def cyst():
    """So large that the matrices outweigh the small tables."""
    background, domain = fwi.Background(1540, 0.5), fwi.Domain(x=(-12e-3, 12e-3), z=(1e-3, 18e-3))
    lesion = Ellipse(centre=(0.0, 9e-3), radius=4e-3, speed=1580)
    truth = Phantom(domain, background, (lesion,), 3.0, 0.0, (1e-3, 0.5e-3), 0).draw(0.25e-3)
    probe = fwi.Probe.linear(30, pitch=0.78e-3, width=0.7e-3)
    waves = fwi.Acquisition.plane_waves(probe, [0.2e6, 0.4e6, 0.6e6, 0.8e6], torch.linspace(-1, 1, 30), 1540)
    return fwi.simulate(truth, waves, background, noise=0.02)


@pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
@pytest.mark.parametrize("batch_bytes", [memory.CPU_BATCH_BYTES, memory.GPU_BATCH_BYTES], ids=["CPU", "GPU"])
@pytest.mark.parametrize("name", ["fast", "tv", "paper"])
def test_the_estimate_is_within_15_percent_of_the_peak(monkeypatch, name, batch_bytes):
    measurement, method = cyst(), fwi.load_method(name)
    method = replace(method, steps=2 if name == "paper" else 1, admm_iterations=min(method.admm_iterations, 30))
    monkeypatch.setattr(memory, "CPU_BATCH_BYTES", batch_bytes)
    with Allocations() as before:
        pipeline = check_inversion(measurement, method)
    with Allocations() as run:
        pipeline.run()
    assert pipeline.memory - INTERPRETER == pytest.approx(run.peak, rel=0.15)
    assert before.peak < 0.1 * run.peak
