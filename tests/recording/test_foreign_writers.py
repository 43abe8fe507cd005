"""Files that the formats' own libraries write put a point where it is. zea is heavy, so its tests need it installed."""

from dataclasses import replace

import h5py
import numpy as np
import pymust
import pytest
import pyuff_ustb as uff
import synthetic_scans as scans
import torch
from scipy.io import savemat
from test_scanner_formats import KEYS, POINT, SCENE, assert_exact

from fwi_torch.io.loading import load, read_file
from fwi_torch.io.options import Options
from fwi_torch.recording.beamforming import delay_and_sum
from fwi_torch.recording.echoes import Echoes

pytestmark = [
    pytest.mark.filterwarnings("ignore:the file gives no element width"),
    pytest.mark.filterwarnings("ignore:the probe is curved"),
]

TOLERANCE = 0.04e-3  # m from the truth, so that any two files agree within 0.1 mm


def assert_in_place(path, point=POINT):
    echoes, offsets = Echoes.of(read_file(path, Options())), np.linspace(-1.5e-3, 1.5e-3, 61)
    points = np.stack(np.meshgrid(point[0] + offsets, point[1] + offsets), -1).reshape(1, -1, 2)
    images = np.array(list(delay_and_sum(echoes, np.arange(len(echoes.usable)), points, [SCENE.speed])))[:, 0]
    power = np.abs(images.sum(0)) ** 2
    weights = np.maximum(power - 0.5 * power.max(), 0)
    assert np.linalg.norm(weights @ points[0] / weights.sum() - point) < TOLERANCE
    assert np.abs(images.sum(0)).max() > 0.9 * np.abs(images).sum(0).max(), "the transmits are out of phase"


def uff_point(xyz):
    point = uff.Point()
    point.xyz = np.asarray(xyz, float)
    return point


def write_with_pyuff(path, probe, waves, data, modulation=0.0):
    uff.ChannelData(
        sampling_frequency=SCENE.rate,
        initial_time=SCENE.start,
        sound_speed=SCENE.speed,
        modulation_frequency=modulation,
        sequence=waves if len(waves) > 1 else waves[0],
        probe=probe,
        data=data.T,
    ).write(str(path), "channel_data", ignore_missing_compulsory_fields=True)
    return path


@pytest.mark.parametrize(("angles", "iq"), [(SCENE.angles, False), (SCENE.angles, True), ([0.1], False)])
def test_pyuffs_plane_waves(tmp_path, angles, iq):
    scene = scans.point_scene([POINT], angles=angles)
    probe = uff.LinearArray(N=len(scene.x), pitch=0.3e-3, element_width=scene.width)
    waves = [
        uff.Wave(wavefront=uff.Wavefront.plane, source=uff.Point(distance=1.0, azimuth=float(angle)), probe=probe)
        for angle in angles
    ]
    data = scene.traces(scene.start, scene.start if iq else None)
    assert_exact(load(write_with_pyuff(tmp_path / "scan.uff", probe, waves, data, scene.center * iq), KEYS), scene)


@pytest.mark.parametrize("kind", ["element", "between elements", "diverging", "focused", "convex element"])
def test_pyuffs_spherical_waves_are_timed_as_ustb_beamforms_them(tmp_path, kind):
    """Each has an `origin` of its own, as USTB's importers give it."""
    sizes = {"N": len(SCENE.x), "pitch": 0.3e-3, "element_width": SCENE.width}
    probe = uff.CurvilinearArray(radius=15e-3, **sizes) if "convex" in kind else uff.LinearArray(**sizes)
    offset = {"between elements": [0.15e-3, 0, 0], "diverging": [0, 0, -8e-3], "focused": [0, 0, 2e-3]}.get(kind, 0)
    origins, target = probe.xyz[[3, 14, 20]], np.array([POINT[0], 0, POINT[1]])
    sources = origins + offset
    paths = np.linalg.norm(sources - target, axis=1) + np.copysign(np.linalg.norm(sources, axis=1), sources[:, 2])
    times = np.add.outer(paths, np.linalg.norm(probe.xyz - target, axis=1)) / SCENE.speed
    data = scans.gaussian_pulse(SCENE.start + SCENE.elapsed - times[..., None], SCENE.center).real
    waves = [uff.Wave(source=uff_point(s), origin=uff_point(o)) for s, o in zip(sources, origins, strict=True)]
    assert_in_place(write_with_pyuff(tmp_path / "scan.uff", probe, waves, data))


@pytest.mark.parametrize("kind", ["RF", "IQ", "convex", "receive delays"])
def test_pymusts_simulation(tmp_path, kind):
    """PyMUST's own physics, in the variables that a loop over its functions leaves."""
    param = pymust.utils.Param(fc=4e6, pitch=0.3e-3, width=0.27e-3, Nelements=24, bandwidth=70, fs=16e6, c=1540)
    param.radius = 30e-3 if kind == "convex" else np.inf
    if kind == "receive delays":
        param.RXdelay = np.linspace(0, 1e-6, 24)[None]
    # The second scatterer is silent, and lengthens the record.
    x, z, strengths = np.array([[POINT[0], 0]]), np.array([[POINT[1], 14e-3]]), np.array([[1.0, 0]])
    delays, records = [], np.empty(3, object)
    for i, angle in enumerate(SCENE.angles):
        delays.append(pymust.txdelay(param, angle))
        rf = pymust.simus(x, z, strengths, delays[-1], param)[0]
        records[i] = pymust.rf2iq(rf, param) if kind == "IQ" else rf
    fields = {name: value for name, value in param.items() if value is not None}
    savemat(tmp_path / "scan.mat", {"signals": records, "param": fields, "delays": np.concatenate(delays)})
    assert_in_place(tmp_path / "scan.mat")


