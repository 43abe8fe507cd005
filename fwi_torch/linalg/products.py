"""The large real matrix products, by the faster of PyTorch's two CPU libraries."""

import torch
from torch import Tensor

SMALLEST = 8  # rows, below which a product only waits for memory
# MKL, which `@` calls, leaves half of an AMD processor's vector width unused. oneDNN uses all of it.
ONEDNN = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """left (..., K) times the transpose of right (N, K), without a derivative."""
    suits = ONEDNN and left.device == torch.device("cpu") and left.dtype == torch.float32
    if suits and left.numel() >= SMALLEST * left.shape[-1] > 0:
        return torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "")
    return left @ right.T
