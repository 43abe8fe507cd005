"""Lists of traces, traces that were not recorded, swapped axes, and files that hold several recordings."""

import h5py
import numpy as np
import pytest
import synthetic_scans as scans

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.loading import load, read_file
from fwi_torch.io.options import Options

pytestmark = pytest.mark.filterwarnings("error", "ignore:the file gives no element width")

SCENE = scans.point_scene()
FULL = np.random.default_rng(0).normal(size=(6, 6, 40)).astype(np.float32)
RECIPROCAL = FULL + FULL.transpose(1, 0, 2)
ALL_PAIRS = np.indices((6, 6)).reshape(2, -1)
BARE = {"axes": ["time", "receiver"], "sampling_frequency": 16e6, "pitch": 0.3e-3, "tx_angles": 0}


@pytest.fixture
def read(tmp_path):
    def written(variables, write=scans.write_mat5, **keys):
        return read_file(write(tmp_path / "scan", variables), Options.parse(keys))

    return written


@pytest.mark.parametrize("write", [scans.write_mat5, scans.write_mat73])
def test_a_full_matrix_is_read_in_any_order_with_its_header(read, write):
    found = read(scans.trace_list_variables(FULL, *np.random.default_rng(1).permutation(ALL_PAIRS, axis=1)), write)
    assert np.array_equal(found.samples, FULL)
    assert np.array_equal(found.apodization, np.eye(6))
    assert np.allclose(found.positions, np.outer(np.arange(6), [0.3e-3, 0]))
    assert not found.delays.any()
    header = found.sampling_frequency, found.start_times[3], found.sound_speed, found.probe.width, found.probe.height
    assert header == pytest.approx((16e6, 2e-6, 1480, 0.25e-3, 4e-3))


@pytest.mark.parametrize("pairs", [np.triu_indices(6), np.tril_indices(6), np.triu_indices(6, 1)])
def test_half_a_matrix_is_mirrored(read, pairs):
    listed = np.eye(6)[pairs[0]].T @ np.eye(6)[pairs[1]]
    found = read(scans.trace_list_variables(RECIPROCAL, *pairs))
    assert np.array_equal(found.samples, RECIPROCAL * (listed + listed.T > 0)[..., None])


def test_a_sparse_list_fires_only_its_senders_and_averages_repeats(read):
    variables = scans.trace_list_variables(FULL, np.array([1, 1, 4, 4, 4]), np.array([0, 2, 3, 3, 5]))
    variables["exp_data"]["time_data"] *= [1, np.nan, 1, 3, 1]
    found, expected = read(variables), np.zeros((2, 6, 40))
    expected[0, 0], expected[1, 3], expected[1, 5] = FULL[1, 0], 2 * FULL[4, 3], FULL[4, 5]
    assert np.allclose(found.samples, expected)
    assert np.array_equal(found.apodization, np.eye(6)[[1, 4]])


def test_a_list_under_other_names_counts_from_zero_and_takes_keys(read):
    variables = {"scans": FULL.reshape(36, 40), "tx": ALL_PAIRS[0], "rx": ALL_PAIRS[1]}
    for key in ({"samples": "scans"}, {"axes": ["time", "receiver", "transmit"]}):
        assert np.array_equal(read(variables, sampling_frequency=16e6, pitch=1e-3, **key).samples, FULL)


def test_a_matrix_with_its_elements_numbers_is_no_list(read):
    variables = {"time_data": FULL.T, "tx": np.arange(6) + 1, "rx": np.arange(6) + 1}
    found = read(variables, axes=["time", "receiver", "transmit"], sampling_frequency=16e6, pitch=1e-3)
    assert np.array_equal(found.samples, FULL)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"rx": np.ones(35)}, "tx lists 36 traces and rx 35"),
        ({"rx": np.full(36, 1.5)}, "numbers of elements"),
        ({"rx": np.full(36, 7)}, "count 7 elements, but the probe has 6"),
        ({"time_data": np.ones((40, 35))}, "tx and rx list 36 traces"),
    ],
)
def test_a_list_that_does_not_add_up_is_refused(read, fields, message):
    with pytest.raises(InputError, match=message):
        read({"exp_data": scans.trace_list_variables(FULL, *ALL_PAIRS)["exp_data"] | fields})


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize("name", ["UFF", "PICMUS", "zea", "MUST"])
def test_traces_that_were_not_recorded_are_zero_and_draw_no_warning(tmp_path, name, blank):
    listening = np.abs(np.arange(24) - np.array([[4], [12], [20]])) < 7
    factors = np.where(listening, 1, blank * (1 + 1j))[..., None]
    scene = scans.Scene(**vars(SCENE) | {"signal": lambda times: SCENE.signal(times) * factors})
    whole = read_file(scans.WRITERS[name](tmp_path / "whole", SCENE), Options())
    path = scans.WRITERS[name](tmp_path / "part", scene)
    assert np.array_equal(read_file(path, Options()).samples, whole.samples * listening[..., None])
    assert np.array_equal(load(path, {"frequencies": [4e6]}).mask[0], listening)


