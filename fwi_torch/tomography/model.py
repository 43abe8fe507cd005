"""One scan, set up to be compared with maps of speed. The built-in fit and the public loss share it."""

from __future__ import annotations

import copy
import math
from functools import cached_property

from torch import Tensor

from fwi_torch.core.grid import Domain, Grid
from fwi_torch.parallel.sharding import Shards
from fwi_torch.tomography.attenuation import AttenuationFit
from fwi_torch.tomography.fit import PhaseFit
from fwi_torch.tomography.motion import Motion, largest_motion
from fwi_torch.tomography.plane_waves import PlaneWaves

CELL = 1.8  # wavelengths; a window must hold several grains of speckle
MOST_CELLS = 2200  # for a dense Hessian
LOW_BAND = 1.45  # times the lowest frequency; below it grating lobes are weak, and phases small
COARSE = 1.5  # times the map's cells, for a rough fit
WIDEST_STEP, FEWEST_STEPS = math.radians(4.5), 6  # between the waves that it keeps, and over their span
WRAPPING = 1.5e-6  # m RMS; a larger motion is estimated twice, since some of its phases wrap
SAME_BAND, SAME_SPEED = 0.05, 0.01  # by which the frames of a loop may differ and still share their tables


class Rough:
    """A cheaper fit of the same scan, from fewer waves and on coarser cells.

    Args:
        model: The scan's.
        ratio: Of the highest frequency to use, to the lowest. None takes the whole band.
    """

    def __init__(self, model: ScanModel, ratio: float | None) -> None:
        self._some, self._ratio = slice(None, None, rough_stride(model.waves)), ratio
        self._waves = self._part(model.waves)
        self.fit = PhaseFit(self._waves, model.cells, model.like, model.shards, COARSE)
        self._motion = Motion(self.fit.viewer, self.fit.migration, model.cells, model.like)

    def _part(self, waves: PlaneWaves) -> PlaneWaves:
        waves = waves.part(self._some, waves.sent.real)
        return waves.below(self._ratio) if self._ratio else waves

    def hearing(self, waves: PlaneWaves) -> Rough:
        """As `ScanModel.hearing`."""
        rough = copy.copy(self)
        rough.fit = self.fit.hearing(self._part(waves))
        return rough

    def images(self, slowness: Tensor, delay: Tensor, displacements: Tensor, heard: Tensor | None = None) -> Tensor:
        """Without the tissue's motion. `displacements` and `heard` are those of the whole scan."""
        if heard is not None:
            heard = self._waves.faded(heard[self._some]) if self._ratio else heard[self._some]
        return self._motion.stilled(self.fit.images(slowness, delay, heard), displacements[:, self._some])


class ScanModel:
    """Three fits of one scan, its motion and its attenuation, each made at its first use.

    Args:
        waves: On the CPU.
        cells: Of the maps.
        like: Gives the device and the precision.
        shards: The ranks that share the work.
    """

    def __init__(self, waves: PlaneWaves, cells: Grid, like: Tensor, shards: Shards) -> None:
        self.waves, self.cells, self.like, self.shards = waves, cells, like, shards

    @cached_property
    def low(self) -> Rough:
        """The lowest frequencies, whose close waves do not skip a cycle."""
        return Rough(self, LOW_BAND)

    @cached_property
    def rough(self) -> Rough:
        """The whole band, for the large steps."""
        return Rough(self, None)

    @cached_property
    def whole(self) -> PhaseFit:
        """Everything, on the map's own cells."""
        return PhaseFit(self.waves, self.cells, self.like, self.shards)

    @cached_property
    def losses(self) -> AttenuationFit:
        return AttenuationFit(self.whole, self.waves.speed)

    @cached_property
    def motion(self) -> Motion:
        return Motion(self.whole.viewer, self.whole.migration, self.cells, self.like)

    def suits(self, waves: PlaneWaves) -> bool:
        """Whether other echoes are of the same waves and about the same band, as in the next frame of a cine loop."""
        own = self.waves
        if (waves.x_range, waves.surface, waves.recorded.shape) != (own.x_range, own.surface, own.recorded.shape):
            return False
        sizes = zip((*waves.band, waves.speed), (*own.band, own.speed), (*[SAME_BAND] * 2, SAME_SPEED), strict=True)
        return (
            all(abs(new / old - 1) < within for new, old, within in sizes)
            and abs(waves.blind - own.blind) < self.cells.spacing[0]
            and waves.angles.allclose(own.angles, rtol=SAME_SPEED, atol=1e-3)
            and waves.recorded.allclose(own.recorded, atol=0.1)
        )

    def hearing(self, waves: PlaneWaves) -> ScanModel:
        """This model for echoes that suit it. Its views and rays are shared, and remain those of the first waves."""
        model = copy.copy(self)
        model.low, model.rough, model.whole = (
            self.low.hearing(waves),
            self.rough.hearing(waves),
            self.whole.hearing(waves),
        )
        return model

    def displacements(self, images: Tensor, known: Tensor | None = None) -> Tensor:
        """The tissue's motion, from the whole band's images and any `known` displacements, which it refines."""
        if known is not None:
            return self.motion.refined(self.motion.stilled(images, known), known, self.shards)
        found = self.motion.refined(images, self.like.new_zeros(self.motion.shape), self.shards)
        return self.displacements(images, found) if self.shards.any(largest_motion(found)[0] > WRAPPING) else found


def rough_stride(waves: PlaneWaves) -> int:
    """A rough fit keeps one wave in so many."""
    return max(int(min(WIDEST_STEP, waves.span / FEWEST_STEPS) / float(waves.angles.diff().max())), 1)


def grids(waves: PlaneWaves, depth: float, foot: float) -> tuple[Grid, Grid]:
    """The cells under the probe down to z = `foot`, and their rows down to the speckle's `depth`, both in m."""
    whole = Domain(waves.x_range, (waves.surface, foot))
    cell = max(CELL * waves.wavelength, math.sqrt(whole.lengths[1] * (depth - waves.surface) / MOST_CELLS))
    grid = Grid(whole, tuple(max(round(length / cell), 3) for length in whole.lengths))
    rows = min(math.ceil((depth - waves.surface) / grid.spacing[0]), grid.shape[0])
    return grid, Grid(Domain(whole.x, (waves.surface, waves.surface + rows * grid.spacing[0])), (rows, grid.shape[1]))
