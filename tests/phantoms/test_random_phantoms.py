import pytest
import torch

from fwi_torch.core.grid import Domain
from fwi_torch.errors import InputError
from fwi_torch.phantoms import Phantom, random_phantom

MM = 1e-3


@pytest.fixture(scope="module")
def draws():
    return [random_phantom(seed) for seed in range(200)]


def test_a_seed_fixes_the_phantom():
    first, again, other = (random_phantom(seed).draw(0.5 * MM).speed for seed in (3, 3, 4))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_features_come_at_their_stated_rates(draws):
    assert {len(phantom.lesions) for phantom in draws} == {0, 1, 2, 3}
    assert sum(bool(phantom.layers) for phantom in draws) == pytest.approx(100, abs=20)
    assert sum(bool(phantom.blobs) for phantom in draws) == pytest.approx(67, abs=20)
    assert {phantom.speckle_smoothing for phantom in draws} == {0, 0.1 * MM}
    assert not any(shape.known for phantom in draws for shape in phantom.shapes)


def test_lesions_span_their_stated_kinds(draws):
    lesions = [lesion for phantom in draws for lesion in phantom.lesions]
    assert all(4 * MM <= radius <= 12.5 * MM for lesion in lesions for radius in lesion.radii)
    assert all(25 <= abs(lesion.speed - 1540) <= 100 or (lesion.speed == 1540 and lesion.wall) for lesion in lesions)
    assert len({(lesion.speed > 1540, bool(lesion.lobes), bool(lesion.wall)) for lesion in lesions}) == 8


def test_lesions_touch_neither_each_other_nor_a_layer(draws):
    for phantom in draws[:40]:
        covered = [
            (Phantom(phantom.domain, phantom.background, shapes).draw(0.5 * MM).speed != 1540).int()
            for shapes in (phantom.layers, *[(lesion,) for lesion in phantom.lesions])
        ]
        assert sum(covered).max() <= 1


@pytest.mark.parametrize("seed", range(10))
def test_overrides_are_met(seed):
    crowded = random_phantom(seed, lesions=3, layered=True, blobs=2)
    assert (len(crowded.lesions), bool(crowded.layers), len(crowded.blobs)) == (3, True, 2)
    assert random_phantom(seed, lesions=0, layered=False, blobs=0).shapes == ()


def test_a_volume_gets_ellipsoids():
    volume = Domain(x=(-15 * MM, 15 * MM), y=(-4 * MM, 4 * MM), z=(0, 30 * MM))
    medium = random_phantom(0, volume, lesions=1).draw(MM)
    assert medium.speed.shape == (30, 8, 30)
    assert medium.targets.max() == 1


def test_lesions_that_cannot_fit_are_refused():
    with pytest.raises(InputError, match="do not fit"):
        random_phantom(0, Domain(x=(-5 * MM, 5 * MM), z=(0, 8 * MM)), lesions=9)


@pytest.mark.parametrize(("width", "depth"), [(12, 9), (3, 40), (60, 5), (24, 24), (200, 150)])
def test_any_domain_gets_lesions_that_lie_within_it(width, depth):
    domain = Domain(x=(2 * MM, (2 + width) * MM), z=(MM, (1 + depth) * MM))
    phantoms = [random_phantom(seed, domain, mottled=True, wall=seed % 3 == 0) for seed in range(30)]
    assert sum(bool(phantom.lesions) for phantom in phantoms) >= 24
    for phantom in phantoms[:5]:
        targets = phantom.draw(min(domain.lengths) / 40, speckled=False).targets
        assert len(targets.unique()) == len(phantom.lesions) + 1
        assert targets.sum() == targets[1:-1, 1:-1].sum()


def test_a_released_seed_keeps_its_phantom():
    phantom = random_phantom(3, layered=True)
    assert phantom.lesions[0].centre == pytest.approx((0.00948815740549, 0.0245330631953), rel=1e-9)
    assert phantom.layers[0].bottom == pytest.approx(0.00621378337201, rel=1e-9)
    assert float(phantom.draw(MM).speed.std()) == pytest.approx(33.78734, rel=1e-5)


def test_each_option_of_real_tissue_changes_its_own_feature_alone():
    plain = random_phantom(7, lesions=1, layered=True)
    ragged, mottled, dense, walled = (
        random_phantom(7, lesions=1, layered=True, **{name: True}) for name in ("ragged", "mottled", "density", "wall")
    )
    assert len(ragged.lesions[0].lobes) > 10 > len(plain.lesions[0].lobes)
    assert (ragged.lesions[0].centre, ragged.layers) == (plain.lesions[0].centre, plain.layers)
    assert (mottled.lesions, len(mottled.blobs)) == (plain.lesions, len(plain.blobs) + 8)
    assert plain.draw(0.5e-3).density is None
    assert dense.draw(0.5e-3).density.std() > 5
    assert (dense.draw(0.5e-3).speed == plain.draw(0.5e-3).speed).all()
    assert len(walled.layers) >= 7
