"""Fields of the scanners' formats that change the times, the signs or the geometry."""

from dataclasses import replace

import h5py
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


def read_uff(tmp_path, tree):
    return read_file(scans.write_hdf5(tmp_path / "scan", {"channel_data": tree}), Options())


def test_a_convex_uff_probes_elements_may_be_timed_as_the_beamformer_does(tmp_path):
    tree, chosen = scans.uff_tree(SCENE), [0, 5, 20]
    tree["probe"]["geometry"][2] = -0.1e-3 - 100 * SCENE.x**2
    for wave, (x, _, z) in zip(tree["sequence"].values(), tree["probe"]["geometry"][:3, chosen].T, strict=True):
        source = {"distance": np.hypot(x, z), "azimuth": np.arctan2(x, z)}
        wave |= {"source": source, "delay": np.hypot(x, z) / 1540 * (-1 if z < -1e-3 else 1)}
    with pytest.warns(FwiWarning, match="curved"):
        found = read_uff(tmp_path, tree)
    assert np.allclose((found.start_times - found.delays[range(3), chosen]) / SCENE.start, 1)


def test_a_uff_wave_fires_the_elements_of_its_own_probe(tmp_path):
    tree = scans.uff_tree(SCENE)
    wave, own = tree["sequence"]["sequence_0002"], tree["probe"]["geometry"][:, 4:12].copy()
    wave |= {"probe": {"geometry": own}, "apodization": {"apodization_vector": np.arange(1.0, 9)}}
    assert read_uff(tmp_path, tree).apodization[1].tolist() == [0] * 4 + list(range(1, 9)) + [0] * 12
    own[2] = 0.03
    with pytest.raises(InputError, match="sequence_0002/probe has elements that do not receive"):
        read_uff(tmp_path, tree)
    del wave["probe"]
    with pytest.raises(InputError, match="apodization_vector has 8 weights for 24"):
        read_uff(tmp_path, tree)


@pytest.mark.parametrize("iq", [False, True])
def test_picmus_as_a_matlab_file(tmp_path, iq):
    data = SCENE.traces(SCENE.start, SCENE.start if iq else None).T
    fields = {"real": data.real, "imag": data.imag, "signal_format": "IQ" if iq else "RF", "angles": SCENE.angles}
    fields |= {"c0": SCENE.speed, "initial_time": SCENE.start, "probe_geometry": SCENE.positions}
    fields |= {"sampling_frequency": SCENE.rate, "modulation_frequency": SCENE.center * iq}
    assert_exact(load(scans.write_mat5(tmp_path / "scan", {"PARAM": fields}), KEYS))


@pytest.mark.parametrize(("name", "values"), [("type", {"US": 0, "SR": 1}), ("subtype", {"CPW": 1, "VS": 2})])
def test_picmus_holds_plane_waves_or_is_refused(tmp_path, name, values):
    def marked(value):
        with h5py.File(scans.write_picmus(tmp_path / "scan", SCENE), "r+") as file:
            file["US/US_DATASET0000"].attrs.create(name, [value], dtype=h5py.enum_dtype(values, "i4"))
        return tmp_path / "scan"

    assert_exact(load(marked(min(values.values())), KEYS))
    with pytest.raises(InputError, match=f"US_DATASET0000/{name} "):
        load(marked(max(values.values())), KEYS)


def test_a_second_picmus_dataset_can_be_chosen(tmp_path):
    with h5py.File(path := scans.write_picmus(tmp_path / "scan", SCENE), "r+") as file:
        file.copy("US/US_DATASET0000", "US/US_DATASET0001")
        file["US/US_DATASET0000/angles"][:] = 0
    assert_exact(load(path, KEYS | {"samples": "US/US_DATASET0001"}))


def test_musts_listed_elements_replace_its_pitch(tmp_path):
    variables = scans.must_variables(SCENE)
    variables["param"] |= {"elements": np.stack([SCENE.x, 0 * SCENE.x]), "pitch": 0.4e-3}
    assert_exact(load(scans.write_mat5(tmp_path / "scan", variables), KEYS))
    variables["param"]["elements"] = matrix = 0.3e-3 * np.mgrid[:6, :4].reshape(2, -1)
    path = scans.write_mat5(tmp_path / "scan", variables)
    assert np.allclose(read_file(path, Options()).probe.positions[:, :2], matrix.T)
    with pytest.raises(InputError, match=r"set data\.y_range"):
        load(path, KEYS)


@pytest.mark.parametrize("mixer_start", [None, SCENE.start], ids=["analytic", "IQ"])
def test_complex_must_data_show_whether_they_were_demodulated(tmp_path, mixer_start):
    variables, first = scans.must_variables(SCENE), SCENE.start + SCENE.first_firing
    variables["param"]["f0"] = variables["param"].pop("fc")
    data = SCENE.signal(first[:, None] + SCENE.elapsed) if mixer_start is None else SCENE.traces(first, mixer_start)
    assert_exact(load(scans.write_mat5(tmp_path / "scan", variables | {"RF": data.T}), KEYS))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"TXdelay": SCENE.delays[-1]}, "read as frames"),
        ({"TXdelay": np.zeros(24), "TXapodization": np.eye(24)[-1]}, "read as frames"),
        ({"TXdelay": np.zeros(0), "TXangle": 0.15}, "read as frames"),
        ({"TXfreqsweep": 2e6}, "TXfreqsweep"),
    ],
)
def test_what_a_must_struct_leaves_in_doubt_is_warned_of(tmp_path, fields, message):
    variables = scans.must_variables(SCENE)
    variables["param"] |= fields
    with pytest.warns(FwiWarning, match=message):
        read_file(scans.write_mat5(tmp_path / "scan", variables), Options())


