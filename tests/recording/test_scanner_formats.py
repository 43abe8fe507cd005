"""Every format, as RF and IQ, gives the exact spectrum of a point's echo: amplitude, time zero and mixer phase."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import synthetic_scans as scans
import yaml

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.loading import load, read_file
from fwi_torch.io.options import Options

pytestmark = pytest.mark.filterwarnings("ignore:the file gives no element width")

CONFIGS = Path(__file__).parents[2] / "configs" / "data"
POINT = (1e-3, 10e-3)
SCENE = scans.point_scene([POINT])
FREQUENCIES = np.array([3.31e6, 4e6, 4.57e6])
KEYS = {"frequencies": FREQUENCIES}


def assert_exact(found, scene=SCENE):
    """A format's clock may start anywhere, as long as the delays and the data agree on it."""
    shift = found.acquisition.delays.numpy() - scene.delays
    assert np.ptp(shift, axis=1).max() < 1e-12
    times = scans.echo_times(scene.x, scene.angles, POINT, scene.speed) + shift
    frequencies = found.acquisition.frequencies.numpy()[:, None, None]
    expected = scans.pulse_spectrum(frequencies, scene.center) * np.exp(-2j * np.pi * frequencies * times)
    assert np.abs(found.data.numpy() / expected - 1).max() < 0.01
    assert np.allclose(found.acquisition.probe.positions, scene.positions)
    assert (found.background.speed, found.calibrated, found.data.numpy().dtype) == (scene.speed, False, np.complex64)


def config(name):
    keys = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text(encoding="utf-8"))
    assert keys.pop("defaults", ["auto"]) == ["auto"]
    return keys


@pytest.mark.parametrize("iq", [False, True], ids=["RF", "IQ"])
@pytest.mark.parametrize("name", scans.WRITERS)
def test_each_format_gives_the_exact_spectrum(tmp_path, name, iq):
    scene = replace(SCENE, rate=5e6, count=100) if iq else SCENE
    path = scans.WRITERS[name](tmp_path / "scan.mat", scene, iq)
    assert read_file(path, Options()).format_name == name
    assert_exact(load(path, KEYS), scene)


@pytest.mark.parametrize("name", scans.WRITERS)
def test_a_single_transmit_needs_no_axis_of_its_own(tmp_path, name):
    scene = scans.point_scene([POINT], angles=[0.1])
    assert_exact(load(scans.WRITERS[name](tmp_path / "scan.mat", scene), KEYS), scene)


def test_band_pass_sampling_is_undone(tmp_path):
    scene = replace(SCENE, rate=16e6 / 3, count=110)
    path = scans.write_must(tmp_path / "scan.mat", scene)
    # Further out, the pulse's tails overlap their own aliases.
    assert_exact(load(path, {"frequencies": [3.6e6, 4.3e6]}), scene)
    with pytest.raises(InputError, match=r"set data\.center_frequency"):
        load(path, KEYS | {"center_frequency": 0})


def test_the_other_matlab_version_gives_the_same(tmp_path):
    assert_exact(load(scans.write_mat5(tmp_path / "a.mat", scans.verasonics_variables(SCENE)), KEYS))
    assert_exact(load(scans.write_mat73(tmp_path / "b.mat", scans.must_variables(SCENE, iq=True)), KEYS))


def test_verasonics_lengths_in_wavelengths_and_time_gain(tmp_path):
    variables = scans.verasonics_variables(SCENE)
    variables["Trans"]["units"] = "wavelengths"
    for name in ("ElementPos", "elementWidth", "lensCorrection"):
        variables["Trans"][name] *= 1e-3 * SCENE.center / SCENE.speed
    variables["TGC"] = {"Waveform": np.full(512, 1023 / 2)}
    variables["RcvData"][0] *= 10
    found = load(scans.write_mat5(tmp_path / "scan.mat", variables), KEYS)
    assert_exact(found)
    assert found.acquisition.probe.width == pytest.approx(SCENE.width)


@pytest.mark.parametrize("name", ["zea", "Verasonics"])
def test_the_frame_key_picks_a_frame(tmp_path, name):
    path = scans.WRITERS[name](tmp_path / "scan.mat", SCENE)
    with pytest.raises(InputError, match="constant"):  # the second frame is blank
        load(path, {"frame": 1})
    with pytest.raises(InputError, match="count from 0 to 1"):
        load(path, {"frame": 2})


def test_older_zea_files_and_a_late_pulse(tmp_path):
    tree = scans.zea_tree(scans.point_scene([POINT], late=0.8e-6))
    flat = tree["tracks"]["track_0"]
    waveform = scans.gaussian_pulse(np.arange(500) / 250e6 - 0.8e-6, SCENE.center).real
    flat["scan"] |= tree["probe"] | {"waveforms_two_way": np.tile(waveform, (3, 1))}
    assert_exact(load(scans.write_hdf5(tmp_path / "scan", flat), KEYS))


