"""The migration's short cuts leave its images as they are."""

import small_scans as scans
import torch

import fwi_torch as fwi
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


def test_a_sent_wave_at_a_few_nodes_gives_the_sum_over_all_frequencies():
    waves, depth = usable_speckle(scans.nodule())
    waves, cells = waves.part(slice(None, None, 5), waves.sent.real), grids(waves, depth, depth)[1]
    # A band so wide spaces an odd number of rows, of which the middle one lies on the edge.
    odd = (migration.Migration(waves, cells, (waves.band[0], high * waves.band[1])) for high in (1, 1.1, 1.2, 1.3))
    found = next(own for own in odd if len(own.z) // (cells.shape[0] + 1) % 2)(torch.tensor(1 / 1575))
    by_edge = found.unflatten(1, (cells.shape[0] + 1, -1))[..., ::2]

    # There, and at the waves' own columns, an image is half the plain product of the two fields.
    columns = fwi.Grid(cells.domain, (cells.shape[0], waves.sent.shape[-1]))
    propagate = fwi.OneWayPropagator(columns, waves.frequencies).through(torch.full(columns.shape, 1575.0))
    exact = (propagate(waves.sent) * propagate(waves.heard.conj())).mean(1).conj() / 2
    assert differ(by_edge[:, 1:, by_edge.shape[2] // 2], exact[:, 1:]) < 0.15


def test_one_slowness_gives_the_images_of_a_uniform_map():
    exact = imaged(lambda cells: torch.full(cells.shape, 1 / 1560))
    assert differ(imaged(lambda _: torch.tensor(1 / 1560)), exact) < 0.15
