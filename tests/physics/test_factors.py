"""A Cholesky factor solves, whoever shares the work on it, and gives the search its curvature."""

import pytest
import torch
from small_setups import error, random

from fwi_torch.linalg.cholesky import Factor
from fwi_torch.waveform.regions.curvature import OverData, OverSines

COLUMNS = random(9, 14, dtype=torch.float64)
HESSIAN, SAME = COLUMNS.T @ COLUMNS, torch.eye(14, dtype=torch.float64)


def test_a_factor_reads_only_the_lower_triangle():
    rows = random(2, 3, 14, seed=1, dtype=torch.float64)
    assert error(Factor((SAME + HESSIAN).tril()).solve(rows) @ (SAME + HESSIAN), rows) < 1e-12


@pytest.mark.parametrize("over", ["sines", "data"])
def test_the_curvature_is_what_speckle_leaves_of_the_hessian(over):
    covariance = torch.eye(9) + COLUMNS @ COLUMNS.T
    expected = COLUMNS.T @ torch.linalg.solve(covariance, COLUMNS)
    curvature = (
        OverSines(Factor(SAME + HESSIAN)) if over == "sines" else OverData(Factor(covariance).white(COLUMNS.T).T)
    )
    rows = random(2, 3, 14, seed=1, dtype=torch.float64)
    assert error(curvature(rows), rows @ expected) < 1e-10
    assert error(curvature.between(rows), rows @ expected @ rows.mT) < 1e-10