def test_must_transmits_may_differ_in_their_weights_alone(tmp_path):
    variables = scans.must_variables(SCENE)
    variables["param"] |= {"TXdelay": np.zeros(24), "TXapodization": np.eye(24)[:3]}
    assert np.array_equal(read_file(scans.write_mat5(tmp_path / "s", variables), Options()).apodization, np.eye(24)[:3])


@pytest.mark.parametrize(
    ("make", "struct", "fields", "message"),
    [
        (scans.must_variables, "param", {"passive": True}, "param/passive"),
        (scans.verasonics_variables, "Trans", {"type": 4}, "row-column"),
        (scans.verasonics_variables, "Trans", {"HVMux": {"type": "perEL"}, "ConnectorES": np.arange(9, 33)}, "HVMux"),
        (scans.verasonics_variables, "Receive", {"sampleMode": "custom", "quadDecim": 2}, "quadDecim"),
    ],
)
def test_what_cannot_be_applied_is_refused_by_name(tmp_path, make, struct, fields, message):
    variables = make(SCENE)
    for entry in variables[struct] if struct == "Receive" else [variables[struct]]:
        entry |= fields
    with pytest.raises(InputError, match=message):
        read_file(scans.write_mat5(tmp_path / "scan", variables), Options())


def test_an_element_without_a_channel_is_silent(tmp_path):
    variables = scans.verasonics_variables(SCENE)
    variables["Trans"]["ConnectorES"][5] = 0
    heard = read_file(scans.write_mat5(tmp_path / "scan", variables), Options()).samples.any((0, 2))
    assert np.flatnonzero(~heard).tolist() == [5]


def test_pulses_that_are_not_parametric_are_not_mixed(tmp_path):
    variables = scans.verasonics_variables(SCENE)
    variables["TW"] = 2 * [variables["TW"] | {"type": "states"}]
    variables["TX"][1]["waveform"] = 2
    with pytest.warns(FwiWarning, match="1 of 3 acquisitions"):
        read_file(scans.write_mat5(tmp_path / "scan", variables), Options())


def test_zeas_waveforms_tell_the_polarity_and_another_pulse(tmp_path):
    tree, times = scans.zea_tree(SCENE), np.arange(500) / 250e6 - 0.8e-6
    tree["tracks"] = {"track_0": {"transmit_only": True}, "track_1": tree["tracks"]["track_0"]}
    scan = tree["tracks"]["track_1"]["scan"]
    scan["waveforms_two_way"] = np.outer([1, -1, 1], scans.gaussian_pulse(times, SCENE.center).real)
    for _ in ("signs in the waveforms", "and in the weights too"):
        assert read_file(scans.write_hdf5(tmp_path / "scan", tree), Options()).apodization[:, 0].tolist() == [1, -1, 1]
        scan["tx_apodizations"][1] = -1
    scan["waveforms_two_way"][2] = scans.gaussian_pulse(times, 2e6).real
    with pytest.warns(FwiWarning, match="waveforms_two_way differs"):
        read_file(scans.write_hdf5(tmp_path / "scan", tree), Options())


def test_a_converted_scanners_q_is_a_quarter_period_late(tmp_path):
    scene = replace(SCENE, rate=4e6, count=80)
    tree = scans.zea_tree(scene, iq=True) | {
        "description": "Verasonics data",
        "probe": {"probe_geometry": scene.positions},
    }
    track, quarter = tree["tracks"]["track_0"], 1 / (4 * scene.center)
    first = track["scan"]["initial_times"] + scene.first_firing
    pairs = np.stack([scene.traces(first, 0.0).real, scene.traces(first + quarter, quarter).imag], -1)
    track["data"]["raw_data"] = pairs.transpose(0, 2, 1, 3)[None]
    del track["scan"]["tgc_gain_curve"]
    assert_exact(load(scans.write_hdf5(tmp_path / "scan", tree), KEYS), scene)


@pytest.mark.filterwarnings("error::fwi_torch.errors.FwiWarning")
def test_a_converted_lens_in_mm_is_doubted(tmp_path):
    def read(correction):
        tree = scans.zea_tree(SCENE) | {"description": "Verasonics data", "custom": {"lens_correction": correction}}
        tree["probe"]["probe_center_frequency"] = 6.25e6
        read_file(scans.write_hdf5(tmp_path / "scan", tree), Options())

    read(3.0)
    read(0.887 * 6.25 / 1.54)
    with pytest.warns(FwiWarning, match=r"data\.lens_delay=5\.76e-07"):
        read(0.887)
