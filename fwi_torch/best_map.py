"""The map on which a run ends if a user's prior makes it diverge. It is judged by the misfit alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

from fwi_torch.io.result_file import estimate_as_plain, estimate_from_plain
from fwi_torch.stage import Estimate, StepReport

# A step has gone astray if, on the best step's frequencies, it leaves more than this share of the data unexplained,
# and so many times the best step's. A wider band or a new background raises the misfit by less, or for fewer steps.
UNEXPLAINED, WORSE = 0.5, 3.0
PATIENCE = 3  # such steps in a row


@dataclass(frozen=True, eq=False)
class BestMap:
    """The step with the least misfit so far.

    Attributes:
        step: Its number.
        misfits: Its misfits by frequency.
        estimate: Its maps, as a checkpoint holds them.
        astray: How many of the latest steps in a row have gone astray.
    """

    step: int = 0
    misfits: dict[float, float] = field(default_factory=dict)
    estimate: dict[str, Any] = field(default_factory=dict)
    astray: int = 0

    @property
    def has_diverged(self) -> bool:
        """Whether further steps are of no use."""
        return self.astray >= PATIENCE

    def after(self, report: StepReport) -> BestMap:
        """After one more step. One that has other frequencies than the best, or none, says nothing about it."""
        if report.misfits and (not self.misfits or _rms(report.misfits) <= _rms(self.misfits)):
            misfits = {float(frequency): float(misfit) for frequency, misfit in report.misfits.items()}
            return BestMap(report.step, misfits, estimate_as_plain(report.current))
        if not (shared := self.misfits.keys() & report.misfits.keys()):
            return self
        best, latest = (_rms({f: misfits[f] for f in shared}) for misfits in (self.misfits, report.misfits))
        return replace(self, astray=0 if latest <= max(UNEXPLAINED, WORSE * best) else self.astray + 1)

    def restored(self, names: str) -> Estimate:
        """The best step's estimate, with a warning that names the priors."""
        estimate = estimate_from_plain(self.estimate)
        warning = (
            f"the run diverged under the prior {names}, so this is the map of step {self.step}, which fits the data "
            "best and may still be far off; check the prior's scale, or add TV"
        )
        return replace(estimate, warnings=(*estimate.warnings, warning))


def _rms(misfits: dict[float, float]) -> float:
    return math.hypot(*misfits.values()) / math.sqrt(len(misfits))
