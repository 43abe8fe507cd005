"""The large real matrix products, by the faster of PyTorch's two CPU libraries."""

import torch
from torch import Tensor

PANEL = 256  # rows per block of a symmetric product, of which only the lower blocks are formed
SMALLEST = 8  # rows, below which a product only waits for memory
# MKL, which `@` calls, leaves half of an AMD processor's vector width unused. oneDNN uses all of it.
ONEDNN = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """left (..., K) times the transpose of right (N, K), without a derivative."""
    suits = ONEDNN and left.device == torch.device("cpu") and left.dtype == torch.float32
    if suits and left.numel() >= SMALLEST * left.shape[-1] > 0:
        return torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "")
    return left @ right.T


def add_gram(matrix: Tensor, rows: Tensor) -> Tensor:
    """Add rows (n, K) times their transpose to the lower triangle of a matrix."""
    panel = _panel(matrix)
    for start in range(0, len(rows), panel):
        matrix[start:, start : start + panel] += row_products(rows[start:], rows[start : start + panel])
    return matrix


def mirrored(matrix: Tensor) -> Tensor:
    """Complete in place what `add_gram` has formed."""
    panel = _panel(matrix)
    for start in range(0, len(matrix), panel):
        matrix[start : start + panel, start + panel :] = matrix[start + panel :, start : start + panel].T
    return matrix


def _panel(matrix: Tensor) -> int:
    return PANEL if matrix.device.type == "cpu" else len(matrix)  # a GPU pays more for launches than for products
