import re
from pathlib import Path

import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from fwi_torch.app import cli, figure
from fwi_torch.app.configuration import compose_config

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = {"invert": "invert", "simulate": "simulate", "train": "train_prior", "all": "invert"}


def test_a_sweep_outlives_a_failing_job_and_ends_with_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(figure, "draw_result", lambda empty, *_: empty)
    keys = [
        "+scenario=tiny",
        "method=basic",
        "method.steps=1,0,2",
        f"output_dir={tmp_path}/a, b",
        f"cache_dir={tmp_path}",
    ]
    with pytest.raises(SystemExit, match="1"):
        cli.invert(["-m", *keys])
    assert "1 of the sweep's jobs failed" in capsys.readouterr().err
    header, one, none, two = (line.split("\t") for line in (tmp_path / "a, b" / "sweep.tsv").read_text().splitlines())
    assert [row[1] for row in (one, none, two)] == [f"method.steps={steps}" for steps in (1, 0, 2)]
    assert "method.steps is 0" in none[-1]
    assert float(two[header.index("misfit")]) < float(one[header.index("misfit")])
    log = EventAccumulator(str(tmp_path / "a, b" / "2" / "tensorboard")).Reload()
    assert b"method.steps" in log.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    with pytest.raises(SystemExit):
        cli.invert(["-m", *keys])
    assert "already holds a sweep" in capsys.readouterr().err


def documented_defaults():
    """(page, command, key, value) of every table's row that states a plain default for a key of the configs."""
    for page, group in (("configs", ""), ("method", "method."), ("tomography", "")):
        header = []
        for line in (DOCS / f"{page}.md").read_text(encoding="utf-8").split("## Scenarios\n")[0].splitlines():
            cells = [cell.strip() for cell in line.strip("|").split("|")]
            header = cells if cells[0] == "Key" else header if line.startswith("|") else []
            if "Default" in header and (keys := re.findall(r"`([\w.]+)`", cells[0])):
                values = cells[header.index("Default")].replace("`", "").split(" and ")
                command = COMMANDS[cells[1].split(",")[0]] if "Commands" in header else "invert"
                for key, value in zip(keys, values, strict=True) if len(keys) == len(values) else ():
                    if re.fullmatch(r"[\w.]+", value) and key not in ("data", "method", "prior"):
                        yield page, command, group + key, yaml.safe_load(value)


def test_every_documented_default_is_the_configs():
    rows, configs = list(documented_defaults()), {name: compose_config(name, []) for name in set(COMMANDS.values())}
    for page, command, key, value in rows:
        found = configs[command]
        for part in key.split("."):
            found = found[part]
        assert found == value, f"docs/{page}.md gives {key} as {value}"
    assert {f"method.{key}" for key in configs["invert"]["method"]} <= {key for _, _, key, _ in rows}
    assert ("configs", "train_prior", "steps", configs["train_prior"]["steps"]) in rows
