import pickle
from dataclasses import replace

import pytest
import torch

import fwi_torch as fwi

DOMAIN = fwi.Domain(x=(-4e-3, 4e-3), z=(1e-3, 7e-3))
WAVES = fwi.Acquisition.plane_waves(fwi.Probe.linear(6, 0.78e-3, 0.7e-3, 2e-3), [0.3e6, 0.6e6], [-0.3, 0.3], 1540)


def dataset(**changes):
    return fwi.PhantomDataset(**{"acquisition": WAVES, "domain": DOMAIN, "count": 20, "spacing": 0.25e-3} | changes)


@pytest.mark.parametrize("changes", [{}, {"echoes": True}, {"domain": replace(DOMAIN, y=(-1e-3, 1e-3))}])
def test_an_item_depends_on_its_index_alone(changes):
    item, copy = dataset(**changes)[3], pickle.loads(pickle.dumps(dataset(count=4, **changes)))  # as a spawned worker's
    assert item["speed"].shape == copy.grid.shape
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(copy[-1], item)
    finally:
        torch.set_default_dtype(torch.float32)


def test_the_data_are_those_of_the_maps():
    items = dataset(noise=0.0)
    item, measurement = items[0], items.measurement(items[0]["data"])
    predicted = fwi.ForwardOperator(WAVES, items.grid, measurement.background)(
        measurement.background.contrast(item["speed"], item["attenuation"])
    )
    assert (predicted - measurement.data).norm() < 0.1 * measurement.data.norm()
    assert float((dataset(noise=0.1)[0]["data"] - item["data"]).norm() / item["data"].norm()) == pytest.approx(0.1, 0.3)


def test_two_seeds_share_no_phantom():
    assert len({dataset(seed=seed).phantom(index).seed for seed in (0, 1) for index in range(10)}) == 20


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"count": -1}, "count is"),
        ({"domain": fwi.Domain(x=(-6, 6), z=(1, 10))}, "looks like mm"),
        ({"domain": fwi.Domain(x=(-0.45, 0.45), y=(-0.45, 0.45), z=(0, 0.9))}, "GB"),
        ({"domain": replace(DOMAIN, y=(-1e-3, 1e-3)), "echoes": True}, "in 2D"),
    ],
)
def test_a_slip_is_refused_before_a_worker_meets_it(changes, message):
    with pytest.raises(fwi.InputError, match=message):
        dataset(**changes)
