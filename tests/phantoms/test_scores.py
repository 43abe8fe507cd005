import pytest
import torch

from fwi_torch.analysis.metrics import score
from fwi_torch.core.grid import Domain, Grid
from fwi_torch.core.medium import Medium
from fwi_torch.errors import InputError

MM = 1e-3
PLANE = Domain(x=(0, 4 * MM), z=(0, 4 * MM))
VOLUME = Domain(x=(0, 4 * MM), y=(0, MM), z=(0, 4 * MM))


def halves(domain, spacing):
    """1540 m/s above, and a target of 1600 m/s below."""
    grid = Grid.covering(domain, spacing)
    below = torch.zeros(grid.shape, dtype=torch.int16)
    below[len(below) // 2 :] = 1
    return Medium(grid, 1540.0 + 60 * below, 0.5 + below, below)


@pytest.mark.parametrize("domain", [PLANE, VOLUME])
@pytest.mark.parametrize("truth_spacing", [0.0625 * MM, 0.2 * MM, 0.25 * MM])
def test_an_offset_is_its_own_rmse(domain, truth_spacing):
    found = halves(domain, 0.5 * MM)
    scores = score(found.grid, found.speed + 3, found.attenuation, halves(domain, truth_spacing))
    assert scores["rmse"] == 3
    assert scores["rmse_of_1540"] == pytest.approx(60 / 2**0.5, abs=0.01)
    assert scores["ssim"] == 1
    assert scores["targets"] == [{"speed": 1603, "attenuation": 1.5, "true_speed": 1600, "true_attenuation": 1.5}]


@pytest.mark.parametrize("rough_one", ["truth", "result"])
def test_detail_below_a_scoring_cell_is_averaged_away(rough_one):
    smooth, fine = halves(PLANE, 0.25 * MM), halves(PLANE, 0.125 * MM)
    rough = Medium(fine.grid, fine.speed + 20 * (-1) ** torch.arange(32), fine.attenuation)
    found, truth = (smooth, rough) if rough_one == "truth" else (rough, smooth)
    assert score(found.grid, found.speed, found.attenuation, truth)["rmse"] == 0


def test_a_uniform_truth_has_no_ssim_and_no_targets():
    found = halves(PLANE, 0.25 * MM)
    truth = Medium(found.grid, torch.full((16, 16), 1540.0), found.attenuation)
    scores = score(found.grid, found.speed, found.attenuation, truth)
    assert (scores["ssim"], scores["targets"]) == (None, [])


@pytest.mark.parametrize(("domain", "message"), [(Domain(x=(0, 8 * MM), z=PLANE.z), "covers only"), (VOLUME, "3D")])
def test_a_truth_that_does_not_match_is_refused(domain, message):
    found = halves(PLANE, 0.25 * MM)
    with pytest.raises(InputError, match=message):
        score(found.grid, found.speed, found.attenuation, halves(domain, 0.25 * MM))
