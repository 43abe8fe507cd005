"""Priors, checkpoints, files, outlines and the command work for tomography as for the waveform fit."""

import json
from dataclasses import replace

import numpy as np
import pytest
import small_scans as scans
import torch
from scipy.io import savemat
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.app import cli
from fwi_torch.io.medium_file import load_outline
from fwi_torch.linalg.spectral import smooth
from fwi_torch.tomography.continuation import LADDER
from fwi_torch.tomography.fit import PhaseFit

UNESTIMATED = "attenuation", "attenuation_error"
BRIEF = fwi.Method(tomography_steps=3, admm_iterations=20)
pytestmark = pytest.mark.filterwarnings("ignore:the map has not converged")


class Uniform(fwi.Prior):
    stiffness = 1e3

    def proximal(self, values, context):
        return values.mean().expand_as(values)


class Coarse(nn.Module):
    def __init__(self):
        super().__init__()
        self.values = nn.Parameter(torch.zeros(1, 1, 8, 8))

    def forward(self):
        return self.values


def blurred(image):
    return smooth(image[0, 0], [1.0, 1.0])[None, None]


def roughness(image):
    return 0.01 * (image.diff(dim=-1).square().sum() + image.diff(dim=-2).square().sum())


@pytest.mark.parametrize(
    "prior",
    [blurred, fwi.Energy(roughness), fwi.Generator(Coarse(), scale=30.0)],
    ids=["denoiser", "energy", "generator"],
)
def test_a_users_prior_stands_in_for_tv(prior):
    result = fwi.invert(scans.nodule(), BRIEF, prior)
    assert scans.errors(result)[1] < 13  # half the error of 1540 m/s


def test_a_prior_of_the_users_own_class_has_its_way():
    assert fwi.invert(scans.nodule(), BRIEF, Uniform()).speed.std() < 0.2 * scans.nodule_result().speed.std()


def test_a_failing_prior_leaves_the_last_good_map():
    with pytest.raises(fwi.PriorError, match="NaN") as failure:
        fwi.invert(scans.nodule(), BRIEF, lambda image: image * torch.nan)
    assert not failure.value.result.finished
    assert (failure.value.result.speed == 1540).all()


def test_the_speed_range_holds():
    assert fwi.invert(scans.nodule(), replace(BRIEF, speed_range=(1500, 1570))).speed.max() < 1570.01


def test_an_interrupted_run_resumes_exactly(tmp_path):
    def interrupt(report):
        if report.step == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fwi.invert(scans.nodule(), scans.QUICK, callbacks=[interrupt], checkpoint=tmp_path / "run.pt")
    for first_steps in ([4], []):  # the second time nothing is left to do
        reports = []
        resumed = fwi.invert(scans.nodule(), scans.QUICK, callbacks=[reports.append], checkpoint=tmp_path / "run.pt")
        assert [report.step for report in reports[:1]] == first_steps
        assert torch.equal(resumed.speed, scans.nodule_result().speed)
        assert resumed.finished
        assert resumed.focus.plain_coherence == scans.nodule_result().focus.plain_coherence


def laplacian_times(phases, changes):
    return (phases.laplacian() @ changes.permute(2, 3, 0, 1)[..., None])[..., 0].permute(2, 3, 0, 1)


@pytest.mark.parametrize("band", [lambda model: model.whole, lambda model: model.low.fit], ids=["whole", "low"])
def test_the_gradient_and_the_hessian_are_those_of_one_jacobian(band):
    model, units = check_inversion(scans.nodule()).stages[0]._model, (1540**-2, 1e-8)
    fit, noise = band(model), torch.randn(model.cells.shape, generator=torch.Generator().manual_seed(0))
    change = torch.cat([(blurred := smooth(noise, [0.5, 1.5])).flatten(), torch.tensor([0.1])])
    phases = fit.compare(fit.images(torch.full(model.cells.shape, 1 / 1540), 0.0))
    pushed = fit.modelled(units[0] * blurred, units[1] * change[-1])
    product = fit.descent(phases._replace(weighted=laplacian_times(phases, pushed)), units)
    assert (fit.hessian(phases, units) @ change - product).norm() < 0.03 * product.norm()  # it drops the finest modes


def test_the_rays_predict_what_a_change_of_the_map_does_to_the_phases():
    fit = check_inversion(scans.nodule()).stages[0]._model.whole
    near, change = scans.true_speed(fit.cells).float(), smooth(torch.eye(*fit.cells.shape), [2.0, 2.0]) * 10
    before, after = (fit.compare(fit.images(1 / speed, 0.0)) for speed in (near, near + change))
    pushed = fit.modelled(1 / (near + change) - 1 / near, torch.tensor(0.0))
    slope = ((before.weighted - after.weighted) * pushed).sum() / (laplacian_times(before, pushed) * pushed).sum()
    assert slope == pytest.approx(1, abs=0.2)


def test_more_steps_on_a_resume_withdraw_the_warning_that_asked_for_them(tmp_path):
    early = fwi.invert(scans.nodule(), replace(scans.QUICK, tomography_steps=1), checkpoint=tmp_path / "run.pt")
    assert "raise method.tomography_steps" in early.warnings[0]
    resumed = fwi.invert(scans.nodule(), scans.QUICK, checkpoint=tmp_path / "run.pt")
    assert resumed.warnings == ()
    assert torch.equal(resumed.speed, scans.nodule_result().speed)


