"""A Cholesky factorisation that mends what rounding has spoilt, and refuses anything worse."""

import torch
from torch import Tensor

from fwi_torch.errors import ConvergenceError

RAISES = 6  # tenfold each


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of (..., n, n). If it must, it adds to the matrix's own diagonal.

    CUDA reports a failure only through the status, and may return NaN with a good one.
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    for power in range(1, RAISES + 2):
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not (failed.any() | ~factor.diagonal(dim1=-2, dim2=-1).sum().isfinite()):
            return factor
        del factor
        diagonal += diagonal.abs().amax(-1, keepdim=True) * (torch.finfo(matrix.dtype).eps * 10**power)
    raise ConvergenceError(
        "a matrix of the fit is not positive definite; check the data for huge or broken samples, and the priors' scale"
    )
