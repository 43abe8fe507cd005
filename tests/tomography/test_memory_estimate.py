"""The estimate is the peak of a run's tensors, with a CPU's batches and with a GPU's."""

from dataclasses import replace

import numpy as np
import pytest
import small_scans as scans
from allocations import Allocations

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.parallel import memory
from fwi_torch.tomography.memory import tensor_memory


@pytest.mark.parametrize("batch_bytes", [1, memory.GPU_BATCH_BYTES], ids=["one wave", "all waves"])
def test_the_estimate_is_within_15_percent_of_the_peak(monkeypatch, batch_bytes):
    scan = scans.plane_waves(np.radians(np.arange(-18, 19, 6)))
    scan = replace(scan, probe=replace(scan.probe, height=5e-3), elevation_focus=20e-3)  # for attenuation
    pipeline = check_inversion(
        scans.measured(scan), fwi.Method(fit="tomography", admm_iterations=2, tomography_steps=2)
    )
    monkeypatch.setattr(memory, "CPU_BATCH_BYTES", batch_bytes)
    (stage,) = pipeline.stages
    with Allocations() as before:
        estimate = tensor_memory(stage._model)
    with Allocations() as run:
        state = stage.step(stage.start(pipeline.first))[0]
        state = replace(state, convergence=state.convergence._replace(is_near=True))  # on to the whole band
        while not stage.done(state):
            state, found, _ = stage.step(state)
    assert found.attenuation_errors is not None
    assert estimate == pytest.approx(run.peak, rel=0.15)
    assert before.peak < 0.05 * run.peak
