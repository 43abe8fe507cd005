"""The peak memory of a tomography run, from its sizes alone. The factors are counts of live arrays, as measured."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fwi_torch.recording.recording import Recording
from fwi_torch.tomography.migration import Migration
from fwi_torch.tomography.model import ScanModel, rough_stride
from fwi_torch.tomography.phases import WINDOW_STRIDES
from fwi_torch.tomography.uncertainty import MODES

INTERPRETER = 0.42e9  # bytes of Python, PyTorch and the plots
FRAGMENTATION = 1.1  # the host's allocator keeps freed arrays that fit no later one
RECEIVED_RAYS = 27  # directions, beside each wave's own
VIEWS = 10.5  # times the images: the filters of the phases and the motion, and the images that are kept
ROUGH_VIEWS = 7.0  # times the images of the rough fits' waves, for their filters, kernels and records
ROUGH_RAYS = 0.7  # times the whole fit's
TILT_VIEWS = 5.6  # times the images, for the attenuation
HESSIANS = 4.5  # while one is summed and factored


def tensor_memory(model: ScanModel) -> float:
    """Bytes on one rank: its tables, and the larger of migrating its waves and solving for a map."""
    waves, (rows, columns), count = model.waves, model.cells.shape, len(model.waves.angles)
    own = waves.part(model.shards.part(count), model.like)
    migration, size = Migration(own, model.cells), model.like.itemsize
    images, hessian = 2 * size * count * len(migration.z) * len(migration.x), size * model.cells.size**2
    rays = size * math.ceil(columns / WINDOW_STRIDES[1]) * (count + RECEIVED_RAYS) * (rows + 1) * columns
    views = (VIEWS + ROUGH_VIEWS / rough_stride(waves)) * images
    tables = views + hessian + (1 + ROUGH_RAYS) * rays + 2 * waves.recorded.nbytes
    modes = min(MODES, model.cells.size)
    posterior = hessian + 12 * modes * (2 * model.cells.size + modes)  # mostly in double precision
    solving = TILT_VIEWS * images + rays + max(HESSIANS * hessian, posterior)
    return 2 * own.sent.nbytes + tables + max(migration.memory, migration.kernel_memory + solving)


def run_memory(model: ScanModel, recordings: Sequence[Recording]) -> float:
    """Bytes on the model's device. The host also holds the interpreter, and the scan's and a reference's traces."""
    if model.like.device.type != "cpu":
        return tensor_memory(model)
    return INTERPRETER + sum(own.samples.nbytes for own in recordings) + FRAGMENTATION * tensor_memory(model)
