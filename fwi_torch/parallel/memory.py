"""What the device can hold: batch sizes, and the refusal of a problem that is too large."""

from __future__ import annotations

import os
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

from fwi_torch.errors import InputError

CPU_BATCH_BYTES = 2 * 2**20  # per thread; FFTs run fastest while a batch stays in the cache
MOST_THREADS = 2  # that count toward a batch, since cores share their last cache
GPU_BATCH_BYTES = 256 * 2**20  # a GPU needs large batches to hide its launches
GPU_LOOK_INTERVAL = 4  # a field solve takes 4 to 10 products, so a longer one would waste most of its own
CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def batch_size(bytes_each: int, device: torch.device) -> int:
    """How many arrays of this size to work on at once."""
    size = GPU_BATCH_BYTES if device.type == "cuda" else CPU_BATCH_BYTES * min(torch.get_num_threads(), MOST_THREADS)
    return max(1, size // max(bytes_each, 1))


def look_interval(device: torch.device) -> int:
    """The iterations between two looks at a residual. Each look stalls a GPU, and costs a CPU nothing."""
    return GPU_LOOK_INTERVAL if device.type == "cuda" else 1


def memory_limit(device: torch.device) -> int:
    """The bytes that one process may use: its share of what is free on its GPU, or of the host or container."""
    if device.type == "cuda":
        # What PyTorch has reserved and does not use is free to this process too.
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return int(torch.cuda.mem_get_info(device)[0]) // _ranks_on(device) + cached
    limits = [psutil.virtual_memory().total]
    for path in CONTAINER_LIMITS:
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min([min(limits) // _local_ranks(), *_address_space()])


def _local_ranks() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def _ranks_on(gpu: torch.device) -> int:
    """How many of this node's ranks work on a GPU. They take the GPUs in turn, unless all were given the same one."""
    if dist.is_available() and dist.is_initialized() and dist.get_backend() == "nccl":
        return 1  # NCCL allows no sharing, and a launcher may show each rank its own GPU alone
    count, index = torch.cuda.device_count(), torch.cuda.current_device() if gpu.index is None else gpu.index
    is_in_turn = index == int(os.environ.get("LOCAL_RANK", 0)) % count
    return max(len(range(index, _local_ranks(), count)), 1) if is_in_turn else _local_ranks()


def _address_space() -> list[int]:
    """What `ulimit -v` allows, if it is set, less what libraries and threads have mapped without filling it."""
    process = psutil.Process()
    if not hasattr(process, "rlimit") or (allowed := process.rlimit(psutil.RLIMIT_AS)[0]) == psutil.RLIM_INFINITY:
        return []
    used = process.memory_info()
    return [max(allowed - (used.vms - used.rss), 0)]


def require_memory(needed: float, device: torch.device, remedy: str) -> None:
    """Raise `InputError` with the estimate when `needed` bytes do not fit."""
    limit = memory_limit(device)
    if needed > limit:
        raise InputError(
            f"the problem needs about {needed / 1e9:,.1f} GB, but {device} has {limit / 1e9:.1f} GB; {remedy}"
        )
