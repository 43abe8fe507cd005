"""Time fwi_torch beside deepinv and Deepwave, in one process and at equal error against the exact disc.

The peers go into an environment of their own, outside the checkout:

    python3 -m venv "$PEERS"
    "$PEERS/bin/pip" install torch==2.13.0 numpy scipy psutil tqdm
    "$PEERS/bin/pip" install --no-deps deepinv==0.5.0 deepwave==0.1.1
    PYTHONPATH=. "$PEERS/bin/python" benchmarks/peers.py

The job is the echoes of a disc (10 mm radius, 15 mm deep, 1620 m/s) as each of 64 elements fires alone. The error
is the RMS over the frequencies of |data - exact| / |exact|, on the same sources for both sides. Each side climbs
a ladder of settings and is timed on the first that meets the error; with several ladders, the fastest counts.
"Gradient" is a forward and a backward pass. Set-up that does not depend on the medium is left out on both sides:
kernels, the elements' fields, and Deepwave's direct waves. A peer fires only some of the elements, and its time
is scaled to all of them. With one thread the times are CPU times.
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version

import peers_deepinv
import peers_deepwave
import torch
from peers_job import PROBE, Job, Side, ours
from torch import Tensor

import fwi_torch as fwi

Ladder = Iterable[Callable[[], Side]]

SQUARE = fwi.Domain(x=(-12e-3, 12e-3), z=(3e-3, 27e-3))  # deepinv's grid is square, so both take a tight one
UNDER_THE_ARRAY = fwi.Domain(x=(-25e-3, 25e-3), z=(1e-3, 27e-3))  # Deepwave's grid must hold the elements
FREQUENCY_STEP = 0.2e6
DEEPINV_ERROR = 0.01
DEEPWAVE_ERROR = 0.02  # the noise of the scenarios; over the whole band its low frequencies err by about 1%
OUR_TOLERANCES = (3e-2, 1e-2)
LEAST_SECONDS = 1.0  # a shorter run is repeated, and the best counts


@dataclass(frozen=True)
class Timing:
    """Seconds for all the elements."""

    error: float
    forward: float
    gradient: float


def timed(side: Side, with_gradient: bool) -> tuple[float, Tensor]:
    """The seconds for all the elements, and the data of those that fired."""
    times: list[float] = []
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter  # other jobs cannot stretch it
    while sum(times) < LEAST_SECONDS:
        unknown, parts, start = side.unknown.clone().requires_grad_(with_gradient), [], clock()
        for data in side.batches(unknown):
            if with_gradient:
                # Large, so that deepinv's first guess of the adjoint field, which ignores the scale, does no harm.
                (1e6 * data / data.detach().norm()).abs().square().sum().backward()
            parts.append(data.detach())
        times.append(clock() - start)
        if with_gradient and not (unknown.grad.isfinite().all() and unknown.grad.any()):
            raise SystemExit(f"{side.settings}: the gradient is zero or not finite")
    return min(times) * len(PROBE) / len(side.sources), torch.cat(parts, 1)


def measure(name: str, ladders: Sequence[Ladder], job: Job, sources: list[int], target: float) -> Timing:
    passed = []
    for ladder in ladders:
        for make in ladder:
            side = make()
            seconds, data = timed(side, with_gradient=False)
            exact, data = job.exact[:, sources], data[:, [side.sources.index(source) for source in sources]]
            error = float(((data - exact).norm(dim=(1, 2)) / exact.norm(dim=(1, 2))).square().mean().sqrt())
            outcome = f"error {error:.2%}, {seconds:.3g} s" if error < 1 else "diverged"
            print(f"  tried {name}: {side.settings}: {outcome}", flush=True)
            if error <= target:
                passed.append((seconds, error, side))
            if not target < error < 1:
                break
    if not passed:
        raise SystemExit(f"{name} did not reach an error of {target:.0%}; extend its ladder")
    seconds, error, side = min(passed, key=lambda entry: entry[0])
    return Timing(error, seconds, timed(side, with_gradient=True)[0])


def compare(peer: str, ladders: Sequence[Ladder], job: Job, sources: list[int], target: float) -> None:
    band = ", ".join(f"{frequency / 1e6:g}" for frequency in job.frequencies)
    print(f"\n{peer} {version(peer)} at {band} MHz, to an error of {target:.0%}")
    print(f"  {peer} fires elements {sources}, and its times are scaled by {len(PROBE)}/{len(sources)}; we fire all")
    points = (4.5, 4.75, 5.0, 5.25, 5.5, 6.0)
    our_ladders = [[partial(ours, job, rung, tolerance) for rung in points] for tolerance in OUR_TOLERANCES]
    theirs = measure(peer, ladders, job, sources, target)
    own = measure("fwi_torch", our_ladders, job, sources, target)
    print(f"  {'':22}{'error':>8}{'forward':>12}{'gradient':>12}")
    for name, timing in ((peer, theirs), ("fwi_torch", own)):
        print(f"  {name:22}{timing.error:8.2%}{timing.forward:10.2f} s{timing.gradient:10.2f} s")
    ratios = f"{theirs.forward / own.forward:10.2f} ×{theirs.gradient / own.gradient:10.2f} ×"
    print(f"  {peer + ' / fwi_torch':30}{ratios}", flush=True)


def against_deepinv(frequency: float, sources: list[int]) -> None:
    job = Job((frequency,), SQUARE, fwi.Background(1540.0, 0.5), 1.2)
    # The larger the disc in wavelengths, the weaker its echo against the fields, and the smaller the residual must be.
    loosest = 4e-4 * (1e6 / frequency) ** 2.5
    rungs = [(4.5, loosest), (4.8, loosest), (5.1, loosest / 2), (5.6, loosest / 4)]
    # Its CG and MINRES do not solve this equation, which is not Hermitian.
    ladders = [
        [partial(peers_deepinv.side, job, sources, solver, *rung) for rung in rungs] for solver in ("BiCGStab", "lsqr")
    ]
    compare("deepinv", ladders, job, sources, DEEPINV_ERROR)


def against_deepwave(highest: float, sources: list[int]) -> None:
    frequencies = tuple(FREQUENCY_STEP * (index + 1) for index in range(round(highest / FREQUENCY_STEP)))
    job = Job(frequencies, UNDER_THE_ARRAY, fwi.Background(1540.0, 0.0), 0.0)
    ladder = [partial(peers_deepwave.side, job, sources, points) for points in (5.0, 5.5, 6.0, 6.5, 7.0, 8.0)]
    compare("deepwave", [ladder], job, sources, DEEPWAVE_ERROR)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--deepinv", type=float, nargs="*", default=[1, 3], metavar="MHZ", help="default: 1 3")
    parser.add_argument("--deepwave", type=float, nargs="*", default=[3], metavar="MHZ", help="the band's top: 3")
    parser.add_argument("--sources", type=int, default=4, help="that a peer fires; a multiple of the threads")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    half = len(PROBE) // 2  # the other half is its mirror image
    if not 0 < arguments.sources <= half or arguments.threads < 1 or arguments.sources % arguments.threads:
        parser.error(f"--sources must be a multiple of --threads, so that none idles, and at most {half}")
    if any(megahertz * 1e6 < FREQUENCY_STEP for megahertz in arguments.deepinv + arguments.deepwave):
        parser.error(f"give frequencies of {FREQUENCY_STEP / 1e6:g} MHz or more")
    torch.set_num_threads(arguments.threads)
    sources = [math.floor((index + 0.5) * half / arguments.sources) for index in range(arguments.sources)]
    print(f"torch {torch.__version__}, threads: {arguments.threads}")
    for megahertz in arguments.deepinv:
        against_deepinv(megahertz * 1e6, sources)
    for megahertz in arguments.deepwave:
        against_deepwave(megahertz * 1e6, sources)


if __name__ == "__main__":
    main()
