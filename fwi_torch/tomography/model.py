"""One scan, set up to be compared with maps of speed. The built-in fit and the public loss share it."""

from __future__ import annotations

import math
from functools import cached_property

from torch import Tensor

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.parallel.sharding import Shards
from fwi_torch.tomography.fit import PhaseFit
from fwi_torch.tomography.motion import Motion
from fwi_torch.tomography.phases import Phases
from fwi_torch.tomography.plane_waves import PlaneWaves

CELL = 1.8  # wavelengths; a window must hold several grains of speckle
MOST_CELLS = 2200  # for a dense Hessian
LOW_BAND = 1.45  # times the lowest frequency; below it grating lobes are weak, and phases small
COARSE = 1.5  # times the map's cells, for the low band
WIDEST_STEP = math.radians(4.5)  # between the waves that the low band keeps


class ScanModel:
    """Two fits of one scan: all of it, and its lowest frequencies on coarser cells, which do not skip a cycle.

    Args:
        waves: On the CPU.
        cells: Of the maps.
        like: Gives the device and the precision.
        shards: The ranks that share the work.
    """

    def __init__(self, waves: PlaneWaves, cells: Grid, like: Tensor, shards: Shards) -> None:
        self.waves, self.cells, self.like, self.shards = waves, cells, like, shards
        self._some = slice(None, None, max(int(WIDEST_STEP / float(waves.angles.diff().max())), 1))
        if waves.span < 4 * WIDEST_STEP:
            self._some = slice(None)

    @cached_property
    def whole(self) -> PhaseFit:
        return PhaseFit(self.waves, self.cells, self.like, self.shards)

    @cached_property
    def low(self) -> PhaseFit:
        waves = self.waves.part(self._some, self.waves.sent.real).below(LOW_BAND)
        return PhaseFit(waves, self.cells, self.like, self.shards, COARSE)

    @cached_property
    def motion(self) -> Motion:
        return Motion(self.whole.viewer, self.whole.migration, self.cells, self.like)

    @cached_property
    def _low_motion(self) -> Motion:
        return Motion(self.low.viewer, self.low.migration, self.cells, self.like)

    def prepare_low_band(self) -> None:
        """Make its tables now, and not at their first use."""
        _ = self._low_motion

    def hearing(self, waves: PlaneWaves) -> ScanModel:
        """The same tables for other echoes of such waves, as in the next frame of a cine loop."""
        model = ScanModel(waves, self.cells, self.like, self.shards)
        model.whole, model.motion = self.whole.hearing(waves), self.motion
        return model

    def displacements(self, images: Tensor, known: Tensor | None = None) -> Tensor:
        """The tissue's motion, from the whole band's images. Without `known` ones to refine, it takes two passes."""
        if known is None:
            known = self.motion.refined(images, self.like.new_zeros(self.motion.shape), self.shards)
        return self.motion.refined(self.motion.stilled(images, known), known, self.shards) if known.any() else known

    def low_phases(
        self, slowness: Tensor, delay: Tensor, displacements: Tensor, lag: float, heard: Tensor | None = None
    ) -> tuple[Phases, Tensor]:
        """The low band's phases between waves about `lag` radians apart, and its images."""
        heard = heard if heard is None else self.waves.faded(heard[self._some], LOW_BAND)
        images = self._low_motion.stilled(self.low.images(slowness, delay, heard), displacements[:, self._some])
        return self.low.compare(images, lag), images


def grids(waves: PlaneWaves, depth: float, foot: float) -> tuple[Grid, Grid]:
    """The cells under the probe down to z = `foot`, and their rows down to the speckle's `depth`, both in m."""
    whole = Domain(waves.x_range, (waves.surface, foot))
    cell = max(CELL * waves.wavelength, math.sqrt(whole.lengths[1] * (depth - waves.surface) / MOST_CELLS))
    grid = Grid(whole, tuple(max(round(length / cell), 3) for length in whole.lengths))
    rows = min(math.ceil((depth - waves.surface) / grid.spacing[0]), grid.shape[0])
    return grid, Grid(Domain(whole.x, (waves.surface, waves.surface + rows * grid.spacing[0])), (rows, grid.shape[1]))
