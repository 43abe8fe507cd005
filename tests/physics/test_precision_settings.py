"""The operator works in full precision in every pass, leaves PyTorch's settings alone, and names what it cannot do."""

import pytest
import torch
from small_setups import operator, random
from torch import backends
from torch.utils._python_dispatch import TorchDispatchMode

import fwi_torch as fwi
from fwi_torch.core.tensors import full_precision

LEVELS = backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul
CONTRAST = 0.1 * random(8, 8, dtype=torch.complex64)
WAYS_TO_TF32 = {
    "allow_tf32": lambda: setattr(backends.cuda.matmul, "allow_tf32", True),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "own": lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"),
    "inherited": lambda: setattr(backends, "fp32_precision", "tf32"),
    "from CUDA": lambda: setattr(backends.cudnn, "fp32_precision", "tf32"),
    "both": lambda: [setattr(level, "fp32_precision", "tf32") for level in LEVELS[::2]],
}


def reset():
    torch.set_float32_matmul_precision("highest")
    for level in LEVELS:
        level.fp32_precision = "none"


@pytest.fixture(autouse=True)
def default_settings():
    yield
    reset()


def settings():
    """As they read now, and as each parent in turn changes. It resets them."""
    try:
        found = [torch.get_float32_matmul_precision()]
    except RuntimeError:
        found = ["mixed"]
    for parent in LEVELS[:3]:
        found += [level.fp32_precision for level in LEVELS]
        parent.fp32_precision = "ieee"
    reset()
    return found


@pytest.mark.parametrize("choose", WAYS_TO_TF32.values(), ids=WAYS_TO_TF32)
def test_the_settings_are_readable_inside_and_as_they_were_after(choose):
    choose()
    expected = settings()
    choose()
    with full_precision():
        assert (backends.cuda.matmul.allow_tf32, backends.cuda.matmul.fp32_precision) == (False, "ieee")
        assert torch.get_float32_matmul_precision() == "highest"
    assert settings() == expected


class Products(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.precisions = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm", "mv"):
            self.precisions.add((backends.cuda.matmul.fp32_precision, args[-1].dtype.to_real()))
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("linearised", [False, True])
def test_no_product_of_a_first_or_second_derivative_is_rounded(linearised):
    forward, contrast = operator(), CONTRAST.clone().requires_grad_()
    density = (1000 + 20 * CONTRAST.real).requires_grad_()
    weights = random(2, 3).requires_grad_()
    WAYS_TO_TF32["inherited"]()
    with Products() as seen, torch.autocast("cpu", dtype=torch.bfloat16):
        data = forward.linearise(contrast)(2 * contrast) if linearised else forward(contrast, weights, density=density)
        (gradient,) = torch.autograd.grad(data.abs().square().sum(), contrast, create_graph=True)
        gradient.abs().square().sum().backward()
    assert seen.precisions - {("ieee", torch.float64)} == {("ieee", torch.float32)}


def test_simulate_works_in_full_precision():
    WAYS_TO_TF32["own"]()
    forward, speed = operator(), 1540 + 100 * CONTRAST.real
    with Products() as seen:
        fwi.simulate(fwi.Medium(forward.grid, speed, 0 * speed), forward.acquisition, forward.background)
    assert {precision for precision, _ in seen.precisions} == {"ieee"}


def test_apples_mps_is_refused_by_name():
    class OnMps(torch.Tensor):
        device = torch.device("mps")

    forward, values = operator(), CONTRAST.real.as_subclass(OnMps)
    for call in (forward, forward.linearise, fwi.OneWayPropagator(forward.grid, [2e6]).through):
        with pytest.raises(fwi.InputError, match="MPS"):
            call(values)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_tracing_the_operator_is_refused_with_the_remedy():
    forward = operator()
    for function, point in (
        (forward, CONTRAST),
        (lambda speed: forward(forward.background.contrast(speed)), 1540 + CONTRAST.real),
    ):
        with pytest.raises(fwi.InputError, match=r"ForwardOperator\.linearise"):
            torch.func.linearize(function, point)
