"""The large real matrix products, by the faster of PyTorch's two CPU libraries."""

import torch
from torch import Tensor

from fwi_torch.core.torch_private import onednn_linear

PANEL = 256  # rows per block of a symmetric product, of which only the lower blocks are formed
SMALLEST = 8  # rows, below which a product only waits for memory
# MKL, which `@` calls, leaves half of an AMD processor's vector width unused. oneDNN uses all of it.
ONEDNN = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """left (..., K) times the transpose of right (N, K), without a derivative."""
    suits = ONEDNN and left.device == torch.device("cpu") and left.dtype == torch.float32
    if suits and left.numel() >= SMALLEST * left.shape[-1] > 0:
        return onednn_linear(left, right)
    return left @ right.T


def add_gram(matrix: Tensor, rows: Tensor) -> Tensor:
    """Add rows (n, K) times their transpose to the lower triangle of a matrix."""
    for panel in panels(matrix):
        below = rows[len(rows) - len(panel) :]
        panel.add_(row_products(below, below[: panel.shape[1]]))
    return matrix


def panels(matrix: Tensor) -> list[Tensor]:
    """Runs of a square matrix's columns, from its diagonal down.

    A GPU gets one, since it pays more for launches than for products.
    """
    width = PANEL if matrix.device.type == "cpu" else len(matrix)
    return [matrix[start:, start : start + width] for start in range(0, len(matrix), width)]
