import subprocess
import sys

import pytest

from fwi_torch.app.configuration import compose_config
from fwi_torch.app.scenario import Scenario
from fwi_torch.core.config_folder import config_folder
from fwi_torch.phantoms import from_mapping

SCENARIOS = sorted(path.stem for path in (config_folder() / "scenario").glob("*.yaml"))


def scenario(*arguments, config_dir=None):
    return from_mapping(Scenario, compose_config("simulate", arguments, config_dir)["scenario"], "scenario")


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_draws_its_targets(name):
    chosen = scenario(f"+scenario={name}")
    phantom = chosen.phantom()
    truth = phantom.draw(0.125e-3)
    means = [float(truth.speed[truth.targets == label].mean()) for label in range(1, int(truth.targets.max()) + 1)]
    assert means == pytest.approx([lesion.speed for lesion in phantom.lesions], abs=10)
    assert means
    assert (chosen.blank_measurement().initial_speed is not None) == (name == "muscle_cyst")


def test_the_reference_acquisition():
    acquisition = scenario("+scenario=solid_cyst").blank_measurement().acquisition
    assert acquisition.shape == (15, 60, 64)
    assert acquisition.frequencies[:2].tolist() == pytest.approx([0.2e6, 0.4e6])
    assert float(acquisition.delays[0, 0]) == pytest.approx(31.5 * 0.78e-3 * 3**0.5 / 2 / 1540)


def test_keys_of_a_scenario_can_be_changed_and_added():
    changed = scenario("scenario=tiny", "scenario.shapes.0.speed=1480", "+scenario.shapes.0.rotation=30")
    assert (changed.shapes[0].speed, changed.shapes[0].rotation) == (1480, 30)
    first, second = (scenario("+scenario=random", f"scenario.seed={seed}").phantom() for seed in (1, 2))
    assert first.shapes != second.shapes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_scenario_builds_on_a_shipped_one(tmp_path, encoding):
    path = tmp_path / "my scénario, v2.yaml"
    path.write_text("# 5 µm\r\ndefaults: [tiny, _self_]\r\nnoise: 1e-1\r\n", encoding=encoding)
    own = scenario(f"+scenario={path}")
    assert (own.noise, own.probe.elements) == (0.1, 16)


def test_a_users_config_folder_is_searched(tmp_path):
    folder = tmp_path / "my configs"
    (folder / "scenario").mkdir(parents=True)
    (folder / "scenario" / "noisy.yaml").write_text("defaults: [tiny, _self_]\nnoise: 0.3\n")
    assert scenario("+scenario=noisy", config_dir=str(folder)).noise == 0.3


@pytest.mark.parametrize("name", ["scan 1, left.npz", "données (é)=[2].npz", "it's.npz", "2024", "a\\b.npz"])
def test_paths_are_taken_as_typed(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    config = compose_config("inspect", [f"data.path={name}", f'output_dir="{name}"'])
    assert config["data"]["path"] == config["output_dir"] == str(tmp_path / name)


def test_a_path_is_resolved_before_it_is_made_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SCANS", str(tmp_path / "far"))
    (tmp_path / "${a}.npz").touch()
    (tmp_path / "far").mkdir()
    (tmp_path / "far" / "mine.yaml").write_text("defaults: [default, _self_]\nsteps: 7\n")
    keys = ["output_dir=${oc.env:SCANS}/run", "cache_dir=by_${device}", "data.path=${a}.npz"]
    config = compose_config("invert", [*keys, "method=${oc.env:SCANS}/mine.yaml"])
    found = config["output_dir"], config["cache_dir"], config["data"]["path"]
    assert found == tuple(str(tmp_path / name) for name in ("far/run", "by_auto", "${a}.npz"))
    assert config["method"]["steps"] == 7


def test_help_lists_the_scenarios_without_loading_anything_heavy():
    program = (
        "import sys; from fwi_torch.app.cli import invert\n"
        "try: invert(['--help'])\n"
        "finally: print({'torch', 'matplotlib', 'tensorboard', 'hydra'} & set(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert all(name in output for name in SCENARIOS)
    assert output.endswith("set()\n")
