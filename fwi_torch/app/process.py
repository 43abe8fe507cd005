"""Settings for a process that runs one command and ends. A library must not make them for its caller."""

from __future__ import annotations

import atexit
import ctypes
import gc
import os
import platform

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
KEPT_FREE, LARGEST_KEPT = 2**29, 2**25  # bytes; the second is the most that every glibc takes
FIRST_OBJECTS, YOUNG_OBJECTS = 1_000_000, 100_000  # before a collection; the imports make most of the first


def tune_process() -> None:
    """Spare the page faults of freeing and mapping each large tensor, and the collector's passes over PyTorch.

    The allocator's settings save an eighth of the CPU time of a short run on a clinical scan.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(M_TRIM_THRESHOLD, KEPT_FREE)
        libc.mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT)
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # PyTorch then asks Linux for huge pages
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")  # else NumPy's idle threads spin on PyTorch's cores
    gc.set_threshold(FIRST_OBJECTS)
    gc.callbacks.append(lambda *_: gc.set_threshold(YOUNG_OBJECTS))
    atexit.register(gc.freeze)
