"""Verasonics workspaces whose channels are not simply their elements, or whose records are not simply transmits."""

import numpy as np
import pytest
import synthetic_scans as scans

from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.loading import read_file
from fwi_torch.io.options import Options

pytestmark = pytest.mark.filterwarnings("error")

ELEMENTS, CHANNELS, COUNT, APERTURES = 12, 8, 64, [1, 3, 5, 5]
TRACES = np.random.default_rng(0).normal(size=(4, ELEMENTS, COUNT)).astype(np.float32)
DELAYS = np.outer([0.1, 0.2, 0.3, 0.4], np.arange(ELEMENTS))


def active(apertures):
    offsets = np.arange(ELEMENTS) + 1 - np.array(apertures)[:, None]
    return (offsets >= 0) & (offsets < CHANNELS)


def multiplexed(apertures=APERTURES):
    return scans.multiplexed_variables(TRACES, DELAYS, apertures, CHANNELS)


def plain(traces=TRACES, delays=DELAYS):
    variables = scans.multiplexed_variables(traces, delays, [1] * len(traces), ELEMENTS)
    del variables["Trans"]["HVMux"]
    return variables


def summed(variables):
    """The second event adds to the first's rows, and no other follows."""
    variables["Receive"][1] |= {"mode": 1, "startSample": 1, "endSample": COUNT}
    return variables | {"Event": variables["Event"][:2]}


@pytest.fixture
def read(tmp_path):
    def written(variables, write=scans.write_mat5, **keys):
        return read_file(write(tmp_path / "scan", variables), Options.parse(keys))

    return written


def assert_holds(found, sending, listening):
    assert np.allclose(found.samples, TRACES * listening[..., None], atol=1e-6)
    assert np.array_equal(found.samples.any(-1), listening)
    assert np.array_equal(found.apodization, sending)
    assert np.allclose(found.delays * 4e6 * sending, DELAYS * sending)
    assert np.allclose(found.positions[:, 0], 0.3e-3 * np.arange(ELEMENTS))


@pytest.mark.parametrize("write", [scans.write_mat5, scans.write_mat73])
def test_a_multiplexers_apertures_put_channels_on_their_elements(read, write):
    assert_holds(read(multiplexed(), write), active(APERTURES), active(APERTURES))


@pytest.mark.parametrize("named", [True, False], ids=["aperture", "connector"])
def test_weights_may_cover_all_elements(read, named):
    variables = multiplexed()
    for tx, receive, delays, own in zip(variables["TX"], variables["Receive"], DELAYS, active(APERTURES), strict=True):
        weights = {"Apod": np.ones(ELEMENTS)} if named else {"Apod": 1.0 * own, "aperture": np.zeros(0)}
        tx |= weights | {"Delay": delays}
        receive |= weights
    assert_holds(read(variables), active(APERTURES), active(APERTURES))


def test_the_receive_aperture_is_its_own_and_its_weights_are_undone(read):
    variables = multiplexed([5, 1, 5, 1]) | {"TX": multiplexed()["TX"]}
    variables["Receive"][0]["Apod"][:3] = 0  # its channels still hold something
    variables["Receive"][1]["Apod"] *= -0.5
    variables["RcvData"][0][COUNT : 2 * COUNT] *= -0.5
    listening = active([5, 1, 5, 1])
    listening[0, 4:7] = False
    assert_holds(read(variables), active(APERTURES), listening)


@pytest.mark.parametrize("known_from", ["Aperture", "Connector", "UTA"])
def test_channels_follow_the_adapter_and_not_the_probes_pins(read, known_from):
    variables, adapter = multiplexed(), np.random.default_rng(1).permutation(CHANNELS) + 1
    trans, wired = variables["Trans"], np.r_[0, adapter]
    variables["RcvData"][0][:, adapter - 1] = variables["RcvData"][0].copy()
    pins = trans["HVMux"].pop("Aperture")
    trans["HVMux"]["ApertureES"], trans["ConnectorES"] = pins, trans.pop("Connector")
    if known_from == "Aperture":
        trans["HVMux"]["Aperture"] = wired[pins.astype(int)]
    elif known_from == "Connector":
        trans["Connector"] = wired[trans["ConnectorES"]]
    else:
        variables["UTA"] = {"TransConnector": adapter}
    assert_holds(read(variables), active(APERTURES), active(APERTURES))


def test_a_plain_probe_follows_the_connector_and_may_skip_elements(read):
    variables = multiplexed([3] * 4)
    variables["Trans"] |= {"Connector": variables["Trans"].pop("HVMux")["Aperture"][:, 2]}
    variables["Trans"] |= {"ConnectorES": np.arange(ELEMENTS) + 1}
    assert_holds(read(variables), active([3] * 4), active([3] * 4))


@pytest.mark.parametrize(
    ("struct", "fields", "message"),
    [
        ("TX", {"aperture": 6}, "TX/0/aperture is 6, but Trans.HVMux.Aperture holds 5"),
        ("TX", {"Apod": np.ones(7)}, "TX/0/Apod has 7 values, but 8 of"),
        ("Receive", {"endSample": 300}, "endSample span rows 1 to 300"),
        ("Receive", {"startSample": 0}, "endSample span rows 0 to"),
    ],
)
def test_what_does_not_fit_the_wiring_is_named(read, struct, fields, message):
    variables = multiplexed()
    variables[struct][0] |= fields
    with pytest.raises(InputError, match=message):
        read(variables)


def test_elements_that_share_a_channel_are_named(read):
    variables = multiplexed()
    variables["Trans"]["HVMux"]["Aperture"][0, 0] = 2
    with pytest.raises(InputError, match="Receive/0 listens to 1 elements on channels that others use"):
        read(variables)


