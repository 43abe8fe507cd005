"""Arrays in memory give what a file of them gives."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat
from scipy.signal import hilbert

import fwi_torch as fwi

RATE, PROBE = 16e6, fwi.Probe.linear(16, 0.3e-3, 0.27e-3)
DELAYS = np.outer([0, 0.1, 0.2], np.arange(16)) * 0.3e-3 / 1540
TIMES = np.arange(160) / RATE
LATE = TIMES - 6e-6 - DELAYS[..., None]
RF = (1e4 * np.exp(-((LATE * 2e6) ** 2)) * np.cos(2 * np.pi * 3e6 * LATE)).astype(np.int16)
PARAM = {"fs": RATE, "pitch": 0.3e-3, "width": 0.27e-3, "c": 1540.0, "TXdelay": DELAYS, "note": "text"}
KEYS = {"frequencies": [2.5e6, 3e6, 3.5e6]}
SCAN = fwi.ChannelData(RF, RATE, PROBE, DELAYS, sound_speed=1540)


def test_every_form_of_a_recording_gives_the_files_measurement(tmp_path):
    savemat(path := tmp_path / "scan.mat", {"RF": RF.T, "param": PARAM})
    expected, floats = fwi.load(path, KEYS), torch.tensor(RF + 7.0, dtype=torch.float32)
    header = {"sampling_frequency": RATE, "pitch": 0.3e-3, "element_width": 0.27e-3, "sound_speed": 1540}
    for source, keys in [
        (loadmat(path), {}),
        (loadmat(path, simplify_cells=True), {}),
        (loadmat(path, struct_as_record=False), {}),
        ({"RF": [record.T for record in floats], "param": SimpleNamespace(**PARAM), "other": None}, {}),
        ({"rf": RF.T, "param": PARAM | {"TXdelay": DELAYS.tolist()}}, {}),
        (floats, header | {"axes": ["transmit", "receiver", "time"], "tx_delays": torch.tensor(DELAYS)}),
        (replace(SCAN, samples=floats), {}),
        (replace(SCAN, samples=RF.astype(">i2"), sampling_frequency=1e6), {"sampling_frequency": RATE}),
    ]:
        found = fwi.load(source, KEYS | keys)
        torch.testing.assert_close(found.data, expected.data)
        assert found.domain == expected.domain
    assert (floats == torch.tensor(RF + 7.0)).all()


def test_a_loop_gives_each_frame():
    frames = fwi.load_frames({"RF": np.stack([RF.T, -RF.T], -1), "param": PARAM}, KEYS)
    assert len(frames) == 2
    torch.testing.assert_close(frames[1].data, -fwi.load(SCAN, KEYS).data)


def test_iq_gives_the_spectrum_of_its_rf():
    iq = (hilbert(RF) * np.exp(-2j * np.pi * 3e6 * (TIMES + 1e-7)))[..., ::2]
    rf = replace(SCAN, start_time=1e-7)
    scan = replace(rf, samples=iq, sampling_frequency=RATE / 2, demodulation_frequency=3e6)
    expected, found = (fwi.load(traces, KEYS).data for traces in (rf, scan))
    assert (found - expected).norm() < 0.01 * expected.norm()


def test_a_measurement_files_arrays_give_its_measurement(tmp_path):
    expected = fwi.load(replace(SCAN, lens_thickness=1e-3), KEYS)
    fwi.save_measurement(tmp_path / "scan.npz", expected)
    with np.load(tmp_path / "scan.npz") as arrays:
        for source in arrays, {name: torch.tensor(values) for name, values in arrays.items()}:
            found = fwi.load(source)
            assert torch.equal(found.data, expected.data)
            assert found.echoes.recording.lens.thickness == 1e-3


def circular():
    variables = {"RF": [], "param": PARAM}
    variables["RF"].append(variables["RF"])
    return variables


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fwi.load(RF), "set data.axes"),
        (lambda: fwi.load(3), "cannot be loaded"),
        (lambda: fwi.load({"image": np.ones(3)}), "the dict has no known layout"),
        (lambda: fwi.load(circular()), "nests deeper"),
        (
            lambda: fwi.load({"RF": torch.ones(160, 16, 3, requires_grad=True), "param": PARAM}),
            "RF requires a gradient",
        ),
        (lambda: fwi.load(SCAN, {"axes": ["time", "receiver"]}), "does not apply"),
        (lambda: fwi.load(SCAN, {"frame": 1}), "holds 1"),
        (lambda: fwi.load(replace(SCAN, sampling_frequency=16)), "looks like MHz"),
        (lambda: fwi.load(replace(SCAN, delays=DELAYS * 1e6)), "looks like µs"),
        (lambda: replace(SCAN, samples=RF.transpose(2, 0, 1)), r"give \(transmits, 16, times\)"),
        (lambda: replace(SCAN, delays=DELAYS.T), "delays has shape"),
        (lambda: replace(SCAN, start_time="early"), "start_time is not"),
        (lambda: replace(SCAN, samples="rf"), "not an array"),
        (lambda: replace(SCAN, sampling_frequency="16 MHz"), "one number"),
        (lambda: replace(SCAN, probe=0.3e-3), "give a Probe"),
    ],
)
def test_a_slip_is_named(call, message):
    with pytest.raises(fwi.InputError, match=message):
        call()
