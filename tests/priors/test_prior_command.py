"""`prior=custom` on the command line."""

import json
from pathlib import Path

import pytest
import torch
from prior_cases import QUICK, Ball, blurring_convolution, faster_only, lesion

import fwi_torch as fwi
from fwi_torch.app import cli, figure
from fwi_torch.app.configuration import compose_config
from fwi_torch.app.prior_config import build_prior

RUN = [
    "data.path=lesion.npz",
    "output_dir=run",
    "device=cpu",
    *(f"method.{key}={getattr(QUICK, key)}" for key in ("region_attempts", "admm_iterations", "cells_per_wavelength")),
]
CONVOLUTION = [
    "prior=custom",
    "prior.model._target_=torch.nn.Conv2d",
    *(f"+prior.model.{pair}" for pair in ("in_channels=1", "out_channels=1", "kernel_size=3", "padding=1")),
    "+prior.model.bias=false",
]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    monkeypatch.setattr(figure, "draw_result", lambda empty, *_: empty)  # the picture takes longer than the run
    fwi.save_measurement("lesion.npz", lesion(2)[1])


def priors_of(*arguments):
    return build_prior(compose_config("invert", arguments)["prior"])


def last_error(arguments, capsys):
    with pytest.raises(SystemExit) as stop:
        cli.invert(arguments)
    assert stop.value.code == 1
    return capsys.readouterr().err.splitlines()[-1]


def test_the_command_gives_what_the_same_network_gives_in_python():
    model = blurring_convolution(2)
    torch.save(model.state_dict(), "weights.pt")
    cli.invert([*RUN, *CONVOLUTION, "prior.weights=weights.pt"])
    expected = fwi.invert(lesion(2)[1], QUICK, model)
    torch.testing.assert_close(fwi.Result.load("run/result.npz").speed, expected.speed, rtol=0, atol=0.1)


def test_a_failing_network_is_named_and_leaves_an_unfinished_result(capsys):
    torch.save({"weight": torch.full((1, 1, 3, 3), torch.nan)}, "weights.pt")
    assert "Denoiser(Conv2d) returned NaN" in last_error([*RUN, *CONVOLUTION, "prior.weights=weights.pt"], capsys)
    assert json.loads(Path("run/metrics.json").read_text())["finished"] is False
    assert fwi.Result.load("run/result.npz").speed.isfinite().all()


class LeavesAMark:
    def __reduce__(self):
        return Path.touch, (Path("mark"),)


def test_a_pickle_is_refused_without_being_run(capsys):
    torch.save({"weight": LeavesAMark()}, "weights.pt")
    assert "is not plain tensors" in last_error([*RUN, *CONVOLUTION, "prior.weights=weights.pt"], capsys)
    assert not Path("mark").exists()
    assert not Path("run").exists()


@pytest.mark.parametrize("stored", [{"other": torch.ones(1)}, {"weight": torch.ones(2)}, torch.ones(1)])
def test_weights_of_another_model_are_refused(stored):
    torch.save(stored, "weights.pt")
    with pytest.raises(fwi.InputError, match="does not fit"):
        priors_of(*CONVOLUTION, "prior.weights=weights.pt")


def test_weights_may_lie_under_a_training_checkpoints_state_dict():
    model = blurring_convolution(2)
    torch.save({"epoch": 3, "state_dict": model.state_dict()}, "weights.pt")
    torch.testing.assert_close(priors_of(*CONVOLUTION, "prior.weights=weights.pt")[0].model.weight, model.weight)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["prior=custom"], "_target_ is not set"),
        (["prior=custom", "prior.model=torch.nn.Identity"], "_target_ is not set"),
        (["prior=custom", "prior.model._target_=torch.nn.Conv2d"], "could not be made.*in_channels"),
        (["prior=custom", "prior.model._target_=torch.nn.Nothing"], "could not be made from torch.nn.Nothing"),
        ([*CONVOLUTION, "prior.kind=sampler"], "prior.kind"),
        ([*CONVOLUTION, "prior.weights=absent.pt"], "does not exist"),
        ([*CONVOLUTION, "prior.offset=half"], "prior.offset"),
        ([*CONVOLUTION, "+prior.strenght=2"], "prior.strenght is not a key"),
        (["+prior.weights=weights.pt"], "_target_ is not set"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(fwi.InputError, match=message):
        priors_of(*arguments)


def test_a_function_joins_tv_with_its_settings():
    target = ["prior=custom", "prior.model._target_=prior_cases.faster_only", "+prior.model._partial_=true"]
    settings = ["prior.scale=400", "prior.offset=0.5", "prior.strength=2", "prior.blend=1"]
    tv, prior = priors_of(*target, "prior.tv=true", *settings)
    assert (tv, prior.name, prior.model.func) == ("tv", "Denoiser(faster_only)", faster_only)
    assert (prior.scale, prior.offset, prior.stiffness, prior.blend) == (400, 0.5, 0.25, 1)


def test_a_short_file_makes_the_same_random_generator_every_time():
    Path("ball.yaml").write_text("kind: generator\nmodel: {_target_: prior_cases.Ball, ndim: 2}\n")
    (first,) = priors_of("prior=ball.yaml")
    torch.manual_seed(1)
    (second,) = priors_of("prior=ball.yaml")
    assert isinstance(first, fwi.Generator)
    assert isinstance(first.model, Ball)
    assert first.model.height == second.model.height
