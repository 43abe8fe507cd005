"""Fields of the scanners' formats that change the times, the signs or the geometry."""

from dataclasses import replace

import numpy as np
import pytest
import synthetic_scans as scans
from test_scanner_formats import KEYS, SCENE, assert_exact

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.loading import load, read_file
from fwi_torch.io.options import Options
from fwi_torch.recording.shifting import delayed

pytestmark = pytest.mark.filterwarnings("ignore:the file gives no element width")


def test_a_single_uff_element_fires_as_in_ustb(tmp_path):
    tree = scans.uff_tree(SCENE)
    for wave, x in zip(tree["sequence"].values(), SCENE.x[[0, 5, 20]], strict=True):
        wave |= {"source": {"distance": abs(x), "azimuth": np.sign(x) * np.pi / 2}, "delay": 0.0}
    found = read_file(scans.write_hdf5(tmp_path / "scan", {"channel_data": tree}), Options())
    assert np.allclose(1540 * found.delays[found.apodization > 0], np.abs(SCENE.x[[0, 5, 20]]))


def test_complex_data_that_were_never_demodulated_need_no_mixer(tmp_path):
    analytic = SCENE.signal((SCENE.start + SCENE.first_firing)[:, None] + SCENE.elapsed)
    tree = scans.uff_tree(SCENE) | {"data": {"real": analytic.real, "imag": analytic.imag}}
    assert_exact(load(scans.write_hdf5(tmp_path / "scan", {"channel_data": tree}), KEYS))


def test_doppler_acquisitions_are_left_out_with_a_word(tmp_path):
    variables = scans.verasonics_variables(SCENE)
    rows = len(variables["RcvData"][0])
    variables["RcvData"] = [np.concatenate([variables["RcvData"][0], np.ones((400, 24, 2), np.float32)])]
    for burst in range(4):
        own = {"sampleMode": "BS100BW", "startSample": rows + 100 * burst + 1, "endSample": rows + 100 * burst + 100}
        variables["Receive"].append(variables["Receive"][0] | own)
        variables["Event"].insert(0, {"tx": 1, "rcv": len(variables["Receive"])})
    with pytest.warns(FwiWarning, match="4 of 7 acquisitions"):
        assert_exact(load(scans.write_mat5(tmp_path / "scan", variables), KEYS))


def test_an_inverted_pulse_has_negative_weights(tmp_path):
    variables = scans.verasonics_variables(SCENE)
    variables["TW"] = [variables["TW"] | {"Parameters": np.array([[4, 0.67, 2, sign]])} for sign in (1, -1)]
    variables["TX"][1]["waveform"] = 2
    assert read_file(scans.write_mat5(tmp_path / "scan", variables), Options()).apodization[:, 0].tolist() == [1, -1, 1]


def test_frames_of_a_full_ring_buffer_count_from_the_oldest(tmp_path):
    variables = scans.verasonics_variables(SCENE)
    variables["RcvData"] = [variables["RcvData"][0][..., :1] * np.float32([2, 1])]
    variables["Resource"]["RcvBuffer"] = {"lastFrame": 1}
    assert_exact(load(scans.write_mat5(tmp_path / "scan", variables), KEYS))


def test_a_converted_lens_delays_as_the_scanner_said(tmp_path):
    tree = scans.zea_tree(SCENE)
    native, converted = (
        read_file(scans.write_hdf5(tmp_path / name, tree | {"description": name}), Options()).start_times
        for name in ("own", "Verasonics data")
    )
    assert np.allclose((native - converted) * SCENE.speed, 2 * 0.6e-3)


def test_samples_without_gain_are_left_out(tmp_path):
    tree = scans.zea_tree(SCENE)
    tree["tracks"]["track_0"]["scan"]["tgc_gain_curve"][:3] = 0
    assert_exact(load(scans.write_hdf5(tmp_path / "scan", tree), KEYS))


@pytest.mark.parametrize("as_cells", [False, True])
def test_the_delays_of_a_loop_are_found_beside_the_struct(tmp_path, as_cells):
    variables = scans.must_variables(SCENE)
    delays, traces = variables["param"]["TXdelay"], variables["RF"]
    variables["param"]["TXdelay"], variables["txdel"] = delays[-1], list(delays) if as_cells else delays
    if as_cells:
        variables["RF"] = [traces[: 320 - 9 * index, :, index] for index in range(3)]
    assert_exact(load(scans.write_mat5(tmp_path / "scan", variables), KEYS))


def test_angles_of_a_loop_are_not_passed_over(tmp_path):
    variables = scans.must_variables(SCENE) | {"tilt": SCENE.angles}
    variables["param"]["TXdelay"] = variables["param"]["TXdelay"][-1]
    with pytest.raises(InputError, match=r"data\.tx_delays"):
        load(scans.write_mat5(tmp_path / "scan", variables))


@pytest.mark.parametrize("iq", [False, True])
def test_the_receivers_delays_are_taken_off(tmp_path, iq):
    added = np.linspace(0, 1.3e-6, len(SCENE.x))
    late = replace(
        SCENE, signal=lambda times: np.stack([SCENE.signal(times - d)[:, r] for r, d in enumerate(added)], 1)
    )
    variables = scans.must_variables(late, iq)
    variables["param"]["RXdelay"] = added
    assert_exact(load(scans.write_mat5(tmp_path / "scan", variables), KEYS))


@pytest.mark.parametrize("rate", [16e6, 5.3e6, 3.2e6])
def test_rf_is_delayed_at_its_true_frequency(rate):
    def trace(delay):
        times = np.arange(256) / rate - 30 / rate - delay
        return np.exp(-0.5 * (times / 1.5e-6) ** 2) * np.cos(2 * np.pi * 4e6 * times)

    np.testing.assert_allclose(delayed(trace(100 / rate), 0.1e-6, rate, 4e6), trace(100 / rate + 0.1e-6), atol=1e-3)


def test_swapped_axes_are_named(tmp_path):
    keys = {"axes": ["time", "receiver"], "sampling_frequency": 20e6, "pitch": 0.3e-3, "tx_angles": 0}
    with pytest.raises(InputError, match=r"swap time and receiver in data\.axes"):
        load(scans.write_mat5(tmp_path / "scan", {"sensor_data": np.ones((48, 800))}), keys)


def test_a_convex_probe_is_warned_of(tmp_path):
    variables = scans.must_variables(SCENE)
    variables["param"]["radius"] = 10e-3
    with pytest.warns(FwiWarning, match="the probe is curved"):
        read_file(scans.write_mat5(tmp_path / "scan", variables), Options())
