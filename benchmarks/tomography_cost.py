"""What tomography costs: the CPU time of a cine loop's frames, and what one scan would cost a GPU.

    OMP_NUM_THREADS=1 python benchmarks/tomography_cost.py SCAN.mat

The loop's frames are the scan under fresh noise. The operations are PyTorch's, views aside, with a GPU's batches. The
reads are those among them that hand a value to Python. Both include the set-up, which runs on the host.
"""

import argparse
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import print_table
from torch.utils._python_dispatch import TorchDispatchMode

import fwi_torch as fwi
from fwi_torch.io.loading import read_file
from fwi_torch.io.options import Options
from fwi_torch.io.recording_setup import measure, survey
from fwi_torch.parallel import memory

READS = ("_local_scalar_dense", "nonzero", "equal", "_linalg_check_errors", "masked_select")
FRAMES, NOISE = 3, 0.05


class Counting(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.calls[operation.overloadpacket.__name__] += not operation.is_view
        return operation(*args, **kwargs or {})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scan", type=Path)
    keys, random = Options.parse(None), np.random.default_rng(0)
    scan = read_file(parser.parse_args().scan, keys)
    noises = NOISE * scan.samples.std() * random.standard_normal((FRAMES, *scan.samples.shape), np.float32)
    frames = [measure(survey(replace(scan, samples=scan.samples + noise), keys), keys) for noise in noises]
    times = [time.process_time()]
    fwi.invert_frames(frames, "tomography", on_frame=lambda *_: times.append(time.process_time()))
    print_table(["Frame", "CPU seconds"], [[number, f"{own:.1f}"] for number, own in enumerate(np.diff(times))])

    memory.CPU_BATCH_BYTES = memory.GPU_BATCH_BYTES
    with Counting() as counted:
        fwi.invert(frames[0], "tomography")
    print_table(["Operations", "Reads"], [[counted.calls.total(), sum(counted.calls[name] for name in READS)]])


if __name__ == "__main__":
    main()
