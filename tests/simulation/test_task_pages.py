"""The code of the README, and of the pages on arrays, simulation and training data, does what they say."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import fwi_torch as fwi

DOCS = Path(__file__).parents[2] / "docs"


def run_page(name, **names):
    for block in re.findall(r"```python\n(.*?)```", (DOCS / name).read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return names


def test_the_readme_inverts_and_differentiates(monkeypatch):
    def briefly(measurement, name, invert=fwi.invert):
        return invert(measurement, replace(fwi.load_method(name), steps=2, region_attempts=0))

    monkeypatch.setitem(vars(fwi), "invert", briefly)
    page = run_page("../README.md")
    truth, result = page["phantoms"].phantom(0).draw(0.125e-3), page["result"]
    scores = fwi.score(result.grid, result.speed, result.attenuation, truth)
    assert scores["rmse"] < 0.9 * scores["rmse_of_1540"]
    assert 0 < page["weight"].grad.abs() < torch.inf


def test_an_array_a_dict_and_channel_data_give_one_measurement():
    times = np.arange(160)[:, None, None] / 16e6 - 6e-6 - np.linspace(0, 1e-6, 24)[:, None] * np.linspace(0, 1, 5)
    page = run_page("arrays.md", rf=np.exp(-((times * 3e6) ** 2)) * np.cos(2 * np.pi * 3e6 * times))
    for other in page["from_dict"], fwi.load(page["scan"]):
        torch.testing.assert_close(other.data, page["from_array"].data)
        torch.testing.assert_close(other.acquisition.delays, page["from_array"].acquisition.delays, atol=1e-14, rtol=0)
    assert page["shallow"].domain.z == (2e-3, 5e-3)


def test_a_simulated_nodule_is_found_and_its_misfit_has_a_gradient():
    page = run_page("simulation.md")
    result = page["result"]
    assert result.fit == "tomography"
    assert result.mean_speed(fwi.Outline.ellipse((0, 7e-3), 2e-3)).speed == pytest.approx(1590, abs=12)
    assert page["speed"].grad[page["nodule"]].sum() < 0


def test_workers_give_the_items_of_the_dataset():
    page = run_page("training_data.md")
    items = list(page["training"])
    assert len(items) == 8
    for data, speed in zip(page["batch"]["data"], page["batch"]["speed"], strict=True):
        (item,) = (item for item in items if torch.equal(item["speed"], speed))
        torch.testing.assert_close(data, item["data"])
    assert page["item"]["targets"].max() == len(page["shapes"]) == 1
    assert page["clinical"].measurement(page["item"]["data"]).echoes.band == pytest.approx((2e6, 4e6), rel=0.15)
