"""A Cholesky factor solves, whitens, and gives the determinant."""

import torch
from small_setups import error, random

from fwi_torch.linalg.cholesky import Factor

COLUMNS = random(9, 14, dtype=torch.float64)
HESSIAN, SAME = COLUMNS.T @ COLUMNS, torch.eye(14, dtype=torch.float64)


def test_a_factor_reads_only_the_lower_triangle():
    rows = random(2, 3, 14, seed=1, dtype=torch.float64)
    assert error(Factor((SAME + HESSIAN).tril()).solve(rows) @ (SAME + HESSIAN), rows) < 1e-12


def test_a_factor_whitens_and_gives_the_determinant():
    factor = Factor((SAME + HESSIAN).tril())
    white = factor.white(COLUMNS)
    assert error(white @ white.T, COLUMNS @ torch.linalg.solve(SAME + HESSIAN, COLUMNS.T)) < 1e-10
    assert error(2 * factor.log_diagonal().sum(), torch.logdet(SAME + HESSIAN)) < 1e-12
