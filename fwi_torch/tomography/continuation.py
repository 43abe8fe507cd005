"""Which waves a step compares, and when the fit has converged.

A lesion of 60 m/s turns the phase between waves 15° apart by several cycles. To avoid cycle skipping, the first steps
compare only neighbouring waves, on the longest wavelengths, under a convex TV. The later ones use everything.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fwi_torch.parallel.serialisation import storable

SHORT_LAG = math.radians(5)
MIDDLE_LAG = math.radians(11)  # it sees a lesion far better, and still keeps most within a cycle
SHORT_DAMPING = 12.0  # times the usual. Close waves hardly see flat layers, and their errors would draw false ones.
NEAR, MOST_SHORT_STEPS = 6.0, 5  # they end after a step of fewer m/s, or after so many
CONVEX_STEPS = 1  # of those that compare all waves
USUAL_STEPS = 5
SETTLED = 1.5  # m/s, the RMS change below which the map is final
MOST_ROUGH_STEPS = 4
SMALL, STALLED = 2.5, 0.85  # so it is once a step is below so many m/s, and above this share of the one before


@storable
class Convergence(NamedTuple):
    """How far the steps have come.

    Attributes:
        is_near: Whether the map is near enough to compare all waves.
        steps: How many have been taken.
        full_steps: How many of those have compared all waves.
        change: The last one's RMS in m/s.
        settled: Whether further steps would only follow the errors of the rays.
        is_fine: Whether the steps have become small enough to need all waves and the map's own cells.
        alike_steps: How many have measured as the next will.
    """

    is_near: bool = False
    steps: int = 0
    full_steps: int = 0
    change: float = math.inf
    settled: bool = False
    is_fine: bool = False
    alike_steps: int = 0

    @classmethod
    def warm(cls) -> Convergence:
        """For a start from the settled map of much the same echoes."""
        return cls(is_near=True, full_steps=CONVEX_STEPS, change=0.0, is_fine=True, alike_steps=1)

    @property
    def damping(self) -> float:
        """A factor on the next step's."""
        return 1.0 if self.is_near else SHORT_DAMPING

    @property
    def is_convex(self) -> bool:
        """Whether the next step's TV must be. Reweighting would hold edges that are not yet in their place."""
        return self.full_steps < CONVEX_STEPS

    @property
    def keeps_hessian(self) -> bool:
        """Whether the last step compared the same waves as the next will, and left their focus much as it was."""
        return self.alike_steps > 0 and (self.change < NEAR or not self.is_near)

    def progress(self, most_steps: int) -> float:
        """A guess at the share of the work that is done, since the steps to come are not known."""
        return max(self.steps / (most_steps + 1), 1 - math.exp(-self.steps / USUAL_STEPS))

    def milestone(self, most_steps: int) -> float:
        """The share of a prior's schedule that the next step completes. It is 1 from the first that may settle."""
        return max((self.steps + 1) / most_steps, (1 + self.is_near + self.full_steps) / (3 + CONVEX_STEPS))

    def after(self, change: float) -> Convergence:
        """After one more step, with an RMS of `change` m/s."""
        settled = self.is_fine and (change < SETTLED or STALLED * self.change < change <= self.change < SMALL)
        is_near = self.is_near or change < NEAR or self.steps + 1 >= MOST_SHORT_STEPS
        is_fine = self.is_fine or (not self.is_convex and (change < NEAR or self.full_steps + 1 >= MOST_ROUGH_STEPS))
        alike = self.alike_steps + 1 if (is_near, is_fine) == (self.is_near, self.is_fine) else 0
        return Convergence(is_near, self.steps + 1, self.full_steps + self.is_near, change, settled, is_fine, alike)
