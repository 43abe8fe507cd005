"""oneDNN's products are `@`'s, in any layout, and lose no derivative."""

import pytest
import torch

from fwi_torch.linalg import products
from fwi_torch.physics.precise import product

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
LAYOUTS = {
    "rows": lambda matrix: matrix,
    "columns": lambda matrix: matrix.T.contiguous().T,
    "rows with gaps": lambda matrix: matrix.repeat(1, 2)[:, : matrix.shape[1]],
    "columns with gaps": lambda matrix: matrix.T.repeat(1, 2)[:, : len(matrix)].T,
    "conjugate": lambda matrix: matrix.conj(),
}


@pytest.fixture(autouse=True)
def always_onednn(monkeypatch):
    monkeypatch.setattr(products, "ONEDNN", True)
    monkeypatch.setattr(products, "LEAST_WORK", 1)


def factors(dtype):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(shape, dtype=dtype, generator=generator) for shape in ((9, 13), (13, 11))]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_the_product_is_the_plain_one(dtype, layout):
    left, right = map(LAYOUTS[layout], factors(dtype))
    assert products.suits_onednn(left, right)
    for own in (left, left[0], torch.stack([left, 2 * left])):
        torch.testing.assert_close(products.matmul(own, right), own @ right)


@pytest.mark.parametrize("multiply", [products.matmul, product])
def test_derivatives_pass_through(multiply):
    left, right = factors(torch.complex64)

    def derivatives(function):
        leaf, dual = left.clone().requires_grad_(), torch.autograd.forward_ad
        with dual.dual_level():
            tangent = dual.unpack_dual(function(dual.make_dual(left, 2j * left), right)).tangent
        return (
            torch.autograd.grad(function(leaf, right).abs().sum(), leaf),
            tangent,
            torch.func.jvp(function, (left, right), (2j * left, right.conj().resolve_conj()))[1],
            torch.func.vjp(function, left, right)[1](left @ right),
            torch.func.vmap(function, (0, None))(torch.stack([left, 2 * left]), right),
        )

    torch.testing.assert_close(derivatives(multiply), derivatives(torch.matmul), rtol=1e-4, atol=1e-4)
