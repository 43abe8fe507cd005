"""The large matrix products, by the faster of PyTorch's two CPU libraries."""

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from fwi_torch.core.torch_private import is_traced, is_wrapped, onednn_linear

PANEL = 256  # rows per block of a symmetric product, of which only the lower blocks are formed
SMALLEST = 8  # rows; fewer take as long, since they only wait for memory
LEAST_WORK = 2e7  # real multiplications, below which oneDNN's set-up for each new shape costs what it saves
# MKL, which `@` calls, leaves half of an AMD processor's vector width unused. oneDNN uses all of it.
ONEDNN = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"


def suits_onednn(left: Tensor, right: Tensor) -> bool:
    """Whether left (..., K) times right (K, N) is faster by oneDNN, which knows no derivatives."""
    if not (ONEDNN and right.ndim == 2 and left.numel()):
        return False
    work = max(left.numel(), SMALLEST * left.shape[-1]) * right.shape[1] * 4 ** left.is_complex()
    is_single = left.dtype == right.dtype and left.dtype.to_real() == torch.float32
    return work >= LEAST_WORK and is_single and left.device == torch.device("cpu")


def is_recorded(*inputs: Tensor) -> bool:
    """Whether a backward pass may follow any of them."""
    return torch.is_grad_enabled() and any(values.requires_grad for values in inputs)


def is_differentiated(values: Tensor) -> bool:
    """Whether a derivative of any kind may follow them."""
    return is_recorded(values) or is_wrapped(values) or is_traced() or unpack_dual(values).tangent is not None


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, real or complex."""
    if not suits_onednn(left, right) or is_differentiated(left) or is_differentiated(right):
        return left @ right
    if not left.is_complex():
        if right.stride(0) > 1 or left.numel() >= right.numel():
            return onednn_linear(left, right.T)
        # oneDNN repacks its second factor, so that is the smaller one.
        return onednn_linear(right.T, left.reshape(-1, len(right))).T.contiguous().view(*left.shape[:-1], -1)
    left, right = left.resolve_conj(), right.resolve_conj()
    if right.stride(0) == 1:  # Re(a b) is the real dot product of a and conj(b), and Im(a b) that of a and j conj(b)
        rows = right.new_empty(2, *right.T.shape)
        torch.mul(torch.conj_physical(right.T, out=rows[0]), 1j, out=rows[1])
        return torch.complex(*onednn_linear(_pairs(left.contiguous()), _pairs(rows).flatten(0, 1)).chunk(2, -1))
    parts = onednn_linear(torch.stack([left.real, left.imag]), _pairs(right).T)
    of_real, of_imaginary = torch.view_as_complex(parts.unflatten(-1, (-1, 2)))
    return torch.add(of_real, of_imaginary, alpha=1j)


def _pairs(values: Tensor) -> Tensor:
    """Complex rows as real ones that are twice as long."""
    return torch.view_as_real(values).flatten(-2)


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """left (..., K) times the transpose of right (N, K)."""
    return matmul(left, right.T)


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
