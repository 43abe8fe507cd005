"""The migration's short cuts leave its images as they are."""

import small_scans as scans
import torch

from fwi_torch.tomography import migration
from fwi_torch.tomography.model import grids
from fwi_torch.tomography.suitability import usable_speckle


def imaged(slowness):
    waves, depth = usable_speckle(scans.nodule())
    cells = grids(waves, depth, scans.nodule().domain.z[1])[1]
    return migration.Migration(waves.part(slice(None, None, 5), waves.sent.real), cells)(slowness(cells))


def differ(images, exact):
    return float((images - exact).norm() / exact.norm())


def test_a_shorter_record_and_fewer_nodes_give_the_same_images(monkeypatch):
    def slowness(cells):
        return 1 / scans.true_speed(cells).float()

    images = imaged(slowness)
    monkeypatch.setattr(migration, "SLABS", 1)
    monkeypatch.setattr(migration, "NODE_STEP", 0.2)
    assert differ(images, imaged(slowness)) < 0.15


def test_one_slowness_gives_the_images_of_a_uniform_map():
    exact = imaged(lambda cells: torch.full(cells.shape, 1 / 1560))
    assert differ(imaged(lambda _: torch.tensor(1 / 1560)), exact) < 0.15
