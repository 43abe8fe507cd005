"""A stand-in for the inversion, for tests of what the commands do round it."""

import json
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path

import pytest
import torch

from fwi_torch.app import figure
from fwi_torch.core.grid import Grid
from fwi_torch.errors import FwiWarning
from fwi_torch.pipeline import Pipeline
from fwi_torch.result import Result
from fwi_torch.stage import StepReport


@dataclass
class ScriptedInversion:
    """Takes `steps` steps that each add 1 m/s, and then raises `ending` if there is one."""

    steps: int = 2
    ending: BaseException | None = None
    calls: list = field(default_factory=list)

    def __call__(self, pipeline, callbacks, checkpoint):
        self.calls.append(pipeline.description | {"resumed": checkpoint.exists()})
        grid = Grid.covering(pipeline.first.grid.domain, 1e-3)
        ones = torch.ones(grid.shape)
        self.maps = Result(grid, 1540 * ones, ones, ones, 0.5, pipeline.first.frequencies, torch.ones(1, 1))
        for step in range(1, self.steps + 1):
            warnings.warn("the band\nis narrow", FwiWarning, stacklevel=1)
            self.maps = replace(self.maps, speed=self.maps.speed + 1)
            checkpoint.write_bytes(b"state")
            for callback in callbacks:
                callback(StepReport(step, step / 4, {1e6: 0.5}, {}, self.maps))
        if self.ending is not None:
            raise self.ending
        return self.maps


def script_inversion(monkeypatch):
    inversion = ScriptedInversion()
    monkeypatch.setattr(Pipeline, "run", lambda *arguments: inversion(*arguments))
    monkeypatch.setattr(figure, "draw_result", lambda empty, *_: empty)  # a second saved in each test
    return inversion


def failure(command, arguments, capsys, code=1):
    """The last line on stderr of a command that must fail."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        command(arguments)
    assert stop.value.code == code
    return capsys.readouterr().err.splitlines()[-1]


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())