def whole_workspace(scene, iq):
    """With pulse inversion, a time gain, and all else that zea's converter asks for."""
    variables = scans.verasonics_variables(scene, iq)
    trans, wavelength = variables["Trans"], 1e3 * scene.speed / scene.center
    trans |= {name: trans[name] / wavelength for name in ("ElementPos", "elementWidth", "lensCorrection")}
    trans |= {"units": "wavelengths", "name": "L11-4v"}
    pulse = scans.gaussian_pulse(np.arange(400) / 250e6 - variables["TW"]["peak"] / scene.center, scene.center).real
    variables["TW"] = [
        variables["TW"]
        | {"type": "parametric", "Parameters": np.array([[4, 0.67, 2, sign]])}
        | dict.fromkeys(("Wvfm1Wy", "Wvfm2Wy"), sign * pulse)
        for sign in (1, -1)
    ]
    for i, tx in enumerate(variables["TX"]):
        tx |= {"waveform": 1 + i % 2, "Steer": np.zeros((1, 2)), "focus": 0.0, "Origin": np.zeros((1, 3))}
        tx |= {name: tx[name][None] for name in ("Delay", "Apod")}
    buffer = variables["RcvData"][0]
    buffer[len(buffer) // 3 : 2 * len(buffer) // 3] *= -1
    return variables | {
        "RcvData": [np.round(20000 * buffer).astype(np.int16)],
        "Receive": [receive | {"demodFrequency": scene.center / 1e6} for receive in variables["Receive"]],
        "Event": [event | {"info": "event", "seqControl": 1} for event in variables["Event"]],
        "SeqControl": 2 * [{"command": "timeToNextAcq", "argument": 100}],
        "Resource": variables["Resource"] | {"RcvBuffer": {"numFrames": 2, "lastFrame": 2}},
        "TGC": {"Waveform": np.linspace(100, 1000, 512)[None]},
        "save_raw_version": 1.0,
    }


@pytest.mark.parametrize("iq", [False, True], ids=["NS200BW", "BS100BW"])
def test_zeas_conversion_of_a_workspace_with_a_lens(tmp_path, monkeypatch, iq):
    converter = pytest.importorskip("zea.data.convert.verasonics")
    scene = replace(SCENE, rate=4e6, count=80) if iq else SCENE
    paths = scans.write_mat73(tmp_path / "scan.mat", whole_workspace(scene, iq)), tmp_path / "scan.hdf5"
    with converter.VerasonicsFile(paths[0]) as file, monkeypatch.context() as patch:
        # The converter knows references by their fill value, which h5py cannot write.
        null = property(lambda dataset: h5py.Reference() if h5py.check_ref_dtype(dataset.dtype) else 0)
        patch.setattr(h5py.Dataset, "fillvalue", null)
        file.to_zea(paths[1])
    for path in paths:
        assert_in_place(path)
    original, converted = (load(path, KEYS) for path in paths)
    assert np.allclose(converted.acquisition.weights(), original.acquisition.weights(), atol=1e-4)
    # The waveform gives the pulse's peak to a sample or two. A phase that all traces share is part of the pulse.
    ratios = (converted.data / original.data).flatten(1)
    assert (ratios / ratios[:, :1].sgn() - 1).abs().max() < 0.01


def test_zeas_own_file_with_a_lens(tmp_path):
    zea, lenses = (pytest.importorskip(name) for name in ("zea", "zea.beamform.lens_correction"))
    places = (torch.tensor(values, dtype=torch.float32) for values in (SCENE.positions, [[POINT[0], 0, POINT[1]]]))
    ways = lenses.compute_lens_corrected_travel_times(*places, 0.6e-3, 1000.0, SCENE.speed, n_iter=5).numpy()[0]
    data = scans.gaussian_pulse(SCENE.elapsed[:, None] - ways.min() - ways, SCENE.center).real
    scan = {"sampling_frequency": SCENE.rate, "sound_speed": SCENE.speed, "transmit_origins": np.zeros((1, 3))}
    scan |= dict.fromkeys(("center_frequency", "demodulation_frequency"), SCENE.center)
    scan |= dict.fromkeys(("initial_times", "focus_distances", "polar_angles"), np.zeros(1))
    scan |= {"t0_delays": np.zeros((1, 24)), "tx_apodizations": np.ones((1, 24))}
    probe = {"probe_geometry": SCENE.positions, "lens_thickness": 0.6e-3, "lens_sound_speed": 1000.0}
    zea.File.create(
        tmp_path / "scan.hdf5", data={"raw_data": np.float32(data[None, None, ..., None])}, scan=scan, probe=probe
    )
    assert_in_place(tmp_path / "scan.hdf5")


@pytest.mark.parametrize("iq", [False, True], ids=["RF", "IQ"])
def test_zeas_conversion_of_picmus(tmp_path, iq):
    converter = pytest.importorskip("zea.data.convert.picmus")
    scene = replace(SCENE, start=0.0)  # as in the challenge's files; the converter drops any other
    converter.convert(scans.write_picmus(tmp_path / "picmus.hdf5", scene, iq), tmp_path / "scan.hdf5")
    assert_exact(load(tmp_path / "scan.hdf5", KEYS), scene)