def test_padding_of_nan_is_silence_but_a_stray_nan_stays(read):
    traces = FULL.copy()
    traces[1, :, :3] = traces[2, :, 30:] = traces[3, 2] = traces[4, 1, 7] = np.nan
    found = read({"rf": traces}, axes=["transmit", "receiver", "time"], sampling_frequency=16e6, pitch=1e-3)
    assert np.argwhere(np.isnan(found.samples)).tolist() == [[4, 1, 7]]
    assert np.array_equal(np.nan_to_num(found.samples), np.nan_to_num(traces))


def test_a_must_structs_stale_defaults_are_read(read):
    variables = scans.must_variables(SCENE)
    expected = read(variables)
    variables["param"] |= {"RXdelay": np.zeros(128), "TXapodization": np.ones(128)}
    found = read(variables)
    assert np.array_equal(found.samples, expected.samples)
    assert np.array_equal(found.apodization, expected.apodization)
    variables["param"]["RXdelay"][3] = 1e-7
    with pytest.raises(InputError, match="param/RXdelay has shape"):
        read(variables)


def speckle(receivers, count):
    """RF as (receiver, time)."""
    rng = np.random.default_rng(2)
    points = np.c_[rng.uniform(-5e-3, 5e-3, 60), rng.uniform(5e-3, 25e-3, 60)]
    return scans.point_scene(points, elements=receivers, angles=[0], count=count, start=12e-6).traces(12e-6)[0]


def test_a_short_record_with_swapped_axes_is_named(read):
    with pytest.raises(InputError, match=r"200 receivers of 24 times each, but they oscillate.*data\.axes"):
        read({"p": speckle(24, 200)}, **BARE)
    with pytest.warns(FwiWarning, match=r"80 receivers of 96 times each, but they oscillate.*data\.axes"):
        read({"p": speckle(96, 80)}, **BARE)
    with pytest.warns(FwiWarning, match=r"if the probe has 24 elements, swap"):
        read({"p": np.abs(speckle(24, 200))}, **BARE)


@pytest.mark.parametrize("shape", [(24, 200), (96, 80)])
def test_a_short_record_with_the_right_axes_draws_no_warning(read, shape):
    assert read({"p": speckle(*shape).T}, **BARE).samples.shape == (1, *shape)


def test_a_list_without_its_pairs_is_asked_for_them(read):
    with pytest.raises(InputError, match="save the lists tx and rx"):
        read({"p": np.ones((40, 32 * 33 // 2))}, **BARE)


def test_a_files_other_recordings_are_named(tmp_path):
    zea = scans.zea_tree(SCENE)
    zea["tracks"]["track_1"] = zea["tracks"]["track_0"]
    with h5py.File(scans.write_picmus(tmp_path / "picmus", SCENE), "r+") as file:
        file.copy("US/US_DATASET0000", "US/US_DATASET0001")
    listed = scans.trace_list_variables(FULL, *ALL_PAIRS)["exp_data"]
    for path, other in (
        (scans.write_hdf5(tmp_path / "zea", zea), "tracks/track_1/data/raw_data"),
        (scans.write_hdf5(tmp_path / "uff", dict.fromkeys("ab", scans.uff_tree(SCENE))), "b"),
        (tmp_path / "picmus", "US/US_DATASET0001"),
        (scans.write_mat5(tmp_path / "lists", dict.fromkeys("ab", listed)), "b/time_data"),
    ):
        with pytest.warns(FwiWarning, match=f"holds 2 .* or to {other}$"):
            first = read_file(path, Options())
        assert np.array_equal(read_file(path, Options(samples=other)).samples, first.samples)