def test_repeats_that_the_scanner_summed_are_averaged(read):
    variables = summed(plain())
    variables["Event"][1]["tx"] = 1
    found = read(variables)
    assert np.allclose(found.samples, TRACES[:1] / 2)
    assert np.array_equal(found.apodization, np.ones((1, ELEMENTS)))


def test_halves_of_a_transmit_or_of_its_receivers_add_up(read):
    left = 1.0 * (np.arange(ELEMENTS) < 6)
    for struct in ("TX", "Receive"):
        variables = summed(plain(delays=DELAYS[[1] * 4]))
        variables[struct][0]["Apod"], variables[struct][1]["Apod"] = left, 1 - left
        found = read(variables)
        assert np.allclose(found.samples, TRACES[:1])
        assert np.allclose([found.apodization[0], found.delays[0] * 4e6], [np.ones(ELEMENTS), DELAYS[1]])


@pytest.mark.parametrize("inverse", [{"waveform": 2}, {"Apod": -np.ones(ELEMENTS)}], ids=["TW", "Apod"])
def test_a_sum_of_inverse_pulses_is_harmonic_unless_the_receivers_flip_too(read, inverse):
    variables = summed(plain(delays=DELAYS[[1] * 4]))
    variables["TX"][1] |= inverse
    with pytest.warns(FwiWarning, match="read as harmonics"):
        harmonic = read(variables)
    variables["Receive"][1]["Apod"] *= -1
    for found in (harmonic, read(variables)):
        assert np.allclose(found.samples, TRACES[:1] / 2)
        assert np.array_equal(found.apodization, np.ones((1, ELEMENTS)))


@pytest.mark.parametrize(
    ("make", "message"), [(plain, "fire an element at different times"), (multiplexed, "different apertures")]
)
def test_a_sum_that_no_transmit_makes_is_refused(read, make, message):
    with pytest.raises(InputError, match=f"Receive/1/mode sums .*{message}"):
        read(summed(make()))


def test_inverse_pulses_keep_their_signs_only_if_their_echoes_do(read):
    def pairs(linear, harmonic):
        signs = np.array([1, -1, 1, -1])[:, None, None]
        traces = linear * signs * TRACES[[0, 0, 1, 1]] + harmonic * TRACES[[2, 2, 3, 3]] + 50  # with an offset
        traces[..., :4] += 1e3 * signs * TRACES[0, :, :4]  # and ring-down
        variables = plain(traces, DELAYS[[0, 0, 1, 1]])
        variables["TX"][1]["waveform"] = variables["TX"][3]["waveform"] = 2
        return read(variables)

    assert pairs(1.0, 0.3).apodization[:, 0].tolist() == [1, -1, 1, -1]
    with pytest.warns(FwiWarning, match="opposite polarity return the same echoes"):
        assert (pairs(0.3, 1.0).apodization == 1).all()


def two_buffers():
    """A guide image of one transmit, and a scan of three in a ring of two frames."""
    variables = plain()
    rows = variables["RcvData"][0]
    variables["RcvData"] = [rows[:COUNT], np.stack([0 * rows[COUNT:], rows[COUNT:]], -1)]
    variables["Resource"] = {"RcvBuffer": [{"lastFrame": 0}, {"lastFrame": 1}]}
    for receive in variables["Receive"][1:]:
        receive |= {"bufnum": 2} | {field: receive[field] - COUNT for field in ("startSample", "endSample")}
    return variables


def assert_second_buffer(found):
    assert np.array_equal(found.samples, TRACES[1:])
    assert np.allclose(found.delays * 4e6, DELAYS[1:])


def test_each_buffer_has_its_own_events_and_the_others_are_named(read):
    with pytest.warns(FwiWarning, match="only RcvData/0 is read.*RcvData/0 has 1, RcvData/1 has 3"):
        assert np.array_equal(read(two_buffers()).samples, TRACES[:1])
    assert_second_buffer(read(two_buffers(), samples="RcvData/1"))
    unused = two_buffers()
    with pytest.raises(InputError, match=r"set data\.samples to RcvData/0$"):
        read(unused | {"Event": unused["Event"][:1]}, samples="RcvData/1")


def test_a_buffer_that_was_saved_alone_finds_its_events(read):
    variables = two_buffers()
    assert_second_buffer(read(variables | {"RcvData": [np.zeros(0), variables["RcvData"][1]]}))
    with pytest.warns(FwiWarning, match=r"RcvData is taken for RcvData\{2\}"):
        assert_second_buffer(read(variables | {"RcvData": variables["RcvData"][1]}))


def test_acquisitions_that_only_listen_are_left_out_with_a_word(read):
    variables = plain()
    variables["Event"][0]["tx"], variables["TX"][3]["Apod"] = 0, np.zeros(ELEMENTS)
    with pytest.warns(FwiWarning, match="2 of 4 acquisitions fire no element"):
        assert np.array_equal(read(variables).samples, TRACES[1:3])


def test_the_time_gain_counts_from_range_zero(read):
    depths = np.array([0, 10, 20, 40])  # wavelengths, each of which takes 0.5 µs there and back
    decibels = 0.5 * depths[:, None, None] + np.arange(COUNT) / 16  # one for each µs
    variables = plain(TRACES * 10 ** (decibels / 20)) | {"TGC": {"Waveform": 0.8 * np.arange(50) * 1023 / 40}}
    for receive, depth in zip(variables["Receive"], depths, strict=True):
        receive["startDepth"] = depth
    assert np.allclose(read(variables).samples, TRACES, atol=1e-5)
