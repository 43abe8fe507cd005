"""What a run says of itself: the reasons not to trust its map, and what it found and left out."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import groupby

from fwi_torch.core.measurement import Reference
from fwi_torch.stage import Estimate, Focus
from fwi_torch.tomography.continuation import Convergence
from fwi_torch.tomography.plane_waves import PlaneWaves
from fwi_torch.tomography.suitability import RECORD

NARROW = math.radians(12)  # from the first angle to the last
LARGEST_MISFIT = 0.7  # rad; a cluttered neck leaves 0.2
# The close waves' decrement. A neck that is in focus leaves up to 2.9, and one that lacks a strong lesion 3 to 7.
SKIPPED = 3.0
NOTABLE_CLIPPING = 0.01  # of the samples
STILL = 2e-6  # m; the estimate of a still scan's motion stays below it


def warnings_before(waves: PlaneWaves) -> list[str]:
    found, left_out = [], waves.left_out
    if waves.span < NARROW:
        found.append(
            f"the transmit angles span {math.degrees(waves.span):.1f}°, which is too narrow to resolve much more "
            f"than the mean speed; {RECORD}"
        )
    if left_out.off_skin:
        found.append(
            f"elements {_ranges(left_out.off_skin)} (counted from 0) are off the skin and were left out, so the map "
            "under them is a guess; use more gel, or move the probe"
        )
    if left_out.clipped > NOTABLE_CLIPPING:
        found.append(f"{left_out.clipped:.0%} of the samples are clipped, which leaves fewer echoes; lower the gain")
    return found


def warnings_after(estimate: Estimate, convergence: Convergence, close_decrement: Callable[[], float]) -> list[str]:
    """For the final map. `close_decrement` measures how far close waves, which skip no cycle, would still move it."""
    focus = estimate.focus
    assert focus is not None
    if not convergence.settled:
        return [
            f"the map has not converged: it still moved by {convergence.change:.1f} m/s in its last step; raise "
            f"method.tomography_steps to {max(2 * convergence.steps, 16)}, which a resumed run takes too"
        ]
    if estimate.misfit > LARGEST_MISFIT or focus.coherence < 0.95 * focus.plain_coherence:
        return [
            f"the map leaves phases of {estimate.misfit:.2f} rad, and takes the coherence from "
            f"{focus.plain_coherence:.2f} to {focus.coherence:.2f}; check the pitch, the transmit delays and the "
            "start time with fwi-inspect"
        ]
    if close_decrement() > SKIPPED:
        remedy = "set method.lag_continuation=true, which a resumed run takes too"
        if convergence.on_ladder:
            remedy = "scan again through another part of the wall, or with a probe of lower frequency"
        return [f"close waves disagree with the map, so it may have skipped a cycle and lack a lesion; {remedy}"]
    return []


def attenuation_note(reference: Reference | None, is_estimated: bool, has_band: bool) -> str:
    if not has_band:
        return "Attenuation was not estimated, since the band is too narrow"
    if not is_estimated:
        return "Attenuation was not estimated; give reference.path, or data.element_height and data.elevation_focus"
    if reference:
        return f"Attenuation is measured against the reference's {reference.attenuation:g} dB/cm/MHz"
    return "Attenuation rests on a model of the elevation focus; a reference scan measures it"


def notes(waves: PlaneWaves, focus: Focus, largest_motion: float, has_reference: bool) -> list[str]:
    """The lens, the motion in m, and what was left out."""
    source = "the reference scan" if has_reference else "the file or the keys" if waves.lens else "these echoes"
    late = f", and the pulse comes {focus.pulse_delay * 1e9:.0f} ns late" if focus.pulse_delay > 1e-8 else ""
    found = [f"The lens is {focus.lens_thickness * 1e3:.2f} mm thick{late}, from {source}"]
    if largest_motion < STILL:
        found.append(f"The tissue's motion between transmits is below {STILL * 1e6:.0f} µm")
    else:
        found.append(
            f"Removed the tissue's motion between transmits: up to {largest_motion * 1e6:.0f} µm, "
            f"with an RMS of {focus.motion * 1e6:.1f} µm"
        )
    if ring_down := waves.left_out.ring_down:
        found.append(f"Left out {ring_down * 1e6:.1f} µs of ring-down, and with it the top {waves.blind * 1e3:.1f} mm")
    if clipped := waves.left_out.clipped:
        found.append(f"Found clipping in {100 * clipped:.2g}% of the samples, and left out the stretches full of it")
    return found


def _ranges(indices: tuple[int, ...]) -> str:
    runs = ([index for _, index in run] for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0]))
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
