"""Which device a rank takes, and what a failed exchange says, on a pretended CUDA."""

import pytest
import torch

from fwi_torch.errors import FwiWarning, InputError, RankError
from fwi_torch.parallel import collectives, sharding


@pytest.fixture
def cuda(monkeypatch):
    """Two GPUs. `set_device` starts CUDA, as the real one does."""
    chosen = []
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "set_device", lambda gpu: chosen.append(getattr(gpu, "index", gpu)))
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: bool(chosen))
    monkeypatch.setattr(torch.cuda, "current_device", lambda: chosen[-1] if chosen else 0)


def no_kernel(*_, **__):
    raise RuntimeError("CUDA error: no kernel image is available\nFor debugging consider ...")


@pytest.mark.parametrize("cause", ["driver is too old", "no kernel image"])
def test_a_gpu_that_cannot_be_used_is_passed_over_or_refused(cause, cuda, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: "driver" not in cause)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch, "ones", no_kernel)
    with pytest.warns(FwiWarning, match=cause), sharding.process_group("auto") as device:
        assert device == torch.device("cpu")
    with pytest.raises(InputError, match=f"{cause}.*device=cpu"):
        sharding.resolve_device("cuda")


def test_a_rank_takes_its_own_gpu_unless_the_caller_has_chosen_one(cuda, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr(collectives.dist, "get_rank", lambda: 5)
    assert [collectives.own_gpu().index for _ in range(2)] == [1, 1]
    torch.cuda.set_device(0)
    assert collectives.own_gpu().index == 0


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Timed out waiting 1000ms for recv operation", "timed out while"),
        ("Watchdog caught collective operation timeout", "timed out while"),
        ("Connection closed by peer", "lost its connection"),
        ("CUDA driver version is insufficient for CUDA runtime version", "failed in an exchange .*: CUDA driver"),
    ],
)
def test_a_failed_exchange_names_its_own_cause(text, said, monkeypatch):
    def failing(*_, **__):
        raise RuntimeError(text)

    monkeypatch.setattr(collectives.dist, "all_reduce", failing)
    monkeypatch.setattr(collectives.dist, "get_backend_config", lambda _: "cpu:gloo")
    with pytest.raises(RankError, match=said):
        collectives.Collectives(0, None).reduce(torch.ones(1))
