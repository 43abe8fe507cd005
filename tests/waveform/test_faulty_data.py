from dataclasses import replace

import pytest
import torch
from scipy.special import hankel2
from small_cases import QUICK, SHALLOW_CYST, case, scores

import fwi_torch as fwi
from fwi_torch.api import check_inversion
from fwi_torch.waveform.noise import reciprocity_noise


def with_gains(gains):
    measurement = case(SHALLOW_CYST)[0]
    return replace(measurement, data=measurement.data * gains, calibrated=False)


@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_reciprocity_gives_the_noise_level(noise):
    measurement = case(SHALLOW_CYST, noise=noise)[0]
    found = reciprocity_noise(measurement.data, measurement.acquisition.weights().to(torch.complex64))
    assert found.tolist() == pytest.approx([noise] * 3, rel=0.2)


def test_unknown_gains_of_any_scale_are_recovered_with_the_image():
    gains = torch.polar(torch.tensor([0.5, 1.0, 0.7]), torch.tensor([2.5, -0.4, 1.1]))[:, None, None]
    small, large = (fwi.invert(with_gains(scale * gains), QUICK) for scale in (1e-10, 1e6))
    assert (small.speed - large.speed).abs().max() < 1
    assert scores(large, case(SHALLOW_CYST)[1])["targets"][0]["speed"] == pytest.approx(1600, abs=12)
    assert (large.gains[:, 0] / (1e6 * gains.flatten()) - 1).abs().max() < 0.25


def test_element_gains_are_recovered():
    measurement = case(SHALLOW_CYST)[0]
    true = 1 + 0.15 * torch.randn(18, generator=torch.Generator().manual_seed(0))
    acquisition = replace(measurement.acquisition, apodization=measurement.acquisition.apodization * true)
    data = fwi.simulate(case(SHALLOW_CYST)[1], acquisition, measurement.background, noise=0.02).data * true
    result = fwi.invert(replace(measurement, data=data), QUICK, calibration="elements")
    found = result.gains[1].abs()
    assert (found / found.mean() - true / true.mean()).norm() < 0.4 * (true / true.mean() - 1).norm()


def test_a_nan_sample_and_a_dead_channel_barely_change_the_image():
    measurement = case(SHALLOW_CYST)[0]
    data = measurement.data.clone()
    data[1, 3, 4], data[:, :, 9] = torch.nan, 0
    with pytest.warns(fwi.FwiWarning, match="masked"):
        damaged = replace(measurement, data=data)
    assert (fwi.invert(damaged, QUICK).speed - fwi.invert(measurement, QUICK).speed).square().mean().sqrt() < 2


def test_total_field_data_are_named_before_the_run():
    measurement = case(SHALLOW_CYST)[0]
    acquisition = measurement.acquisition
    face = acquisition.probe.width * (torch.arange(8) - 3.5) / 8
    x = acquisition.probe.positions[:, 0]
    distance = ((x[:, None] - x)[..., None, None] + face[:, None] - face).abs().clamp_min(2e-5).numpy()
    waves = [hankel2(0, measurement.background.wavenumber(f) * distance) for f in acquisition.frequencies.tolist()]
    direct = acquisition.weights() @ torch.stack([torch.from_numpy(-0.25j * w.mean((2, 3))) for w in waves])
    assert "total field" in check_inversion(replace(measurement, data=measurement.data + direct)).doubts[0]
    assert check_inversion(measurement).doubts == []


def test_a_band_without_low_frequencies_is_named_before_the_run():
    measurement = case(SHALLOW_CYST)[0]
    clinical = replace(measurement.acquisition, frequencies=torch.tensor([2e6, 3e6, 4e6]))
    assert "start at 2 MHz" in check_inversion(replace(measurement, acquisition=clinical)).doubts[0]


def test_a_problem_too_large_for_the_machine_is_refused_with_the_estimate():
    huge = replace(case(SHALLOW_CYST)[0], domain=fwi.Domain(x=(-1, 1), y=(-1, 1), z=(1e-3, 2)))
    with pytest.raises(fwi.InputError, match=r"needs about [\d,.]+ GB"):
        fwi.invert(huge)