def test_a_moving_receive_aperture_is_masked(tmp_path):
    tree = scans.zea_tree(SCENE)
    track, channels = tree["tracks"]["track_0"], 2 * np.arange(3)[:, None] + np.arange(20)
    track["data"]["raw_data"] = np.take_along_axis(track["data"]["raw_data"], channels[None, :, None, :, None], 3)
    track["scan"]["rx_aperture_indices"] = channels
    found = load(scans.write_hdf5(tmp_path / "part", tree), KEYS)
    assert np.array_equal(np.nonzero(found.mask[0].numpy())[1].reshape(3, 20), channels)
    whole = load(scans.write_zea(tmp_path / "whole", SCENE), KEYS)
    assert np.array_equal(found.data[found.mask], whole.data[found.mask])


def test_must_siblings_with_suffixes_angles_and_an_offset(tmp_path):
    variables = scans.must_variables(SCENE)
    param = {name: value for name, value in variables["param"].items() if name not in ("TXdelay", "fc")}
    signals = np.round(variables["RF"] * 20000 + 2**15).astype(np.uint16)
    both = {"RF1": signals[:50], "param1": param, "RF2": signals, "param2": param | {"TXangle": SCENE.angles}}
    path = scans.write_mat5(tmp_path / "scan.mat", both)
    found = load(path, KEYS | {"samples": "rf2"})
    assert_exact(replace(found, data=found.data / 20000))
    with pytest.raises(InputError, match=r"set data\.samples to one of RF1, RF2"):
        load(path)


def test_a_third_must_axis_counts_frames_under_one_transmit(tmp_path):
    scene = scans.point_scene([POINT], angles=[0.0])
    variables = scans.must_variables(scene)
    variables["RF"] = variables["RF"] * [0, 1, 5]
    assert_exact(load(scans.write_mat5(tmp_path / "scan.mat", variables), KEYS | {"frame": 1}), scene)


def test_uff_iq_says_which_mixer_it_assumes(tmp_path):
    with pytest.warns(FwiWarning, match="data.mixer_time"):
        load(scans.write_uff(tmp_path / "scan", SCENE, iq=True), KEYS)
    tree, first_times = scans.uff_tree(SCENE, iq=True), SCENE.start + SCENE.first_firing
    for convention, mixer_start in (("absolute", first_times), ("first_sample", 0.0)):
        tree["data"] = SCENE.traces(first_times, mixer_start)
        path = scans.write_hdf5(tmp_path / "scan", {"channel_data": tree})
        assert_exact(load(path, KEYS | {"mixer_time": convention}))


@pytest.mark.parametrize(("azimuth", "sign"), [(0.0, -1), (np.pi, 1)], ids=["focused", "diverging"])
def test_a_spherical_uff_wave_passes_the_origin_at_time_zero(tmp_path, azimuth, sign):
    tree = scans.uff_tree(scans.point_scene(angles=[0.0]))
    tree |= {"data": tree["data"][0], "sequence": {"source": {"distance": 0.02, "azimuth": azimuth}}}
    found = read_file(scans.write_hdf5(tmp_path / "scan", {"channel_data": tree}), Options())
    assert np.allclose(found.delays[0] * SCENE.speed, sign * (np.hypot(SCENE.x, 0.02) - 0.02))


@pytest.mark.parametrize("sign", [-1, 1])
def test_single_uff_elements_fire_when_their_record_starts(tmp_path, sign):
    tree = scans.uff_tree(SCENE)
    for wave, x in zip(tree["sequence"].values(), SCENE.x[[0, 5, 20]], strict=True):
        wave |= {"source": {"distance": abs(x), "azimuth": np.sign(x) * np.pi / 2}, "delay": sign * abs(x) / 1540}
    found = read_file(scans.write_hdf5(tmp_path / "scan", {"channel_data": tree}), Options())
    assert np.array_equal(found.apodization, np.eye(24)[[0, 5, 20]])
    assert np.allclose((found.start_times - found.delays[found.apodization > 0]) / SCENE.start, 1)


def test_the_generic_reader_follows_names_axes_and_units(tmp_path):
    iq = SCENE.traces(SCENE.start - 0.5e-6, SCENE.start)
    header = {"MHz": 16, "mixer": 4, "us": 3.3, "mm": SCENE.x * 1e3, "degrees": np.degrees(SCENE.angles)}
    path = scans.write_hdf5(tmp_path / "scan", {"rig": header, "raw": np.stack([iq.real, iq.imag]).T})
    keys = {"samples": "raw", "axes": ["time", "receiver", "transmit", "iq"], "time_zero": "origin"}
    keys |= {"sampling_frequency": "rig/MHz", "demodulation_frequency": "rig/mixer", "start_time": "rig/us"}
    keys |= {"element_positions": "rig/mm", "tx_angles": "rig/degrees", "sound_speed": 1540}
    keys |= {"frequency_unit": "MHz", "time_unit": "µs", "length_unit": "mm", "angle_unit": "deg"}
    assert_exact(load(path, KEYS | keys | {"pulse_delay": 0.3e-6, "lens_delay": 0.1e-6}))


