"""`fwi-inspect` notices a wrong header from the echoes, and names keys that put it right."""

import numpy as np
import pytest
import synthetic_scans as scans
import yaml

from fwi_torch.app import inspection
from fwi_torch.errors import FwiWarning, InputError
from fwi_torch.io.assembly import assemble
from fwi_torch.io.header_check import better_header
from fwi_torch.io.loading import read_file, read_unchecked
from fwi_torch.io.options import Options
from fwi_torch.recording import focus, subaperture

SCENE = scans.point_scene([(-2e-3, 6e-3), (2.5e-3, 10e-3), (1e-3, 15e-3)], angles=(-0.2, 0.02, 0.15))


def write(tmp_path, scene=SCENE, **fields):
    variables = scans.must_variables(scene)
    variables["param"] = {name: value for name, value in (variables["param"] | fields).items() if value is not None}
    return scans.write_mat5(tmp_path / "scan.mat", variables)


def advice_for(path, keys=None, search=False):
    scan = read_unchecked(path, Options.parse(keys))
    return better_header(scan, assemble(scan), [1540.0], search)


def keys_in(advice):
    settings = (word.split("=") for word in advice.split(", or with")[0].split() if "=" in word)
    return {key.removeprefix("data."): yaml.safe_load(value) for key, value in settings}


@pytest.mark.parametrize(
    ("fields", "given", "named"),
    [
        ({"TXdelay": None, "TXangle": -SCENE.angles}, {}, {"tx_angles"}),
        ({"TXdelay": (SCENE.delays - SCENE.first_firing[:, None])[:, ::-1]}, {}, {"tx_angles", "time_zero"}),
        ({"TXdelay": None, "TXangle": SCENE.angles}, {"time_zero": "origin"}, {"time_zero"}),
        ({"pitch": 0.3, "kerf": 0.03}, {}, {"pitch", "element_width"}),
        ({"pitch": 0.3 / 0.385, "kerf": None, "width": 0.27e-3}, {}, {"pitch"}),
        ({"pitch": 0.45e-3, "kerf": 0.18e-3}, {}, {"pitch"}),
        ({"t0": SCENE.start + 7e-6}, {}, {"start_time"}),
    ],
    ids=["sign", "mirrored delays", "time zero", "mm", "wavelengths", "another pitch", "start"],
)
def test_the_advice_restores_the_header(tmp_path, fields, given, named):
    right, path = read_file(write(tmp_path), Options()), write(tmp_path, **fields)
    keys = keys_in(advice_for(path, given, search="t0" in fields or fields.get("pitch") == 0.45e-3))
    assert set(keys) == named
    found = read_file(path, Options.parse(given | keys))
    assert np.allclose(found.delays, right.delays, atol=1e-10)
    assert np.allclose(found.positions, right.positions, rtol=0.02)
    assert np.allclose(found.start_times, right.start_times, atol=0.5e-6)
    assert found.probe.width == pytest.approx(right.probe.width)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_wide_probe_is_judged_on_the_elements_above_its_echoes(tmp_path, monkeypatch, sign):
    scene = scans.point_scene([(-9e-3, 6e-3), (-5e-3, 10e-3), (-6e-3, 15e-3)], elements=96, angles=SCENE.angles)
    variables, judged, distances = scans.must_variables(scene), [], focus.distances
    variables["RF"] *= np.exp(-(((scene.x + 7e-3) / 8e-3) ** 2))[:, None]  # echoes fade to the sides
    variables["param"]["TXdelay"] = variables["param"]["TXdelay"][:, ::sign]
    monkeypatch.setattr(subaperture, "MOST_ELEMENTS", 24)
    monkeypatch.setattr(focus, "distances", lambda own, points: judged.append(own.probe) or distances(own, points))
    advice = advice_for(scans.write_mat5(tmp_path / "scan.mat", variables))
    assert {len(probe) for probe in judged} == {24}
    assert advice is None if sign == 1 else keys_in(advice)["tx_angles"] == pytest.approx(scene.angles)


@pytest.mark.parametrize("sign", [1, -1])
def test_other_transmits_are_tried_only_if_the_stated_ones_disagree(tmp_path, monkeypatch, sign):
    random = np.random.default_rng(0)
    scene = scans.point_scene(random.uniform((-5e-3, 4e-3), (5e-3, 18e-3), (60, 2)), angles=SCENE.angles)
    judged, judge = [], focus.FocusMeter.__call__
    monkeypatch.setattr(focus.FocusMeter, "__call__", lambda *given: judged.append(given) or judge(*given))
    advice = advice_for(write(tmp_path, scene, TXdelay=None, TXangle=sign * scene.angles))
    assert (advice is None, len(judged) == 1) == (sign == 1, sign == 1)


@pytest.mark.parametrize("echoes", ["points", "noise", "plate"])
def test_a_right_header_draws_no_advice(tmp_path, echoes):
    variables = scans.must_variables(SCENE)
    if echoes == "noise":
        variables["RF"] = np.random.default_rng(0).normal(size=variables["RF"].shape)
    if echoes == "plate":
        times = variables["param"]["TXdelay"] + (2 * 9e-3 / SCENE.speed * np.cos(SCENE.angles))[:, None]
        variables["RF"] = scans.gaussian_pulse(SCENE.start + SCENE.elapsed - times[..., None], SCENE.center).real.T
    assert advice_for(scans.write_mat5(tmp_path / "scan.mat", variables), search=True) is None


def test_the_command_gives_the_advice(tmp_path, monkeypatch):
    monkeypatch.setattr(inspection, "draw_recording", lambda *_: None)
    with pytest.raises(InputError, match=r"looks like mm.*data\.pitch=0\.0003 data\.element_width=0\.00027"):
        inspection.inspect_data(write(tmp_path, pitch=0.3, kerf=0.03), None, tmp_path)
    with pytest.warns(FwiWarning, match=r"header seems wrong.*data\.tx_angles=\[-0\.2,0\.02,0\.15\]"):
        metrics = inspection.inspect_data(write(tmp_path, TXdelay=None, TXangle=-SCENE.angles), None, tmp_path)
    assert "data.tx_angles" in metrics["header_advice"]
