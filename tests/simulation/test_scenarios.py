"""Scenarios and fwi-simulate offer what `simulate_scan` does."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import fwi_torch as fwi
from fwi_torch.app import cli, scenario_cache
from fwi_torch.app.configuration import compose_config
from fwi_torch.app.scenario import Scenario
from fwi_torch.core.config_folder import config_folder
from fwi_torch.phantoms import Phantom, from_mapping

SMALL = """defaults: [thyroid, _self_]
probe: {elements: 16}
angles: [-8, 0, 3]
frequencies: {first: 1.5e+6, last: 3.0e+6}
domain: {x: [-2.0e-3, 2.0e-3], z: [1.0e-3, 5.0e-3]}
shapes: []
"""
OWN = "+scenario=small.yaml"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    Path("small.yaml").write_text(SMALL)


def scenario(*arguments):
    return from_mapping(Scenario, compose_config("simulate", arguments)["scenario"], "scenario")


def small(**changes):
    """A scenario, without the time that Hydra takes."""
    keys = yaml.safe_load((config_folder() / "scenario/thyroid.yaml").read_text()) | {"angles": [0], "shapes": []}
    keys |= {"probe": {"elements": 8, "pitch": 3e-4, "width": 2.7e-4}, "domain": {"x": [-1e-3, 1e-3], "z": [0, 2e-3]}}
    return from_mapping(Scenario, keys | {"frequencies": {"first": 1e6, "last": 2e6, "count": 2}} | changes)


def simulated(name, *arguments):
    cli.simulate([*arguments, f"output_dir={name}"])
    return fwi.load(f"{name}/measurement.npz").echoes.recording


def test_a_list_of_angles_takes_the_place_of_a_span():
    for arguments in [OWN], ["+scenario=thyroid", "scenario.angles=[-8,0,3]"]:
        sines = scenario(*arguments).acquisition().delays.diff()[:, 0] * 1540 / 0.3e-3
        assert sines.asin().rad2deg().tolist() == pytest.approx([-8, 0, 3])


def test_echoes_pass_through_the_lens_of_any_phantom_at_any_band():
    keys = {"random": {"lesions": 1}, "speckle": 0, "frequencies": {"first": 9e6, "last": 11e6, "count": 2}}
    bare, under_lens = (
        chosen.simulated(None, torch.device("cpu"), lambda _: None).echoes
        for chosen in (small(**keys), small(**keys, lens_thickness=1e-3))
    )
    assert 9e6 < bare.center_frequency < 11e6
    assert np.abs(bare.recording.samples - under_lens.recording.samples).std() > 0.1


def test_a_files_or_a_scenarios_transmits_and_lens_scan_given_maps():
    keys = OWN, "scenario.angles=null", "+scenario.foci=[[0,4e-3],[1e-3,-5e-3]]", "+scenario.lens_thickness=1e-3"
    own, medium = simulated("own", *keys), fwi.load_medium("own/truth.npz")
    assert own.lens.thickness == 1e-3
    bright = torch.linspace(0, 1, medium.grid.size).reshape(medium.grid.shape)
    np.savez("maps.npz", speed=medium.speed, attenuation=0.5, echogenicity=bright, **medium.grid.axes)
    scan = fwi.simulate_scan(medium, scenario(*keys).acquisition(), echogenicity=bright, lens_thickness=1e-3)
    expected = fwi.load(scan).echoes.recording
    for name, source in {"a": (*keys, "noise=0"), "b": ("data.path=own/measurement.npz", "echoes=true")}.items():
        found = simulated(name, *source, "medium.path=maps.npz")
        np.testing.assert_allclose(found.samples, expected.samples, atol=1e-4)
        assert found.lens == own.lens


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"foci": [[0, 0.01]]}, "set angles to null"),
        ({"angles": []}, "angles are empty"),
        ({"angles": [100]}, "beyond 90"),
        ({"angles": None, "foci": [[0, 10]]}, "look like mm"),
        ({"aperture": 0.01}, "give foci"),
        ({"echoes": False, "lens_thickness": 1e-3}, "only echoes"),
    ],
)
def test_a_slip_in_the_transmits_is_named(changes, message):
    with pytest.raises(fwi.InputError, match=message):
        small(**changes).acquisition()


@pytest.mark.parametrize(
    ("command", "name"), [(cli.invert, "muscle_cyst"), (cli.invert, "thyroid"), (cli.simulate, "muscle_cyst")]
)
def test_a_huge_scenario_is_refused_before_it_is_drawn(command, name, monkeypatch, capsys):
    def draw(phantom, spacing, **_):
        assert fwi.Grid.covering(phantom.domain, spacing).size < 3e5
        return original(phantom, spacing, speckled=False)

    original = Phantom.draw
    monkeypatch.setattr(Phantom, "draw", draw)
    monkeypatch.setattr("fwi_torch.parallel.memory.memory_limit", lambda _: 2e9)
    size = "scenario.probe.elements=320", "scenario.domain.x=[-0.15,0.15]", "scenario.domain.z=[0.001,0.3]"
    with pytest.raises(SystemExit):
        command([f"+scenario={name}", *size, "output_dir=run"])
    assert "the problem needs about" in capsys.readouterr().err
    assert not Path("run").exists()


@pytest.mark.parametrize("echoes", [True, False])
def test_the_caches_key_covers_every_file_that_a_simulation_runs(echoes):
    chosen, ran = small(echoes=echoes), set()
    sys.setprofile(lambda frame, *_: ran.add(frame.f_code.co_filename))
    try:
        fwi.save_measurement("data.npz", chosen.simulated(chosen.truth(), torch.device("cpu"), lambda _: None))
    finally:
        sys.setprofile(None)
    package = Path(fwi.__file__).parent
    own = {path for path in map(Path, ran) if path.is_relative_to(package)}
    assert package / "app/scenario.py" in own
    assert own <= set(scenario_cache.sources())


def test_a_change_of_code_changes_the_key(tmp_path, monkeypatch):
    monkeypatch.setattr(scenario_cache, "sources", lambda: [tmp_path / "small.yaml"])
    chosen = small()
    before = scenario_cache._key(chosen, np.inf)
    Path("small.yaml").write_text(SMALL + "\n")
    assert scenario_cache._key(chosen, np.inf) != before
