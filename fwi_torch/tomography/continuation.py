"""Which waves a step compares, and when the fit has converged.

A lesion of 60 m/s turns the phase between waves 15° apart by several cycles. To avoid cycle skipping, the first steps
compare only neighbouring waves, on the longest wavelengths, under a convex TV. Two rough steps then compare distant
waves on the whole band, and the fine ones use everything.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fwi_torch.parallel.serialisation import storable

MIDDLE_LAG = math.radians(11)  # it sees a lesion well, and still keeps most within a cycle
CLOSE_LAG = math.radians(4)  # at which the final map is checked for a skipped cycle
NEAR, MOST_SHORT_STEPS = 6.0, 5  # they end after a step of fewer m/s, or after so many
ROUGH_STEPS, CONVEX_STEPS = 2, 3  # of those that compare distant waves; coarse cells misplace the edges
USUAL_STEPS = 5
INFORMATION = (0.03, 0.12, 0.2)  # per (m/s)²: the Hessian's usual mean diagonal in a short, a rough and a fine step
SETTLED = 1.5  # m/s, the RMS change, blurred by a cell, below which the map is final
SMALL, STALLED = 2.5, 0.85  # so it is once a step is below so many m/s, and above this share of the one before


class ShortStep(NamedTuple):
    """A step between close waves.

    Attributes:
        lag: Between them, in radians.
        weight: A factor on the phases' usual one.
        damping: Likewise.
        draws_layers: Whether it may change flat layers. Close waves hardly see those, so their errors draw false ones.
    """

    lag: float
    weight: float
    damping: float
    draws_layers: bool = False


SHORT = ShortStep(math.radians(5), 1.0, 12.0, draws_layers=True)
# Lag continuation trusts close waves more, so that they draw a strong lesion before distant waves can skip it.
LADDER = (
    *[SHORT] * 2,
    *[ShortStep(math.radians(3), 3.0, 4.0)] * 2,
    *[ShortStep(math.radians(6), 2.5, 4.0)] * 4,
    *[ShortStep(math.radians(10), 2.0, 2.0)] * 2,
    *[ShortStep(math.radians(16), 1.0, 2.0)] * 2,
)
CONVEX_RUNGS = 4  # after them TV is reweighted, or it would keep the lesion too low
DEEP = 100.0  # wavelengths; in more, a lesion of a third of the depth turns distant waves' phases by a cycle


@storable
class Convergence(NamedTuple):
    """How far the steps have come.

    Attributes:
        is_near: Whether the map is near enough to compare distant waves.
        steps: How many have been taken.
        full_steps: How many of those have compared distant waves.
        change: The last one's RMS in m/s.
        settled: Whether further steps would only follow the errors of the rays.
        alike_steps: How many have measured as the next will.
        on_ladder: Whether the short steps are those of `LADDER`.
    """

    is_near: bool = False
    steps: int = 0
    full_steps: int = 0
    change: float = math.inf
    settled: bool = False
    alike_steps: int = 0
    on_ladder: bool = False

    @classmethod
    def warm(cls, on_ladder: bool) -> Convergence:
        """For a start from the settled map of much the same echoes."""
        return cls(True, full_steps=CONVEX_STEPS, change=0.0, alike_steps=1, on_ladder=on_ladder)

    @property
    def short(self) -> ShortStep | None:
        """The next step, if it compares only close waves."""
        return None if self.is_near else LADDER[self.steps] if self.on_ladder else SHORT

    @property
    def is_fine(self) -> bool:
        """Whether the next step uses all waves, on the map's own cells."""
        return self.full_steps >= ROUGH_STEPS

    @property
    def is_convex(self) -> bool:
        """Whether the next step's TV must be. Reweighting would hold edges that are not yet in their place."""
        return self.steps < CONVEX_RUNGS if self.on_ladder else self.full_steps < CONVEX_STEPS

    @property
    def is_guided(self) -> bool:
        """Whether the B-mode image may guide the next step. Its strong TV would keep an unseen lesion from growing."""
        return self.full_steps >= CONVEX_STEPS

    @property
    def usual_information(self) -> float:
        """That of the next step, in a scan for which TV takes just its own weight."""
        return INFORMATION[0] * short.weight if (short := self.short) else INFORMATION[1 + self.is_fine]

    @property
    def keeps_hessian(self) -> bool:
        """Whether the last step measured as the next will, and left the focus much as it was."""
        return self.alike_steps > 0 and (self.change < NEAR or not self.is_near)

    def limit(self, most_steps: int) -> int:
        """The steps after which the run ends. The ladder's come on top."""
        return most_steps + self.on_ladder * len(LADDER)

    def progress(self, most_steps: int) -> float:
        """A guess at the share of the work that is done, since the steps to come are not known."""
        return max(self.steps / (self.limit(most_steps) + 1), 1 - math.exp(-self.steps / USUAL_STEPS))

    def milestone(self, most_steps: int) -> float:
        """The share of a prior's schedule that the next step completes. It is 1 from the first that may settle."""
        return max((self.steps + 1) / self.limit(most_steps), (1 + self.is_near + self.full_steps) / (2 + CONVEX_STEPS))

    def after(self, change: float) -> Convergence:
        """After one more step, with an RMS of `change` m/s."""
        steps = self.steps + 1
        is_small = change < SETTLED or STALLED * self.change < change <= self.change < SMALL
        settled = is_small and self.full_steps >= CONVEX_STEPS
        has_climbed = steps >= len(LADDER) if self.on_ladder else change < NEAR or steps >= MOST_SHORT_STEPS
        full_steps = self.full_steps + self.is_near
        new = Convergence(self.is_near or has_climbed, steps, full_steps, change, settled, 0, self.on_ladder)
        is_alike = (new.short, new.is_fine) == (self.short, self.is_fine)
        return new._replace(alike_steps=self.alike_steps + 1) if is_alike else new
