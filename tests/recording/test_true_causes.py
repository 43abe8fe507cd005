"""A wild sample, the other time convention and too few receivers are mended or named, and sound data are left alone."""

from dataclasses import replace

import numpy as np
import pytest
import small_scans
import synthetic_scans as scans
import torch
from scipy.special import hankel2

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.io.header_check import header_advice
from fwi_torch.io.loading import read_file
from fwi_torch.io.options import Options
from fwi_torch.recording.echoes import Echoes

pytestmark = pytest.mark.filterwarnings("error::fwi_torch.errors.FwiWarning", "ignore:.*ghosts")

PROBE = fwi.Probe.linear(24, 0.78e-3, 0.7e-3)
DOMAIN = fwi.Domain(x=(-9e-3, 9e-3), z=(1e-3, 14e-3))
ACQUISITIONS = {
    "elements": fwi.Acquisition.single_elements(PROBE, [3e5, 5e5]),
    "plane waves": fwi.Acquisition.plane_waves(PROBE, [3e5, 5e5], np.linspace(-0.9, 0.9, 15), 1540),
}
SCENE = scans.point_scene([(-2e-3, 6e-3), (2.5e-3, 10e-3), (1e-3, 15e-3)], angles=(-0.2, 0.02, 0.15))


def echoes_of(points, acquisition=ACQUISITIONS["elements"]):
    """Born data of points at (x, z)."""
    x, z = np.transpose(points)
    paths = np.hypot(PROBE.positions[:, :1].numpy() - x, z)
    waves = torch.from_numpy(hankel2(0, 2 * np.pi * acquisition.frequencies.numpy()[:, None, None] / 1540 * paths))
    data = acquisition.weights() @ waves @ waves.mT
    return fwi.Measurement(data.cfloat(), acquisition, fwi.Background(1540), DOMAIN)


@pytest.mark.parametrize("acquisition", ACQUISITIONS.values(), ids=ACQUISITIONS)
@pytest.mark.parametrize("places", [[(1, 3, 7)], [(0, 0, 0), (1, 0, 0), (1, 0, 1)]])
def test_wild_entries_of_spectra_are_masked_and_named(acquisition, places):
    sound = echoes_of([(1e-3, 6e-3), (-3e-3, 9e-3)], acquisition)
    data = sound.data.clone()
    for place in places:
        data[place] = 30 * data.abs().median()
    with pytest.warns(fwi.FwiWarning, match=r"masked outliers.*\[{}, {}, {}\]".format(*places[0])):
        mended = replace(sound, data=data)
    assert (~mended.mask).nonzero().tolist() == [list(place) for place in places]
    assert torch.equal(mended.data, sound.data * mended.mask)


def test_an_echo_from_right_under_an_element_and_crosstalk_are_not_wild():
    near = echoes_of([(float(PROBE.positions[5, 0]), 0.05e-3)])
    assert near.mask is None
    assert replace(near, data=near.data + 1e3 * torch.eye(24)).mask is None


@pytest.mark.parametrize("iq", [False, True])
def test_a_spike_in_a_trace_is_silenced_and_named(tmp_path, iq):
    sound = read_file(scans.write_mat5(tmp_path / "scan.mat", scans.must_variables(SCENE, iq)), Options())
    samples = sound.samples.copy()
    samples[1, 5, [0, 300]] = 4700
    with pytest.warns(fwi.FwiWarning, match=r"masked outliers.*\[1, 5, 0\], \[1, 5, 300\] \("):
        mended = Echoes.of(replace(sound, samples=samples))
    assert np.allclose(mended.recording.samples, Echoes.of(sound).recording.samples, atol=1e-3)
    samples[1, 5] = 100 * sound.samples[1, 5]  # a loud echo is no spike
    assert np.allclose(Echoes.of(replace(sound, samples=samples)).recording.samples[1, 5], samples[1, 5], atol=0.01)


@pytest.mark.parametrize("acquisition", ACQUISITIONS.values(), ids=ACQUISITIONS)
@pytest.mark.parametrize("points", [[(1e-3, 6e-3)], [(x, 4e-3) for x in np.arange(-9e-3, 9e-3, 5e-4)]], ids=len)
def test_conjugate_spectra_are_refused_with_the_key_that_mends_them(tmp_path, acquisition, points):
    sound = echoes_of(points, acquisition)
    fwi.save_measurement(path := tmp_path / "scan.npz", replace(sound, data=sound.data.conj().resolve_conj()))
    with pytest.raises(fwi.InputError, match=r"other time convention.*data\.conjugate=true"):
        check_inversion(fwi.load(path))
    mended = fwi.load(path, {"conjugate": True})
    assert torch.equal(mended.data, sound.data)
    assert check_inversion(mended).choice.startswith("The waveform fit")
    assert check_inversion(fwi.load(path), "waveform").choice.startswith("The waveform fit")
    mended.data.conj_physical_()  # having passed once vouches for nothing
    with pytest.raises(fwi.InputError, match="other time convention"):
        check_inversion(mended)


@pytest.mark.parametrize("point", [(1e-3, 40e-3), (30e-3, 5e-3)])
def test_echoes_from_outside_the_domain_are_not_blamed_on_the_convention(point):
    assert check_inversion(echoes_of([point])).choice.startswith("The waveform fit")


def test_conjugate_iq_is_named_with_the_key_that_mends_it(tmp_path):
    variables = scans.must_variables(SCENE, iq=True)
    sound = read_file(scans.write_mat5(tmp_path / "sound.mat", variables), Options())
    path = scans.write_mat5(tmp_path / "scan.mat", variables | {"IQ": variables["IQ"].conj()})
    assert header_advice(read_file(path, Options()), 1540, search=False).endswith("data.conjugate=true")
    assert np.array_equal(read_file(path, Options.parse({"conjugate": "true"})).samples, sound.samples)
    assert header_advice(sound, 1540, search=False) is None


def test_conjugate_analytic_samples_are_named_and_real_ones_take_no_such_key(tmp_path):
    keys = {"axes": ["receiver", "time"], "sampling_frequency": SCENE.rate, "pitch": 0.3e-3, "tx_angles": 0}
    keys["element_width"], analytic = SCENE.width, SCENE.signal(SCENE.start + SCENE.elapsed[None])[0]
    path = scans.write_mat5(tmp_path / "scan.mat", {"p": analytic.conj()})
    with pytest.raises(fwi.InputError, match=r"only negative frequencies.*data\.conjugate=true"):
        read_file(path, Options.parse(keys))
    keys = Options.parse(keys | {"conjugate": True})
    assert np.allclose(read_file(path, keys).samples, analytic, atol=1e-6)
    with pytest.raises(fwi.InputError, match=r"data\.conjugate applies to IQ"):
        read_file(scans.write_mat5(path, {"p": analytic.real}), keys)


def test_a_narrow_moving_aperture_is_named_and_more_steps_are_not_advised():
    scan, index = small_scans.single_elements(), np.arange(56)
    scan = replace(scan, samples=scan.samples[..., : scan.samples.shape[-1] // 2])
    narrow, wide = (
        small_scans.measured(replace(scan, samples=scan.samples * (abs(index[:, None] - index) < reach)[..., None]))
        for reach in (12, 24)
    )
    with pytest.warns(fwi.FwiWarning, match="only 23 of 56 receivers"):
        assert len(fwi.invert(narrow, fwi.Method(tomography_steps=1, admm_iterations=5)).warnings) == 1
    assert check_inversion(wide).doubts == []
