"""What a user's prior is told and keeps through a whole run, and what the run does when it diverges."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import pytest
import torch
from prior_cases import QUICK, SPEED, Ball, blurring_convolution, error_share, faster_only, lesion

import fwi_torch as fwi
from fwi_torch import api
from fwi_torch.priors import damping

pytestmark = pytest.mark.filterwarnings("ignore::fwi_torch.errors.FwiWarning")
DOCS = Path(__file__).parents[2] / "docs"
LONG = replace(QUICK, admm_iterations=60, density=False, fit_background=False)
WIDENING = replace(QUICK, cells_per_wavelength=8.0)  # its mesh grows


def stopping_at(step):
    def stop(report):
        if report.step == step:
            raise KeyboardInterrupt

    return stop


class Witness(fwi.Prior):
    def __init__(self):
        self.seen = []

    def proximal(self, values, context):
        memory = context.memory
        memory["calls"] = memory.get("calls", torch.zeros(())) + 1
        memory["upper"] = memory.get("upper", torch.arange(values.shape[1])[:, None] < values[0] * 0 + 3)
        assert memory["upper"].shape == values.shape[1:]
        assert memory["upper"][0].all()
        assert not memory["upper"][-1].any()
        self.seen.append((int(memory["calls"]), context.progress, values.shape))
        return values.clamp_min(0)


@pytest.mark.parametrize("with_regions", [False, True])
def test_progress_and_memory_last_over_meshes_stages_and_a_resume(with_regions, tmp_path):
    def stop(report):
        if report.step >= 2 and priors[0].seen:
            raise KeyboardInterrupt

    method, priors = replace(WIDENING, region_attempts=int(with_regions)), [Witness()] + ["tv"] * with_regions
    with pytest.raises(KeyboardInterrupt):
        fwi.invert(lesion(2)[1], method, priors, checkpoint=tmp_path / "run.pt", callbacks=[stop])
    fwi.invert(lesion(2)[1], method, priors, checkpoint=tmp_path / "run.pt")
    calls, progress, shapes = zip(*priors[0].seen, strict=True)
    assert (len(set(shapes)) == 1) == with_regions  # after a search, a user's prior acts on the last mesh alone
    assert calls == tuple(range(1, len(calls) + 1))
    assert progress[-1] == 1
    assert all(0 <= later - earlier < 0.05 for earlier, later in pairwise((0, *progress)))


def test_a_resumed_run_goes_on_with_the_same_noise(tmp_path):
    def last_input(steps, checkpoint=None):
        seen, method = [], replace(QUICK, krylov_tolerance=1e-5)
        prior = fwi.Denoiser(lambda image: seen.append(image) or image / 2, noise=lambda progress: 30 * (1 - progress))
        with pytest.raises(KeyboardInterrupt):
            fwi.invert(lesion(2)[1], method, prior, checkpoint=checkpoint, callbacks=[stopping_at(steps)])
        return seen[-1]

    last_input(1, tmp_path / "run.pt")
    torch.testing.assert_close(last_input(2, tmp_path / "run.pt"), last_input(2), rtol=0, atol=0.05)


def test_a_denoiser_that_runs_away_is_damped(monkeypatch):
    def model(image):
        return 1.03 * image

    result = fwi.invert(lesion(2)[1], LONG, model)
    assert ["Denoiser(model) began to diverge" in warning for warning in result.warnings] == [True]
    assert error_share(result) < 1
    monkeypatch.setattr(damping, "STRIKES", torch.inf)
    monkeypatch.setattr("fwi_torch.best_map.UNEXPLAINED", torch.inf)
    assert error_share(result) < 0.5 * error_share(fwi.invert(lesion(2)[1], LONG, model))


@pytest.mark.parametrize("others", [[], ["tv"]], ids=["alone", "with_tv"])
@pytest.mark.parametrize("model", [faster_only, blurring_convolution(2)], ids=["projection", "blur"])
def test_a_non_expansive_denoiser_is_left_alone(model, others):
    assert not fwi.invert(lesion(2)[1], LONG, [model, *others]).warnings


class Spoiling(fwi.Prior):
    stiffness = 1e4

    def proximal(self, values, context):
        return values.clamp_min(0) if context.progress <= 0.5 else torch.full_like(values, -200)


def test_a_run_that_diverges_ends_on_its_best_map_also_when_resumed(tmp_path):
    reports, method = [], replace(LONG, admm_iterations=20)
    result = fwi.invert(lesion(2)[1], method, Spoiling(), checkpoint=tmp_path / "run.pt", callbacks=[reports.append])
    best = min(reports, key=lambda report: report.current.misfit)
    assert reports[-1].current.misfit > 2 * best.current.misfit
    assert f"diverged under the prior Spoiling, so this is the map of step {best.step}" in result.warnings[-1]
    assert torch.equal(result.speed, best.current.speed)
    assert torch.equal(fwi.invert(lesion(2)[1], method, Spoiling(), checkpoint=tmp_path / "run.pt").speed, result.speed)


def test_a_generators_parameters_come_back_and_draw_the_lesion(tmp_path):
    model = Ball(2)
    for _ in range(2):  # the second time from the finished checkpoint
        result = fwi.invert(lesion(2)[1], QUICK, fwi.Generator(model), checkpoint=tmp_path / "run.pt")
        assert result.parameters == {"height": pytest.approx(60, abs=10)}
    model.load_state_dict(result.parameters, strict=False)
    assert (SPEED + model()[0, 0] - lesion(2)[0].speed).abs().max() < 10


def test_the_parameters_of_two_generators_are_told_apart():
    method = replace(QUICK, admm_iterations=2, steps=1)
    result = fwi.invert(lesion(2)[1], method, [fwi.Generator(Ball(2)), faster_only, fwi.Generator(Ball(2))])
    assert list(result.parameters) == ["0.height", "1.height"]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("count", [0, 4])
def test_parameters_keep_their_names_shapes_and_types_in_a_file(suffix, count, tmp_path):
    tensors = [torch.randn(()), torch.randn(3).double(), torch.randn(1, 1, 2, 3), torch.randn(2, 1, dtype=torch.cfloat)]
    parameters = dict(zip(["height", "net.0.bias", "net.0.weight", "größe"][:count], tensors, strict=False))
    truth, ones = lesion(2)[0], torch.ones(1)
    maps = (truth.grid, truth.speed, truth.attenuation, torch.ones_like(truth.speed))
    result = fwi.Result(*maps, 0.1, ones, ones[None] + 0j, parameters=parameters)
    result.save(tmp_path / f"result{suffix}")
    result.save(tmp_path / "result.nc")  # which leaves them out
    torch.testing.assert_close(fwi.Result.load(tmp_path / f"result{suffix}").parameters, parameters, rtol=0, atol=0)


def run_page(name, scan, folder, monkeypatch):
    monkeypatch.chdir(folder)
    fwi.save_measurement(scan, lesion(2)[1])
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (DOCS / name).read_text(encoding="utf-8"), re.DOTALL)), names)
    return names


def test_the_page_on_priors_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(api, "load_method", lambda _: replace(QUICK, admm_iterations=5, steps=1))
    names = run_page("priors.md", "scan.npz", tmp_path, monkeypatch)
    assert names["model"]().max() > 10
    assert not names["result"].finished


def test_the_page_on_diffusion_improves_on_the_start(tmp_path, monkeypatch):
    names = run_page("diffusion.md", "measurement.npz", tmp_path, monkeypatch)
    assert max(error_share(names[name]) for name in ("annealed", "plain")) < 0.8