def test_lag_continuation_starts_a_finished_run_again_from_close_waves(tmp_path):
    brief, reports = replace(BRIEF, admm_iterations=6), []
    fwi.invert(scans.nodule(), brief, checkpoint=tmp_path / "run.pt")
    careful = replace(brief, lag_continuation=True)
    resumed = fwi.invert(scans.nodule(), careful, callbacks=[reports.append], checkpoint=tmp_path / "run.pt")
    assert len(reports) > len(LADDER)
    assert scans.errors(resumed)[1] < 13


@pytest.mark.parametrize(("key", "climbs"), [(None, True), (False, False)])
def test_a_scan_of_many_wavelengths_takes_lag_continuation_by_itself(monkeypatch, key, climbs):
    def starts_on_ladder():
        pipeline = check_inversion(scans.nodule(), replace(BRIEF, lag_continuation=key))
        return pipeline.stages[0].start(pipeline.first).convergence.on_ladder

    assert not starts_on_ladder()
    monkeypatch.setattr("fwi_torch.tomography.stage.DEEP", 10)
    assert starts_on_ladder() == climbs


def test_a_map_that_lacks_its_lesion_draws_the_warning_of_a_skipped_cycle():
    grid = scans.nodule_result().grid
    lacking = fwi.Medium(grid, scans.true_speed(grid).clamp_max(scans.TISSUE).float(), torch.zeros(grid.shape))
    pipeline = check_inversion(scans.nodule(), scans.QUICK, initial=lacking)
    (stage,) = pipeline.stages
    start = stage.start(pipeline.first)
    stuck = replace(stage.step(start)[0], unknowns=start.unknowns, convergence=start.convergence._replace(settled=True))
    assert "method.lag_continuation=true" in stage.step(stuck)[1].warnings[0]


def test_the_next_frame_of_a_loop_takes_one_step_on_the_last_ones_tables(monkeypatch):
    scan, results, hessians, hessian = scans.plane_waves(), [], [], PhaseFit.hessian
    noise = 0.05 * scan.samples.std() * np.random.default_rng(0).standard_normal(scan.samples.shape, np.float32)
    frames, reports = [scans.nodule(), scans.measured(replace(scan, samples=scan.samples + noise))], []
    monkeypatch.setattr(PhaseFit, "hessian", lambda *arguments: hessians.append(len(results)) or hessian(*arguments))
    fwi.invert_frames(frames, scans.QUICK, callbacks=[reports.append], on_frame=lambda _, own: results.append(own))
    assert (reports[-1].step, hessians.count(1)) == (2, 1)  # the one is the close waves', which check the map
    assert scans.errors(results[1]) == pytest.approx(scans.errors(results[0]), abs=2)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_a_saved_measurement_keeps_its_traces(suffix, tmp_path):
    fwi.save_measurement(tmp_path / f"scan{suffix}", scans.nodule())
    saved, loaded = scans.nodule().echoes.recording, fwi.load(tmp_path / f"scan{suffix}").echoes.recording
    np.testing.assert_allclose(loaded.samples, saved.samples, atol=1e-4)
    np.testing.assert_array_equal(loaded.start_times, saved.start_times)
    assert loaded.nyquist_zone == saved.nyquist_zone


def test_a_mask_gives_what_its_ellipse_gives(tmp_path):
    result = scans.nodule_result()
    expected, bmode = result.mean_speed(scans.INSIDE), result.focus.bmode
    x, z = bmode.x[20:90], bmode.z[10:60]
    savemat(
        tmp_path / "mask.mat",
        {"mask": np.hypot(x - scans.CENTRE[0], z[:, None] - scans.CENTRE[1]) < 0.7 * scans.RADIUS, "x": x, "z": z},
    )
    for outline in (load_outline(tmp_path / "mask.mat"), scans.INSIDE.on(result.grid).numpy()):
        assert result.mean_speed(outline) == pytest.approx(expected, abs=0.7)


@pytest.mark.parametrize(
    ("outline", "message"),
    [
        (lambda: fwi.Outline.ellipse((0.5, 8), 2), "give it in m"),
        (lambda: fwi.Outline.ellipse((0, 8e-3), 2), "give it in m"),
        (lambda: fwi.Outline.ellipse((0, 0, 8e-3), 2e-3), "is 3D, but the maps are 2D"),
        (lambda: np.zeros((5, 5)), "empty"),
        (lambda: np.ones(5), "indexed"),
    ],
)
def test_a_wrong_outline_is_refused(outline, message):
    with pytest.raises(fwi.InputError, match=message):
        scans.nodule_result().mean_speed(outline())


def test_the_command_takes_a_scanners_file_to_a_nodules_speed(tmp_path, capsys):
    path, folder = scans.save_as_must(tmp_path / "scan.mat", scans.plane_waves()), tmp_path / "run"
    outline = [f"outline.centre={list(scans.CENTRE)}", f"outline.radius={0.7 * scans.RADIUS}"]
    cli.invert([f"data.path={path}", f"output_dir={folder}", "method.admm_iterations=75", *outline])
    assert "Echo tomography, because" in capsys.readouterr().out

    metrics, result = json.loads((folder / "metrics.json").read_text()), fwi.Result.load(folder / "result.npz")
    assert metrics["warnings"] == []
    assert metrics["outline"] == result.mean_speed(scans.INSIDE)._asdict() | dict.fromkeys(UNESTIMATED)
    assert abs(metrics["outline"]["speed"] - scans.NODULE) < metrics["outline"]["error"]
    assert metrics["coherence_gain"] == pytest.approx(result.focus.coherence / result.focus.plain_coherence)
    images = EventAccumulator(str(folder / "tensorboard")).Reload().Tags()["images"]
    assert {"maps/speed", "maps/confidence", "maps/bmode", "maps/bmode_1540", "maps/overlay"} == set(images)
    assert (folder / "result.png").stat().st_size > 100_000
