"""A long record or a wide probe takes memory in proportion, and what does not fit is refused before it is made."""

from dataclasses import replace

import h5py
import numpy as np
import psutil
import pytest
import small_scans
import synthetic_scans as scans
import torch
from allocations import Allocations

import fwi_torch as fwi
from fwi_torch.io.loading import read_file
from fwi_torch.io.options import Options
from fwi_torch.parallel import memory
from fwi_torch.recording import subaperture
from fwi_torch.recording.echoes import Echoes
from fwi_torch.tomography import speckle
from fwi_torch.tomography.plane_waves import plane_waves
from fwi_torch.tomography.speckle import survey_speckle
from fwi_torch.tomography.suitability import surveyed

KEYS = {"axes": ["transmit", "receiver", "time"], "sampling_frequency": 16e6, "pitch": 0.3e-3, "element_width": 0}


def deepened(scan, times):
    shape = *scan.samples.shape[:2], (times - 1) * scan.samples.shape[2]
    noise = np.random.default_rng(0).normal(0, 0.02 * scan.samples.std(), shape).astype(np.float32)
    return Echoes.of(replace(scan, samples=np.concatenate([scan.samples, noise], -1)))


@pytest.mark.parametrize("first_look", [20, 70])
def test_the_survey_of_a_long_record_ends_with_its_speckle(monkeypatch, first_look):
    monkeypatch.setattr(speckle, "FIRST_LOOK", first_look)
    scan, peaks = small_scans.plane_waves(np.radians([-8, 0, 8])), []
    for times in (4, 12):
        with Allocations() as allocations:
            found = survey_speckle(deepened(scan, times), 1540, times * 17e-3)
        peaks.append(allocations.peak)
        assert found.kind == "speckle"
        assert 14e-3 < found.depth < 24e-3
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.filterwarnings("ignore:masked dead")
def test_recombining_a_few_transmits_takes_no_matrix_of_all_elements_per_frequency():
    scene = scans.point_scene(elements=400, count=300)
    samples, firing = scene.traces(scene.start).astype(np.float32), np.ones_like(scene.delays)
    probe, start = fwi.Probe.linear(400, 0.3e-3, 0.27e-3), np.full(3, scene.start)
    scan = replace(small_scans.single_elements(), samples=samples, probe=probe, start_times=start)
    echoes = Echoes.of(replace(scan, delays=scene.delays, apodization=firing, sampling_frequency=scene.rate))
    with Allocations() as allocations:
        waves = plane_waves(echoes, 1540, 15e-3)
    assert allocations.peak < 0.25 * len(waves.frequencies) * 400**2 * 8


@pytest.mark.parametrize("transmits", ["plane", "single", "noise"])
def test_a_wide_probe_is_surveyed_in_part_and_recombined_whole_only_for_speckle(monkeypatch, transmits):
    scan = small_scans.single_elements() if transmits == "single" else small_scans.plane_waves(np.radians([-8, 0, 8]))
    if transmits == "noise":
        scan = replace(scan, samples=scan.samples[:, np.random.default_rng(0).permutation(56)])
    widths, migration = set(), speckle.Migration
    monkeypatch.setattr(subaperture, "MOST_ELEMENTS", 32)
    monkeypatch.setattr(speckle, "Migration", lambda own, grid: widths.add(own.sent.shape[-1]) or migration(own, grid))
    found = surveyed(Echoes.of(scan), 1540, 16e-3)
    assert widths == {32}
    assert (found.kind == "speckle") == (found.waves.sent.shape[-1] == 56) == (transmits != "noise")


def test_a_subaperture_needs_a_row_and_less_of_the_record(monkeypatch):
    monkeypatch.setattr(subaperture, "MOST_ELEMENTS", 32)
    scan = small_scans.plane_waves(np.radians([0, 20]))
    lengthened = 24 * 0.3e-3 * np.sin(np.radians(20)) / 1540 * scan.sampling_frequency
    assert subaperture.Subaperture.of(scan).needed_samples(scan) == scan.samples.shape[-1] - round(lengthened)
    shuffled = replace(scan.probe, positions=scan.probe.positions.roll(9, 0))
    assert subaperture.Subaperture.of(replace(scan, probe=shuffled)).is_whole


@pytest.mark.parametrize("work", [plane_waves, survey_speckle])
def test_no_tensor_outgrows_a_small_memory_before_the_refusal(monkeypatch, work):
    echoes = Echoes.of(small_scans.plane_waves())
    with Allocations() as whole:
        work(echoes, 1540, 16e-3)
    monkeypatch.setattr(memory, "memory_limit", lambda device: 0.8 * whole.peak)
    with Allocations() as refused, pytest.raises(fwi.InputError, match=r"needs about.*narrow data\.z_range"):
        work(replace(echoes), 1540, 16e-3)
    assert refused.peak < 0.8 * whole.peak


def test_a_frame_whose_survey_would_not_fit_is_refused_unread(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_dataset("rf", (128, 128, 16000), "i2")
    monkeypatch.setattr(memory, "memory_limit", lambda device: 4e9)
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *_: pytest.fail("the samples were read"))
    with pytest.raises(fwi.InputError, match=r"needs about 6\.3 GB.*rf unpacks to 1 GB"):
        fwi.load(tmp_path / "scan.h5", KEYS)


@pytest.mark.parametrize("iq", [False, True])
def test_more_elements_than_samples_are_no_swapped_axes(tmp_path, iq):
    scene = scans.point_scene([(0, 100e-3)], elements=300, count=200, start=127e-6)
    scan = read_file(scans.write_mat5(tmp_path / "scan.mat", scans.must_variables(scene, iq)), Options())
    assert scan.samples.shape == (3, 300, 200)


@pytest.mark.parametrize(
    ("ranks", "gpus", "rank", "index", "sharing"),
    [(1, 2, 0, 1, 1), (2, 2, 1, 1, 1), (4, 1, 2, 0, 4), (3, 2, 0, 0, 2), (3, 2, 1, 1, 1), (2, 2, 1, 0, 2)],
)
def test_ranks_on_one_gpu_count_their_share(monkeypatch, ranks, gpus, rank, index, sharing):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(ranks))
    monkeypatch.setenv("LOCAL_RANK", str(rank))
    answers = {"device_count": gpus, "mem_get_info": (1200, 2000), "memory_reserved": 50, "memory_allocated": 40}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    assert memory.memory_limit(torch.device("cuda", index)) == 1200 // sharing + 10


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces it")
def test_a_limit_on_the_address_space_counts(monkeypatch):
    allowed = psutil.Process().memory_info().vms + 10**8
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (allowed, allowed))
    assert memory.memory_limit(torch.device("cpu")) == pytest.approx(psutil.Process().memory_info().rss + 1e8, rel=0.05)