def test_the_shipped_configs_read_their_layouts(tmp_path):
    x, times = 1e-3 * (np.arange(8) - 3.5), 40e-6 + np.arange(1000) / 50e6
    flight = np.hypot(x - 1e-3, 38e-3) / 1480
    analytic = scans.gaussian_pulse(times - np.add.outer(flight, flight)[..., None], 3.3e6)
    positions, iq = np.stack([x, 0 * x, 0 * x]), analytic * np.exp(-2j * np.pi * 3e6 * (times - times[0]))
    layouts = {
        "steel_pins": {"data": [traces.T for traces in analytic.real], "fs": 50, "MWB": 40.7, "cp": 1480},
        "dbua": {"iqdata": iq, "fs": 50e6, "fd": 3e6, "t0": np.full(8, 40e-6), "elpos": positions},
        "impact": {"scat": analytic.real.T, "time": times, "rxAptPos": positions.T},
        "generic": {"pressure": analytic.real.T},
    }
    lacking = {"generic": {"sampling_frequency": 50e6, "pitch": 1e-3, "start_time": 40e-6}}
    expected = scans.pulse_spectrum(3e6, 3.3e6) * np.exp(-2j * np.pi * 3e6 * np.add.outer(flight, flight))
    for name, variables in layouts.items():
        keys = config("auto") | config(name) | lacking.get(name, {})
        keys |= {"background_speed": 1480, "frequencies": [3e6], "frequency_count": None}
        found = load(scans.write_mat5(tmp_path / "scan.mat", variables), keys)
        assert np.abs(found.data[0].numpy() / expected - 1).max() < 0.01, name
        assert np.array_equal(found.acquisition.apodization, np.eye(8))
    assert {path.stem for path in CONFIGS.glob("*.yaml")} >= {"auto", *layouts}


def test_the_default_config_lists_every_key_unset():
    assert config("auto") == dict.fromkeys(["path", *Options.__dataclass_fields__])


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        ({"fs": None}, {}, "set data.sampling_frequency"),
        ({"pitch": None}, {}, "set data.pitch"),
        ({"TXdelay": None}, {}, "set data.tx_angles"),
        ({"TXdelay": None, "c": None}, {"tx_angles": [0, 0.1, 0.2]}, "set data.sound_speed"),
        ({"fs": 16}, {}, "looks like MHz"),
        ({"pitch": 0.3, "kerf": 0.03}, {}, "looks like mm"),
        ({"fs": 16000}, {}, "looks like kHz"),
        ({"c": 1e300}, {}, "must be a speed"),
        ({"c": 1.54}, {}, "km/s"),
        ({"t0": 3.3}, {}, "looks like µs"),
        ({"TXdelay": np.ones((3, 24))}, {}, "looks like µs"),
        ({"TXdelay": np.zeros((3, 20))}, {}, "tx_delays has shape"),
        ({}, {"tx_angles": [-5, 0, 5]}, "looks like degrees"),
        ({}, {"tx_angles": [0, 0.1]}, "2 angles"),
        ({}, {"pitch": "spacing"}, "names the variable spacing"),
        ({}, {"band": [3, 5]}, "MHz"),
        ({}, {"z_range": [5, 15]}, "looks like mm"),
        ({}, {"z_range": [0.05, 0.06]}, "keeps nothing"),
        ({}, {"gate": [10, 20]}, "data.gate"),
        ({}, {"frequency_count": 10**9}, "above the limit"),
        ({}, {"axes": ["time", "receiver"]}, "set data.axes"),
        ({}, {"time_zero": "origin"}, "applies to tx_angles"),
        ({}, {"time_unit": "us"}, "data.time_unit applies"),
        ({}, {"element_positions": 0.02 * np.c_[np.cos(np.arange(24)), np.sin(np.arange(24))]}, "surround"),
    ],
)
def test_what_is_missing_or_wrong_is_named(tmp_path, change, keys, message):
    variables = scans.must_variables(SCENE)
    variables["param"] = {name: value for name, value in (variables["param"] | change).items() if value is not None}
    with pytest.raises(InputError, match=message) as error:
        load(scans.write_mat5(tmp_path / "scan.mat", variables), keys)
    assert "\n" not in str(error.value)


def test_a_mixer_beyond_all_sampling_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"demodulation_frequency is 1e\+300"):
        load(
            scans.write_picmus(tmp_path / "scan", SCENE, iq=True),
            {"demodulation_frequency": 1e300, "center_frequency": 0},
        )


def test_the_other_uff_is_told_apart(tmp_path):
    with h5py.File(tmp_path / "scan", "w") as file:
        file.create_group("uff.channel_data/unique_waves")
    with pytest.raises(InputError, match=r"UFF v0\.3"):
        load(tmp_path / "scan")
